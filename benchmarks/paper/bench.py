"""Where an experiment gets its trained networks."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.paper.recipe.training import Recipe, Run, trained
from sdpi_rl.scheme.stencil import Stencil


class Iterate:
    """A run's value at one step, by default its last, with an agent's `value` and `control`."""

    def __init__(self, run: Run, step: int | None = None) -> None:
        self.run, self.problem, self.h, self.N = run, run.recipe.problem, run.recipe.h, run.recipe.N
        self.model = run.at(step or run.recipe.iterations * run.recipe.steps)

    def stencils(self, t: Any, x: Any) -> list[tuple[Tensor, Tensor, Stencil]]:
        """In blocks of (tau, x, V)."""
        x = torch.as_tensor(x)
        tau = self.problem.horizon - torch.as_tensor(t, dtype=x.dtype).expand(len(x))
        return [(*block, self.model(*block, self.h)) for block in self.run.blocks(torch.cat([tau[:, None], x], 1))]

    def value(self, t: Any, x: Any) -> Tensor:
        return torch.cat([stencil.value for *_, stencil in self.stencils(t, x)])

    def control(self, t: Any, x: Any) -> Tensor:
        return torch.cat([self.run.greedy(*block) for block in self.stencils(t, x)])


@dataclass(frozen=True)
class Bench:
    """Runs are kept in `folder`. With none they are left untrained. `is_full` asks for the paper's seeds."""

    folder: Path | None
    is_full: bool = False

    def seeds(self, count: int = 3) -> range:
        return range(count if self.is_full else 1)

    def run(self, recipe: Recipe, seed: int = 0) -> Run:
        return trained(recipe, seed, self.folder)

    def mean(self, score: Callable[[Iterate], Any], recipe: Recipe, step: int | None = None, seeds: int = 3) -> Any:
        """Of `score` over the seeds."""
        return np.mean([score(Iterate(self.run(recipe, seed), step)) for seed in self.seeds(seeds)], axis=0)

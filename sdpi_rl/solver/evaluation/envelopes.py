"""The h and N that a user asked for, and the N that a region needs."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.scheme.envelope import largest_speeds, require_monotone
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.scheme.noise import Noise
from sdpi_rl.solver.chain_lengths import tiled
from sdpi_rl.solver.settings import Settings

_SPARE = 1.1  # of the N that sampling shows, since a sample misses the largest speed
_LEAST_SPEED = 1e-6  # half-widths per episode, so that a coordinate at rest still has a positive N


@dataclass(frozen=True)
class Asked:
    """h and N (d,) where they are fixed, how far each f_i may be from a learned model's, and any noise."""

    h: float | None
    N: Tensor | None
    model_error: Tensor | float
    noise: Noise | None

    def needed(self, problem: Problem, region: Box, generator: torch.Generator) -> Tensor:
        """The least N (d,) that is monotone on `region`, as far as sampling shows."""
        needed = (largest_speeds(problem, region, generator) + self.model_error) / 2
        return needed.maximum((_LEAST_SPEED * region.half_width / problem.duration).to(needed))

    def equation(self, problem: Problem, region: Box, generator: torch.Generator) -> tuple[Equation, Tensor]:
        """The equation on `region`, whose h is still to be set, and the N that is `needed` there."""
        needed = self.needed(problem, region, generator)
        N = _SPARE * needed if self.N is None else self.N.to(needed)
        return Equation(problem, torch.ones_like(N), N, bool((needed > N).any()), self.noise), needed


def asked_envelope(problem: Problem, full: Problem, settings: Settings) -> Tensor | None:
    """The N (d,) that was given, for `problem`, which may be a short copy of the chain `full`."""
    asked = settings.N or full.N
    if asked is None:
        return None
    if isinstance(asked, tuple) and len(asked) != full.dim:
        raise ValueError(f"N must be one number or {full.dim}, one per coordinate; got {len(asked)}.")
    N = torch.tensor(asked, dtype=torch.float64).expand(full.dim)
    if not torch.equal(tiled(tiled(N, problem), full), N):
        raise ValueError("On a chain, N must be the same at every site.")
    require_monotone(problem, tiled(N, problem))
    return tiled(N, problem)

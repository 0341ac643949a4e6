"""Validation of a baseline while it trains."""

from __future__ import annotations

import copy
import math
import os
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sdpi_rl.agents.monitoring import make_logger, new_log_folder
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import time_grid

VALIDATION_STREAM = 0x5EED_0000  # added to the seed, so that tuning never sees an audit's initial states
_EPISODES = 64  # in a validation, at most
_VALUES = 8192  # states times episodes, at most
_STEPS_PER_TIME_CONSTANT = 1.5  # with fewer, a held control cannot follow the fastest mode


def validation_starts(problem: Problem, seed: int) -> Tensor:
    """Initial states from a stream of their own. Fewer on long chains."""
    generator = torch.Generator().manual_seed(seed + VALIDATION_STREAM)
    return problem.sample_starts(max(2, min(_EPISODES, _VALUES // problem.dim)), generator)


def require_only(problem: Problem, *features: str) -> None:
    """Refuse, by name, what a problem has beyond these."""
    if others := [name for name in problem.features() if name not in features]:
        raise NotApplicable(f"it cannot be trained on a problem with {' and '.join(others)}")


def coarse_stride(problem: Problem, dt: float, least: int, most: int) -> int:
    """How many steps to join, so that about `least` to `most` are left and they still follow the fastest mode."""
    wanted = _STEPS_PER_TIME_CONSTANT * problem.duration * problem.fastest_rate
    return max(1, int((len(time_grid(problem.duration, dt)) - 1) / min(most, max(least, wanted))))


class Checkpoint(NamedTuple):
    """The mean validation cost after so much training. The times leave the validation out."""

    seconds: float
    cpu_seconds: float
    steps: int
    cost: float


class Progress:
    """Scores `network` with `evaluate`, logs the score as `rollout/cost`, and remembers the best weights."""

    def __init__(
        self, name: str, network: nn.Module, evaluate: Callable[[], float], folder: str | os.PathLike[str] | None
    ) -> None:
        self.logger = make_logger(None if folder is None else new_log_folder(os.fspath(folder), name.upper()))
        self.history: list[Checkpoint] = []
        self._network = network
        self._evaluate = evaluate
        self._best = copy.deepcopy(network.state_dict())
        self._lowest = math.inf
        self._clock = time.perf_counter()
        self._cpu_clock = time.process_time()

    @property
    def seconds(self) -> float:
        """Wall time spent on training so far."""
        return time.perf_counter() - self._clock

    def check(self, steps: int) -> None:
        """Score the network as it is now."""
        seconds = self.seconds
        cpu_seconds = time.process_time() - self._cpu_clock
        cost = self._evaluate()
        self.history.append(Checkpoint(seconds, cpu_seconds, steps, cost))
        if cost < self._lowest:
            self._best = copy.deepcopy(self._network.state_dict())
            self._lowest = cost
        self.logger.record("rollout/cost", cost)
        self.logger.dump(steps)
        self._clock = time.perf_counter() - seconds
        self._cpu_clock = time.process_time() - cpu_seconds

    def finish(self) -> None:
        """Put the best weights back, and close the log."""
        self._network.load_state_dict(self._best)
        self.logger.close()

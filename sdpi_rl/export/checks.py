"""What an exported law has to pass before it is written."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.policies.controller import Feedback
from sdpi_rl.policies.lowered import Lowered, MismatchError, point_count, require_close
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout, rollout

_MOST_EPISODES = 32
_FLOAT32_ERROR = 1e-3  # of each control's range
_FLOAT32_COST = 0.01  # the share by which the closed loop may cost more


def require_close_controls(problem: Problem, lowered: Lowered, results: np.ndarray, precision: str) -> None:
    """The first columns of `results` are controls. In float32 the others are left to the closed loop to judge."""
    if precision == "float64":
        return lowered.check(results)
    box = problem.typical_controls.bounds
    expected = lowered.expected[:, : box.dim]
    ranges = np.maximum(2 * box.half_width.numpy(), np.ptp(expected, axis=0))
    rounding = 1e-6 * np.abs(box.center.numpy())  # all that a fixed control has
    require_close(results[:, : box.dim], expected, _FLOAT32_ERROR * ranges + rounding)


@dataclass
class _StandIn:
    """A `Controller` like `feedback`, whose step is another."""

    feedback: Feedback
    step: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]

    def __post_init__(self) -> None:
        self.initial = self.feedback.initial
        self.estimate = self.feedback.estimate


class ClosedLoop:
    """Episodes of the Python controller on its own plant. `points` are some of the (memory, t, y) that it met."""

    def __init__(self, feedback: Feedback, device: torch.device) -> None:
        self._feedback = feedback
        count = point_count(feedback.problem)
        self._starts = feedback.problem.sample_starts(
            min(_MOST_EPISODES, count), torch.Generator(device).manual_seed(0)
        )
        met: list[tuple[int, list[Tensor]]] = []

        def watched(memory: Tensor, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            row = len(met) % len(y)
            met.append((row, [z[row].clone() for z in (memory, t, y)]))
            return feedback.step(memory, t, y)

        self._run = self._rollout(watched)
        sound = [point for row, point in met if not self._run.diverged[row]] or [met[0][1]]
        chosen = [sound[i * len(sound) // count] for i in range(count)]
        self.points = [torch.stack(column) for column in zip(*chosen)]

    def _rollout(self, step: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]) -> Rollout:
        plant = self._feedback.plant
        return rollout(plant.problem, _StandIn(self._feedback, step), self._starts, plant.dt, plant=plant.plant)

    def require_as_good(self, exported: Callable[..., np.ndarray]) -> None:
        """Run the episodes again, on the same noise, with a step that gives [u, memory, ...]."""
        controls = self._feedback.problem.controls.dim

        def step(memory: Tensor, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            result = torch.from_numpy(exported(*(z.cpu().numpy() for z in (memory, t, y)))).to(y)
            return result[:, controls : controls + memory.shape[1]], result[:, :controls]

        own = self._run
        run = self._rollout(step)
        # A controller that fails now and then has episodes on the edge, which rounding may tip either way.
        allowed = int(own.failed.sum()) + 1 if own.failed.any() else 0
        if (failures := int(run.failed.sum())) > allowed:
            raise MismatchError(
                f"in closed loop its translation fails in {failures} of {len(run.failed)} episodes, "
                f"and the agent in {int(own.failed.sum())}"
            )
        both = ~(own.failed | run.failed)
        excess = (run.costs - own.costs)[both].sum() / own.costs[both].abs().sum()
        if excess > _FLOAT32_COST:
            raise MismatchError(f"in closed loop its translation costs {float(excess):.1%} more")

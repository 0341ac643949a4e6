"""The greedy law, aimed at the middle of the step for which its control is held."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from sdpi_rl.policies.greedy import GreedyPolicy
from sdpi_rl.values.terms import TermValue


@dataclass(frozen=True)
class MidpointPolicy:
    """u = greedy(t + dt / 2, x + half_step f(t, x, u0)), where u0 is greedy for the value's quadratic alone.

    `half_step` (d, d) is (2 / dt - C)^-1 for the linear closed loop C, so that a stiff mode is not overshot.
    The law keeps its own parameters of the value, which descent may have moved away from those that predict its cost.
    """

    kind: ClassVar[str] = "midpoint"
    follows_value: ClassVar[bool] = False

    greedy: GreedyPolicy
    dt: float
    half_step: Tensor

    @property
    def model(self) -> TermValue:
        """The value that it is greedy for."""
        assert isinstance(self.greedy.model, TermValue)
        return self.greedy.model

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d) -> control (B, m)."""
        greedy = self.greedy
        problem = greedy.problem
        x = greedy.within_reach(x)
        first = greedy.minimiser(problem, t, x, self.model.quadratic_slope(problem.duration - t, x))
        later = t if problem.is_endless else (t + self.dt / 2).minimum((t + problem.duration) / 2)
        return greedy(later, x + problem.dynamics(t, x, first) @ self.half_step.T)

    @property
    def export_obstacle(self) -> str | None:
        """Why it cannot be recorded, if its minimiser is the cause."""
        return self.greedy.export_obstacle

    def tensors(self) -> dict[str, Tensor]:
        """What is saved of it besides the value."""
        return {"half_step": self.half_step, "theta": self.model.theta}

    @staticmethod
    def from_tensors(greedy: GreedyPolicy, dt: float, tensors: dict[str, Tensor]) -> MidpointPolicy:
        """The inverse of `tensors`."""
        half_step = tensors["half_step"]
        theta = tensors["theta"]
        fits = half_step.shape == (greedy.problem.dim,) * 2 and theta.shape == greedy.model.theta.shape
        if not (isinstance(greedy.model, TermValue) and fits and half_step.isfinite().all() and theta.isfinite().all()):
            raise ValueError("its policy is damaged")
        return MidpointPolicy(replace(greedy, model=greedy.model.with_theta(theta)), dt, half_step)

"""What an estimator gives, and where the model takes that."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from torch import Tensor

from sdpi_rl.problem import Problem


class Belief(NamedTuple):
    """What B plants are taken to be."""

    x: Tensor  # (B, d), the joined state
    gain: Tensor  # (B, m): a in (1 + a) u + b
    bias: Tensor  # (B, m): b

    def given(self, u: Tensor) -> Tensor:
        """What the actuators give for the command u (B, m)."""
        return (1 + self.gain) * u + self.bias

    def command(self, u: Tensor) -> Tensor:
        """The command for which they give u (B, m)."""
        return (u - self.bias) / (1 + self.gain)


class Estimator(Protocol):
    """Its memory is (B, n). A step of the controller calls `correct`, and then `predict`."""

    initial: Tensor
    """The memory (n,) before the first reading."""

    def usable(self, y: Tensor) -> Tensor:
        """Whether a control may be computed after reading y, (B,)."""

    def correct(self, memory: Tensor, y: Tensor) -> Tensor:
        """The memory after reading y."""

    def belief(self, memory: Tensor) -> Belief:
        """The estimate that the memory holds."""

    def predict(self, memory: Tensor, t: Tensor, line: Tensor) -> Tensor:
        """The memory one step after t, given the controls sent, (B, pending + 1, m), oldest first."""


def flow(problem: Problem, t: Tensor, x: Tensor, u: Tensor, span: float, substeps: int) -> Tensor:
    """The state (B, d) after holding u for `span`, by Runge-Kutta steps. Time stops at the horizon."""
    h = span / substeps
    for k in range(substeps):
        start, middle, end = ((t + (k + share) * h).clamp(max=problem.horizon) for share in (0, 0.5, 1))
        k1 = problem.dynamics(start, x, u)
        k2 = problem.dynamics(middle, x + h / 2 * k1, u)
        k3 = problem.dynamics(middle, x + h / 2 * k2, u)
        k4 = problem.dynamics(end, x + h * k3, u)
        x = problem.admit(x + h / 6 * (k1 + 2 * (k2 + k3) + k4))
    return x

"""Policy evaluation: one step that lowers the weighted squared residual of a frozen equation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.solver.least_squares.normal_equations import Factor, gram
from sdpi_rl.values import ValueModel

MEMORY = 0.5  # the earlier batches' share of the normal matrix
_LEAST_DAMPING = 0.007  # of the mean squared residual; with less, a step fits noise
_FIRST_DAMPING = 30.0
_CAREFUL_DAMPING = 0.02
_RAISED = 4  # times the damping, after a failure
_MOST_FACTORISATIONS = 6  # a batch that defeats them all is skipped
_MOST_DAMPING = 1e12
_MOST_REUSES = 7  # steps on one factor, after which the network has moved too far from it
_ROUNDING = 8  # machine epsilons of the diagonal: less damping is lost in the rounding of the product
_SHORTER = 3  # divides a step that fails
_EASED = 2  # divides the damping after a full step, and multiplies it after a shorter one
_MOST_FOR_GAUSS_NEWTON = 6_000  # parameters; the factorisation grows as their cube
_LAST_PACE = 0.15  # of a full step. Short steps at the end average the last batches.
_SLOWING = 3.4  # so that steps shorten over the last quarter


class Fit(Protocol):
    """A weighted least-squares problem at the present parameters."""

    weights: Tensor  # (B,)
    residual: Tensor  # (B,)

    def trial(self, theta: Tensor) -> Tensor:
        """The weighted residual (B,) at other parameters."""

    def jacobian(self, scale: Tensor) -> Tensor:
        """(B, P), of `scale` times the weighted residual."""

    def gradient(self) -> Tensor:
        """(P,), of half the sum of squared weighted residuals."""
        return (self.weights * self.residual) @ self.jacobian(self.weights.new_ones(())).double()


class Optimiser(Protocol):
    def step(self, theta: Tensor, fits: Sequence[Fit], progress: float, caution: float) -> Tensor:
        """Better parameters than `theta` for `fits`. `progress` runs from 0 to 1, and `caution` scales the step."""


class GaussNewton:
    """Levenberg-Marquardt steps on fresh batches.

    The damping halves on success and quadruples on failure, and stays above a share of the mean squared residual.
    That, a normal matrix blended with that of earlier batches, and shorter steps at the end all keep a step from
    fitting its batch's noise. Forming and factorising the matrix is most of the work, so a factor serves several steps.

    Where it `is_careful` each step has its own factor, and more damping. That is for iterating from an untrained
    value, which can otherwise end at another solution of the equation, with no checkpoint to go back to.
    """

    def __init__(self, memory: float, is_careful: bool = False) -> None:
        self.memory = memory  # the earlier batches' share of the normal matrix
        self.least_damping, self.most_reuses = (_CAREFUL_DAMPING, 0) if is_careful else (_LEAST_DAMPING, _MOST_REUSES)
        self.damping = _FIRST_DAMPING
        self.normal: Tensor | None = None
        self.factor: Factor | None = None
        self.factored_damping = self.damping
        self.reuses = 0

    def step(self, theta: Tensor, fits: Sequence[Fit], progress: float, caution: float) -> Tensor:
        residual = torch.cat([fit.weights * fit.residual for fit in fits])
        size = residual.norm()
        if size == 0:
            return theta
        # Scaled so that the residual has unit norm, which also keeps float32 products in range in any units.
        blocks = [fit.jacobian(1 / size) for fit in fits]
        jacobian = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
        pace = caution * min(1, _LAST_PACE + _SLOWING * (1 - progress))
        for direction in self._directions(jacobian, (residual / size).to(jacobian), caution * (1 - self.memory)):
            # A shorter step is tried before a new factorisation, which costs far more.
            for length, change in ((pace, 1 / _EASED), (pace / _SHORTER, _EASED)):
                trial = theta - length * direction.double()
                if torch.cat([fit.trial(trial) for fit in fits]).norm() < size:
                    self.damping = max(self.least_damping, change * self.damping)
                    return trial
        return theta

    def _directions(self, jacobian: Tensor, residual: Tensor, share: float) -> Iterator[Tensor]:
        """Directions to try, the cheapest first, then ever more damped. This batch has `share` of the matrix."""
        in_samples = jacobian.shape[1] > 2 * jacobian.shape[0]  # then the system for the rows is the smaller one
        right = residual if in_samples else residual @ jacobian
        is_fresh = self.reuses < self.most_reuses and self.factored_damping <= _RAISED * self.damping
        if self.factor is not None and is_fresh and not in_samples:
            self.reuses += 1
            yield self.factor.solve_blended(jacobian, self.damping, share, right)
        normal = gram(jacobian.T if in_samples else jacobian)
        if not in_samples:
            self.normal = normal if self.normal is None else normal.lerp_(self.normal, 1 - share)
        rounding = _ROUNDING * torch.finfo(normal.dtype).eps * normal.diagonal()
        for _ in range(_MOST_FACTORISATIONS):
            if (factor := Factor.of(normal, rounding + self.damping)) is not None:
                self.factor = None if in_samples else factor
                self.factored_damping = self.damping
                self.reuses = 0
                yield factor.solve(right) @ jacobian if in_samples else factor.solve(right)
            self.damping = min(_RAISED * self.damping, _MOST_DAMPING)
            rounding = _RAISED * rounding


class Adam:
    """The paper's optimiser, and the one for models too large for a dense Jacobian. The rate decays as a cosine."""

    def __init__(self, theta: Tensor, learning_rate: float, residual_unit: float) -> None:
        self.parameters = theta.clone()
        self.learning_rate = learning_rate
        self.unit = residual_unit
        self.adam = torch.optim.Adam([self.parameters], learning_rate, eps=1e-12)

    def step(self, theta: Tensor, fits: Sequence[Fit], progress: float, caution: float) -> Tensor:
        count = sum(len(fit.residual) for fit in fits)
        self.parameters.grad = torch.stack([fit.gradient() for fit in fits]).sum(0) / (count * self.unit**2)
        self.adam.param_groups[0]["lr"] = caution * self.learning_rate * (1 + math.cos(math.pi * progress)) / 2
        self.adam.step()
        return self.parameters.clone()


def choose_optimiser(
    model: ValueModel, name: str, learning_rate: float, memory: float = MEMORY, is_careful: bool = False
) -> Optimiser:
    """The optimiser called `name`, or for "auto" the one that suits the model's size."""
    size = len(model.theta)
    if name == "adam" or (name == "auto" and size > _MOST_FOR_GAUSS_NEWTON):
        return Adam(model.theta, learning_rate, model.frame.gain * math.sqrt(model.sites) / model.problem.duration)
    remedy = 'Use optimizer="adam", or a smaller network.'
    limits.require_at_most("The number of parameters for Gauss-Newton", size, limits.MAX_PARAMETERS, remedy)
    return GaussNewton(memory, is_careful)

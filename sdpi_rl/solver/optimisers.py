"""Policy evaluation: one step that lowers the weighted squared residual of a frozen equation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.values import ValueModel

_LEAST_DAMPING, _FIRST_DAMPING = 0.02, 30.0  # in units of the mean squared residual; with less, a step fits noise
_MOST_FOR_GAUSS_NEWTON = 6_000  # parameters; the factorisation grows as their cube
_LAST_PACE, _SLOWING = 0.15, 3.4  # steps shorten over the last quarter, which averages the last batches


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


def _gram(rows: Tensor) -> Tensor:
    """rows' rows. On a CPU only its upper triangle is filled, which halves the work."""
    if rows.device.type != "cpu":
        return rows.T @ rows
    from scipy.linalg import get_blas_funcs

    transposed = not rows.is_contiguous()
    array = rows.numpy() if transposed else rows.numpy().T
    return torch.from_numpy(get_blas_funcs("syrk", [array])(1.0, array, trans=transposed, lower=True).T)


def _solve(normal: Tensor, ridge: Tensor, right: Tensor) -> Tensor | None:
    """(normal + diag(ridge))^-1 right by Cholesky, or None when rounding has made the matrix indefinite."""
    damped = normal.clone()
    damped.diagonal().add_(ridge)
    if normal.device.type != "cpu":
        factor, failed = torch.linalg.cholesky_ex(damped)
        return None if failed else torch.cholesky_solve(right[:, None], factor)[:, 0]
    from scipy.linalg import get_lapack_funcs

    array = damped.numpy().T
    _, solution, failed = get_lapack_funcs("posv", [array])(array, right.numpy(), lower=True, overwrite_a=True)
    return None if failed else torch.from_numpy(solution)


class GaussNewton:
    """Levenberg-Marquardt steps on fresh batches.

    The damping halves on success and quadruples on failure, and stays above a share of the mean squared residual.
    That, a normal matrix averaged over the last few batches, and shorter steps at the end all keep a step from
    fitting its batch's noise.
    """

    def __init__(self, memory: float) -> None:
        self.memory = memory  # the earlier batches' share of the normal matrix
        self.damping = _FIRST_DAMPING
        self.normal: Tensor | None = None

    def step(self, theta: Tensor, fits: Sequence[Fit], progress: float, caution: float) -> Tensor:
        residual = torch.cat([fit.weights * fit.residual for fit in fits])
        size = residual.norm()
        if size == 0:
            return theta
        # Scaled so that the residual has unit norm, which also keeps float32 products in range in any units.
        blocks = [fit.jacobian(1 / size) for fit in fits]
        jacobian = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
        target, in_samples = (residual / size).to(jacobian), jacobian.shape[1] > 2 * jacobian.shape[0]
        if in_samples:
            normal, right = _gram(jacobian.T), target
        else:
            normal, right = _gram(jacobian), target @ jacobian
            self.normal = normal if self.normal is None else normal.lerp_(self.normal, 1 - caution * (1 - self.memory))
        # Below this the damping is lost in the rounding of the product.
        noise = 4 * torch.finfo(normal.dtype).eps * normal.diagonal()
        pace = caution * min(1, _LAST_PACE + _SLOWING * (1 - progress))
        for _ in range(6):
            if (step := _solve(normal, noise + self.damping, right)) is not None:
                step = (step @ jacobian if in_samples else step).double()
                # A shorter step is tried before a new factorisation, which costs far more.
                for length, change in ((pace, 0.5), (pace / 3, 2.0)):
                    trial = theta - length * step
                    if torch.cat([fit.trial(trial) for fit in fits]).norm() < size:
                        self.damping = max(_LEAST_DAMPING, change * self.damping)
                        return trial
            self.damping, noise = min(4 * self.damping, 1e12), 4 * noise
        return theta


class Adam:
    """The paper's optimiser, and the one for models too large for a dense Jacobian. The rate decays as a cosine."""

    def __init__(self, theta: Tensor, learning_rate: float, residual_unit: float) -> None:
        self.parameters, self.learning_rate, self.unit = theta.clone(), learning_rate, residual_unit
        self.adam = torch.optim.Adam([self.parameters], learning_rate, eps=1e-12)

    def step(self, theta: Tensor, fits: Sequence[Fit], progress: float, caution: float) -> Tensor:
        count = sum(len(fit.residual) for fit in fits)
        self.parameters.grad = torch.stack([fit.gradient() for fit in fits]).sum(0) / (count * self.unit**2)
        self.adam.param_groups[0]["lr"] = caution * self.learning_rate * (1 + math.cos(math.pi * progress)) / 2
        self.adam.step()
        return self.parameters.clone()


def choose_optimiser(model: ValueModel, name: str, learning_rate: float, memory: float) -> Optimiser:
    """The optimiser called `name`, or for "auto" the one that suits the model's size."""
    size = len(model.theta)
    if name == "adam" or (name == "auto" and size > _MOST_FOR_GAUSS_NEWTON):
        return Adam(model.theta, learning_rate, model.frame.gain * math.sqrt(model.sites) / model.problem.duration)
    remedy = 'Use optimizer="adam", or a smaller network.'
    limits.require_at_most("The number of parameters for Gauss-Newton", size, limits.MAX_PARAMETERS, remedy)
    return GaussNewton(memory)

"""Policy evaluation for a value of small terms: least squares on weighted sums of its values at shifted points."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.randomness import normal
from sdpi_rl.solver.least_squares.optimisers import Fit
from sdpi_rl.values.terms import TermValue

_SHIFT = 0.01  # of the states' scale, or of the time scale: large enough for float32, with an error of its square
_NOISE_SHIFT = 0.05
_NOISE_DRAWS = 3
_CACHED = 150_000  # numbers in a network's layer, for one block of points
_ON_DEVICE = 30_000_000
_TERMS_IN_BATCH = 120_000
_MOST_POINTS = 2048


def batch_size(model: TermValue) -> int:
    """Stencils in a batch. The more terms share the weights, the more one stencil tells."""
    return max(2 * len(model.theta), min(_MOST_POINTS, _TERMS_IN_BATCH // sum(map(len, model.families))))


class Stencils(NamedTuple):
    """B linear equations for V: sum_s coefficients_s V(tau_s, x_s) = target."""

    tau: Tensor  # (B, S)
    x: Tensor  # (B, S, d)
    coefficients: Tensor  # (B, S)
    target: Tensor  # (B,)


class StencilFit(Fit):
    """The least-squares problem of `stencils` with these `weights` (B,), at the parameters of `model`."""

    def __init__(self, model: TermValue, stencils: Stencils, weights: Tensor) -> None:
        tau, x, coefficients, target = stencils
        self.model = model
        self.weights = weights
        points = x.flatten(0, 1)
        y = model.quadratic.lifted(model.problem, points)
        gate, context = model.context(tau.flatten(), points)
        quadratic = model.quadratic(tau.flatten(), y).view_as(tau)
        self.fixed = (coefficients * (quadratic + model.remainder(gate, points, y).view_as(tau))).sum(1) - target
        self.gated = coefficients * gate.view_as(tau)
        self.by_stiffness = (self.gated * quadratic).sum(1)
        self.inputs = [a.unflatten(0, tau.shape).flatten(1, 2) for a in model.inputs(y, context)]
        self.residual = self._residual(model.theta)
        # A point where the problem's functions fail must not spoil the others.
        self.is_sound = self.residual.isfinite()
        self.residual = self.residual.where(self.is_sound, 0.0)

    def _blocks(self) -> Iterator[slice]:
        numbers = _CACHED if self.gated.is_cpu else _ON_DEVICE
        size = max(1, numbers // (self.gated.shape[1] * self.model.numbers_per_point))
        return (slice(start, start + size) for start in range(0, len(self.gated), size))

    def _learned(self, theta: Tensor, rows: slice) -> Tensor:
        gated = self.gated[rows]
        parts = self.model.terms(theta, [a[rows] for a in self.inputs])
        return torch.stack([part.view(*gated.shape, -1).sum(2) * gated for part in parts]).sum((0, 2))

    def _residual(self, theta: Tensor) -> Tensor:
        learned = torch.cat([self._learned(theta, rows) for rows in self._blocks()])
        return self.fixed + theta[0] * self.by_stiffness + learned

    def trial(self, theta: Tensor) -> Tensor:
        return self.weights * self._residual(theta).where(self.is_sound, 0.0)

    @torch.enable_grad()
    def jacobian(self, scale: Tensor) -> Tensor:
        # Each stencil gets its own copy of the parameters, so one backward pass gives every row.
        theta = self.model.theta
        blocks = []
        for rows in self._blocks():
            copies = theta.to(self.model.dtype).repeat(len(self.gated[rows]), 1).requires_grad_()
            blocks.append(torch.autograd.grad(self._learned(copies, rows), copies, scale * self.weights[rows])[0])
        jacobian = torch.cat(blocks)
        # The quadratic is exact near the state of rest, and so is left alone unless it had to be stiffened.
        jacobian[:, 0] = (scale * self.weights * self.by_stiffness).where(theta[0] != 0, 0.0)
        return jacobian.where(self.is_sound[:, None], 0.0)


def value_stencils(tau: Tensor, x: Tensor, costs: Tensor) -> Stencils:
    """V = the `costs` (B,) that were realised from tau (B,) and x (B, d)."""
    return Stencils(tau[:, None], x[:, None], torch.ones_like(x[:, :1]), costs)


def slope_stencils(model: TermValue, tau: Tensor, x: Tensor, directions: Tensor) -> Stencils:
    """The centred difference of V along `directions` (B, d) is zero."""
    span = _SHIFT / 5 / (directions / model.half_width).square().mean(1).sqrt().clamp(min=1e-100)
    spans = torch.stack([span, -span], 1)
    points = x[:, None] + spans[:, :, None] * directions[:, None]
    return Stencils(tau[:, None].expand(-1, 2), points, 1 / (2 * spans), 0 * tau)


def equation_stencils(model: TermValue, tau: Tensor, x: Tensor, drift: Tensor, cost: Tensor) -> Stencils:
    """The semi-discrete equation of a frozen policy, which has this `drift` (B, d) and running `cost` (B,).

    As h shrinks, the jumps along all d axes add up to one centred difference along the drift. So two shifted points
    stand for the 2d of `Equation`.
    """
    problem = model.problem
    pace = 1 / model.frame.time_scale + (drift / model.half_width).square().mean(1).sqrt()
    span = _SHIFT / (pace if problem.is_endless else pace + 1 / (tau + model.frame.layer))
    spans = torch.stack([span, -span], 1)
    points = x[:, None] + spans[:, :, None] * drift[:, None]
    return Stencils(tau[:, None] - spans, points, problem.discount / 2 - 1 / (2 * spans), cost)


def with_noise(model: TermValue, stencils: Stencils, sigma: Tensor, generator: torch.Generator) -> Stencils:
    """`equation_stencils` with process noise of size `sigma` (B, d): second differences along a few draws of it."""
    tau = stencils.tau.mean(1, keepdim=True)
    x = stencils.x.mean(1, keepdim=True)
    length = _NOISE_SHIFT / (sigma / model.half_width).square().mean(1, keepdim=True).sqrt().clamp(min=1e-100)
    signs = normal((len(x), _NOISE_DRAWS, x.shape[2]), generator).sign()
    jumps = (length * sigma)[:, None] * signs
    rates = (1 / (2 * _NOISE_DRAWS * length**2)).expand(-1, 2 * _NOISE_DRAWS)
    return Stencils(
        torch.cat([stencils.tau, tau.expand(-1, 2 * _NOISE_DRAWS + 1)], 1),
        torch.cat([stencils.x, x + jumps, x - jumps, x], 1),
        torch.cat([stencils.coefficients, -rates, rates.sum(1, keepdim=True)], 1),
        stencils.target,
    )

"""A semi-discrete equation, a value model for it, and the feedback law they define."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.policies.latency import CompiledPolicy
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import Minimiser
from sdpi_rl.scheme.envelope import extension_shift, scheme_drift
from sdpi_rl.values.base import ValueModel
from sdpi_rl.values.stencil import Differences, Stencil


@dataclass(frozen=True)
class Scheme:
    """Shifts h (d,) and envelope N (d,). Coordinate i jumps by +-h_i at rates (N_i +- f_i / 2) / h_i."""

    h: Tensor
    N: Tensor
    extends: bool = True
    """Whether |f_i| may exceed 2 N_i where the equation is used, so that the bounded extension must be applied."""


@dataclass(frozen=True)
class FrozenEquation:
    """The policy-evaluation equation at B points. With the controls fixed, its residual is linear in V."""

    coefficients: Differences
    cost: Tensor

    @staticmethod
    def of(drift: Tensor, cost: Tensor, h: Tensor, N: Tensor) -> FrozenEquation:
        """dV/dtau - sum_i [rate_i^+ (V(x + h e_i) - V) + rate_i^- (V(x - h e_i) - V)] - L."""
        up, down = (N + drift / 2) / h, (N - drift / 2) / h
        return FrozenEquation(Differences(torch.zeros_like(cost), torch.ones_like(cost), -up, -down), cost)

    def residual(self, stencil: Stencil) -> Tensor:
        """(B,)."""
        value, rate, up, down = self.coefficients
        return value * stencil.value + rate * stencil.rate + (up * stencil.up + down * stencil.down).sum(1) - self.cost

    def seeds(self, weights: Tensor) -> Differences:
        """The coefficients of `weights * residual`."""
        value, rate, up, down = self.coefficients
        return Differences(weights * value, weights * rate, weights[:, None] * up, weights[:, None] * down)


@dataclass(frozen=True)
class Solution:
    """What training produces. `region` is where the equation was fitted."""

    problem: Problem
    model: ValueModel
    scheme: Scheme
    region: Box
    minimiser: Minimiser

    def greedy(self, tau: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """The control (B, m) that minimises f . gradient + L."""
        return self.minimiser(self.problem, self.problem.horizon - tau, x, gradient)

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        """The feedback law at physical time t (B,) and x (B, d)."""
        x = self.within_reach(x)
        return self.minimiser(self.problem, t, x, self.model.gradient(self.problem.horizon - t, x, self.scheme.h))

    @functools.cached_property
    def quick_control(self) -> CompiledPolicy:
        """`control`, with less overhead for one state at a time."""
        return CompiledPolicy(self.problem, self.control)

    @functools.cached_property
    def action(self) -> CompiledPolicy:
        """The same, in the environment's action space."""
        return CompiledPolicy(self.problem, lambda t, x: self.problem.controls.to_action(self.control(t, x)))

    def within_reach(self, x: Tensor) -> Tensor:
        """States held to a few widths of the region. Further out, h is lost in rounding and powers overflow."""
        return self.problem.wrap(x).clamp(*self._reach)

    @functools.cached_property
    def _reach(self) -> tuple[Tensor, Tensor]:
        box = self.problem.around(self.region, 9)
        return box.low.to(self.scheme.h), box.high.to(self.scheme.h)

    @functools.cached_property
    def known_states(self) -> tuple[np.ndarray, np.ndarray]:
        """The region's ends, with no end where a coordinate wraps, and room for a float32 copy of a state."""
        region = self.region
        slack = torch.where(self.problem.is_periodic, torch.inf, 1e-6 * (region.half_width + region.center.abs()))
        return (region.low - slack).numpy(), (region.high + slack).numpy()

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """f (B, d) with the bounded extension, so that |f_i| <= 2 N_i."""
        drift = self.problem.dynamics(t, x, u)
        if self.scheme.extends:
            drift = drift + extension_shift(self.problem, t, x, self.scheme.N)
        return scheme_drift(self.problem, x, drift, self.scheme.N)

    def freeze(self, tau: Tensor, x: Tensor, u: Tensor, viscous: bool = True) -> FrozenEquation:
        """The equation of the policy that takes controls u (B, m) at these points."""
        t, scheme = self.problem.horizon - tau, self.scheme
        cost = self.problem.running_cost(t, x, u)
        return FrozenEquation.of(self.drift(t, x, u), cost, scheme.h, scheme.N * viscous)

    @torch.no_grad()
    def bellman_residual(self, tau: Tensor, x: Tensor) -> Tensor:
        """dV/dtau - sum_i N_i h_i D_ii V - min_u (f . grad V + L), (B,)."""
        stencil = self.model.stencil(tau, x, self.scheme.h)
        return self.freeze(tau, x, self.greedy(tau, x, stencil.gradient)).residual(stencil)

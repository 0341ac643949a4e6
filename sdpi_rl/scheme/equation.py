"""The semi-discrete equation, stated once for the solver, the grid and the certificates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.scheme.envelope import extension_shift, scheme_drift
from sdpi_rl.scheme.noise import Noise, least_shifts
from sdpi_rl.scheme.stencil import Differences, Stencil


@dataclass(frozen=True)
class FrozenEquation:
    """An equation at B points that is linear in V: `coefficients . stencil = cost`."""

    coefficients: Differences
    cost: Tensor

    def residual(self, stencil: Stencil) -> Tensor:
        """(B,)."""
        value, rate, up, down = self.coefficients
        return value * stencil.value + rate * stencil.rate + (up * stencil.up + down * stencil.down).sum(1) - self.cost

    def seeds(self, weights: Tensor) -> Differences:
        """The coefficients of `weights * residual`."""
        value, rate, up, down = self.coefficients
        return Differences(weights * value, weights * rate, weights[:, None] * up, weights[:, None] * down)


@dataclass(frozen=True)
class Equation:
    """dV/dtau = sum_i [rate_i^+ (V(x + h_i e_i) - V) + rate_i^- (V(x - h_i e_i) - V)] + L - discount V.

    h and N are (d,). With an infinite horizon V does not depend on tau, and the equation is stationary.
    The jumps diffuse the state by N_i h_i. Process noise takes the place of that wherever sigma_i^2 / 2 is larger.
    """

    problem: Problem
    h: Tensor
    N: Tensor
    extends: bool = True
    """Whether |f_i| may exceed 2 N_i where the equation is used, so that the bounded extension must be applied."""
    noise: Noise | None = None

    def with_shifts(self, h: Tensor, region: Box) -> Equation:
        """With these shifts, or larger ones in the coordinates that the noise makes smooth on `region`."""
        if self.noise is not None:
            h = h.maximum(least_shifts(self.problem, self.noise, region, self.N))
        return replace(self, h=h)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """f (B, d) with the bounded extension, so that |f_i| <= 2 N_i."""
        drift = self.problem.dynamics(t, x, u)
        if self.extends:
            drift = drift + extension_shift(self.problem, t, x, self.N)
        return scheme_drift(self.problem, x, drift, self.N)

    def rates(self, drift: Tensor, viscous: bool = True) -> tuple[Tensor, Tensor]:
        """rate_i^+- = (N_i +- f_i / 2) / h_i, each (B, d). Without the viscosity they are not monotone."""
        N = self.N * viscous
        return (N + drift / 2) / self.h, (N - drift / 2) / self.h

    def viscosity(self, stencil: Stencil) -> Tensor:
        """sum_i N_i h_i D_ii V, (B,): what the jumps add to f . DV."""
        return (stencil.up + stencil.down) @ (self.N / self.h)

    def noise_rates(self, t: Tensor, x: Tensor) -> Tensor | float:
        """What the noise adds to both rates, (B, d): max(sigma_i^2 / (2 h_i^2) - N_i / h_i, 0)."""
        if self.noise is None:
            return 0.0
        return (self.noise(t, x).square() / (2 * self.h**2) - self.N / self.h).clamp(min=0)

    def frozen(self, tau: Tensor, x: Tensor, u: Tensor, viscous: bool = True) -> FrozenEquation:
        """The equation of the policy that takes controls u (B, m) at tau (B,) and x (B, d)."""
        t = self.problem.duration - tau
        cost = self.problem.running_cost(t, x, u)
        up, down = self.rates(self.drift(t, x, u), viscous)
        noise = self.noise_rates(t, x)
        discount = torch.full_like(cost, self.problem.discount)
        return FrozenEquation(Differences(discount, torch.ones_like(cost), -up - noise, -down - noise), cost)

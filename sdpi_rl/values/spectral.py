"""The spectral quadratic model, for linear-quadratic problems on a ring."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.scheme.stencil import Differences
from sdpi_rl.values.base import ValueModel
from sdpi_rl.values.clock import Times
from sdpi_rl.values.correction import Correction


class SpectralValue(ValueModel):
    """F = sum_i (c + l . z_i + sum_{r <= R} z_i' A_r z_{i+r}), with c, l and A polynomials in time.

    Fourier modes diagonalise this form, and each mode's weight is a polynomial of degree R in the ring's
    eigenvalue cos(2 pi k / sites). It is evaluated on the sites, where the stencil costs O(R B d).
    """

    kind = "spectral"

    def _initial(self, generator: torch.Generator) -> Tensor:
        width = len(self.frame.center)
        return self.center.new_zeros(self.shape.polynomials * (1 + width + (self.shape.radius + 1) * width**2))

    def scaled(self, x: Tensor) -> Tensor:
        """(..., d) -> (..., sites, states per site)."""
        return ((x - self.center) / self.half_width).unflatten(-1, (self.sites, -1))

    def products(self, left: Tensor, right: Tensor) -> Tensor:
        """sum_i left_i right_{i+r}' for each r, flattened."""
        distances = range(self.shape.radius + 1)
        return torch.cat([(left[..., None] * right.roll(-r, -2)[..., None, :]).sum(-3) for r in distances], -2).flatten(
            -2
        )

    def moments(self, z: Tensor) -> Tensor:
        """What the parameters multiply."""
        return torch.cat([self.sites * torch.ones_like(z[..., 0, :1]), z.sum(-2), self.products(z, z)], dim=-1)

    def _correction(self, tau: Tensor, x: Tensor, g: Tensor, time_features: Tensor, basis: Tensor) -> Tensor:
        coefficients = basis @ self.theta[self.multiples :].view(self.shape.polynomials, -1)
        return (self.moments(self.scaled(x)) * coefficients).sum(-1)

    def on_stencils(self, tau: Tensor, x: Tensor, h: Tensor, times: Times, g: Differences) -> Correction:
        return _OnStencils(self, x, h, times)


class _OnStencils:
    def __init__(self, model: SpectralValue, x: Tensor, h: Tensor, times: Times) -> None:
        self.model = model
        self.times = times
        self.z = model.scaled(x)
        self.step, self.moments = (h / model.half_width).view(model.sites, -1), model.moments(self.z)

    def differences(self, theta: Tensor) -> Differences:
        z = self.z
        width = self.z.shape[2]
        theta = theta.view(self.model.shape.polynomials, -1)
        coefficients = self.times.basis @ theta
        forms = coefficients[:, 1 + width :].unflatten(1, (-1, width, width))
        slope = coefficients[:, None, 1 : 1 + width]
        for r, form in enumerate(forms.unbind(1)):
            for j in range(width):
                ahead = z[:, :, j : j + 1].roll(-r, 1)
                behind = z[:, :, j : j + 1].roll(r, 1)
                slope = slope + ahead * form[:, None, :, j] + behind * form[:, None, j]
        odd = slope * self.step
        even = forms[:, None, 0].diagonal(dim1=2, dim2=3) * self.step**2
        value, rate = ((self.moments * c).sum(1) for c in (coefficients, self.times.basis_rate @ theta))
        return Differences(value, rate, (even + odd).flatten(1), (even - odd).flatten(1))

    def jacobian(self, theta: Tensor, seeds: Differences) -> list[Tensor]:
        z = self.z
        width = self.z.shape[2]
        products = self.model.products
        odd = (seeds.up - seeds.down).reshape(z.shape) * self.step
        even = (seeds.up + seeds.down).reshape(z.shape) * self.step**2
        by_form = products(odd, z) + products(z, odd)
        by_form[:, : width**2] += even.sum(1).diag_embed().flatten(1)
        moved = torch.cat([torch.zeros_like(by_form[:, :1]), odd.sum(1), by_form], dim=1)
        now = moved + seeds.value[:, None] * self.moments
        rate = seeds.rate[:, None] * self.moments
        times = self.times
        return [(times.basis[:, :, None] * now[:, None] + times.basis_rate[:, :, None] * rate[:, None]).flatten(1)]

"""How value models see time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Times:
    """Functions of tau (B,), and their derivatives in tau."""

    horizon: float
    gate: Tensor  # s, (B,)
    gate_rate: Tensor
    features: Tensor  # (B, 2), in [-1, 1]
    feature_rates: Tensor
    basis: Tensor  # (B, K)
    basis_rate: Tensor


class Clock:
    """s(tau) = log(1 + tau / scale) / log(1 + T / scale), which runs from 0 to 1.

    It is nearly tau / T for a horizon short against `scale`, and levels off, as values do, over a long one.
    Networks get s and tau / T; linear terms get K Chebyshev polynomials in s.
    """

    def __init__(self, horizon: float, scale: float, polynomials: int, device: torch.device) -> None:
        self.horizon, self.scale, self.span = horizon, scale, math.log1p(horizon / scale)
        coefficients = np.zeros((polynomials, polynomials))
        for k in range(polynomials):
            coefficients[: k + 1, k] = np.polynomial.chebyshev.cheb2poly([0] * k + [1])
        self.coefficients = torch.tensor(coefficients, device=device)

    def read(self, tau: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """s (B,), the features (B, 2) and the basis (B, K)."""
        gate = torch.log1p(tau / self.scale) / self.span
        features = 2 * torch.stack([gate, tau / self.horizon], dim=1) - 1
        return gate, features, self._powers(features[:, 0]) @ self.coefficients

    def _powers(self, z: Tensor) -> Tensor:
        powers = [torch.ones_like(z), z]
        while len(powers) < len(self.coefficients):
            powers.append(powers[-1] * z)
        return torch.stack(powers, dim=1)

    def __call__(self, tau: Tensor) -> Times:
        gate, features, basis = self.read(tau)
        gate_rate = 1 / ((tau + self.scale) * self.span)
        orders = torch.arange(1, len(self.coefficients), device=tau.device)
        slopes = (self._powers(features[:, 0])[:, :-1] * orders) @ self.coefficients[1:]
        rates = 2 * torch.stack([gate_rate, torch.full_like(tau, 1 / self.horizon)], dim=1)
        return Times(self.horizon, gate, gate_rate, features, rates, basis, slopes * rates[:, :1])

    def time_at(self, gate: Tensor) -> Tensor:
        """The tau at which s takes these values."""
        return (self.scale * torch.expm1(gate * self.span)).clamp(max=self.horizon)

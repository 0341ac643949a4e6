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
    gate: Tensor  # (B,)
    gate_rate: Tensor
    features: Tensor  # (B, 2), in [-1, 1]
    feature_rates: Tensor
    basis: Tensor  # (B, K)
    basis_rate: Tensor


class Clock:
    """Two functions of tau that run from 0 to 1 over the horizon.

    The gate, in proportion to tau / (tau + layer), opens within the layer where V leaves g, and then stays open.
    The slow time, in proportion to log(1 + tau / scale), levels off over a long horizon as values do.
    Networks get both. Linear terms get the gate and K - 1 Chebyshev polynomials in the slow time.
    """

    def __init__(self, horizon: float, layer: float, scale: float, size: int, device: torch.device) -> None:
        self.horizon = horizon
        self.layer = layer
        self.scale = scale
        self.opening = 1 + layer / horizon
        self.span = math.log1p(horizon / scale)
        # Rows: the gate, then the powers of the slow time.
        coefficients = np.zeros((size, size))
        coefficients[0, -1] = 1
        for k in range(size - 1):
            coefficients[1 : k + 2, k] = np.polynomial.chebyshev.cheb2poly([0] * k + [1])
        self.coefficients = torch.tensor(coefficients, device=device)

    def read(self, tau: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gate (B,), the features (B, 2) and the basis (B, K)."""
        gate = self.opening * tau / (tau + self.layer)
        slow = torch.log1p(tau / self.scale) * (2 / self.span) - 1
        columns = [2 * gate - 1, torch.ones_like(slow), slow]
        while len(columns) < len(self.coefficients):
            columns.append(columns[-1] * slow)
        powers = torch.stack(columns, dim=1)
        return gate, powers[:, 0:3:2], powers @ self.coefficients

    def __call__(self, tau: Tensor) -> Times:
        gate, features, basis = self.read(tau)
        gate_rate = self.opening * self.layer / (tau + self.layer) ** 2
        rates = 2 * torch.stack([gate_rate, 1 / ((tau + self.scale) * self.span)], dim=1)
        orders = torch.arange(len(self.coefficients) - 1, device=tau.device)
        slopes = orders * features[:, 1:] ** (orders - 1).clamp(min=0) * rates[:, 1:]
        basis_rate = torch.cat([rates[:, :1], slopes], dim=1) @ self.coefficients
        return Times(self.horizon, gate, gate_rate, features, rates, basis, basis_rate)

    def spread_over_scales(self, share: Tensor, reach: float) -> Tensor:
        """Times to go in [0, reach] for `share` in [0, 1], with as many in the layer as in each later octave."""
        return (self.layer * torch.expm1(share * math.log1p(reach / self.layer))).clamp(max=reach)


class StillClock(Clock):
    """For an infinite horizon: the gate is open, and nothing changes."""

    def read(self, tau: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        one = torch.ones_like(tau)
        return one, 0 * one[:, None].expand(-1, 2), one[:, None]

    def __call__(self, tau: Tensor) -> Times:
        gate, features, basis = self.read(tau)
        return Times(self.horizon, gate, 0 * gate, features, features, basis, 0 * basis)

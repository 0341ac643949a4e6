"""Where episodes end early, as a smooth function of the state that can be a target or a constraint."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from torch import Tensor

from sdpi_rl.devices import beside

_MOST_PAIRED = 12  # coordinates; with more, only their squares are offered, since the pairs outnumber the ends
_PRODUCT_PRICE = 4.0  # times a coordinate's. At 2 a square ties with a plane, and adds a false edge on the far side.
_MISTAKE_PRICE = 100.0  # of a state on the wrong side, so that one odd end does not bend the whole surface


def embedded(x: Tensor, angles: int) -> Tensor:
    """States (B, d) with each of the first `angles` coordinates as a cosine and a sine."""
    return torch.cat([x[:, :angles].cos(), x[:, :angles].sin(), x[:, angles:]], dim=1)


@dataclass(frozen=True)
class Quadric:
    """x (B, d) -> the sum of weights * z[first] * z[second], (B,), where z = [1, (embedded x - centre) / scale]."""

    angles: int
    centre: Tensor
    scale: Tensor
    first: Tensor
    second: Tensor
    weights: Tensor

    def terms(self, x: Tensor) -> Tensor:
        """The products, (B, terms)."""
        z = (embedded(x, self.angles) - beside(self.centre, x)) / beside(self.scale, x)
        z = torch.cat([torch.ones_like(z[:, :1]), z], 1)
        return z[:, beside(self.first, x)] * z[:, beside(self.second, x)]

    def __call__(self, x: Tensor) -> Tensor:
        return self.terms(x) @ beside(self.weights, x)


def _units(states: np.ndarray, angles: int) -> tuple[Tensor, Tensor]:
    """The centre and the half-width of the embedded states. An angle keeps its unit circle."""
    low, high = embedded(torch.tensor(states), angles).aminmax(dim=0)
    low[: 2 * angles], high[: 2 * angles] = -1.0, 1.0
    return (low + high) / 2, ((high - low) / 2).where(high > low, 1.0)


def boundary(alive: np.ndarray, ended: np.ndarray, angles: int) -> Quadric:
    """The quadric with the least weights that is positive at the states `alive` (n, d) and negative at `ended`.

    Its mean size at `alive` is 1.
    """
    centre, scale = _units(alive, angles)
    first, second = torch.triu_indices(len(centre) + 1, len(centre) + 1)
    offered = (first == 0) | (first == second) | (len(centre) <= _MOST_PAIRED)
    first = first[offered]
    second = second[offered]
    terms = Quadric(angles, centre, scale, first, second, torch.ones(len(first))).terms
    signed = torch.cat([terms(torch.tensor(alive)), -terms(torch.tensor(ended))]).numpy()
    prices = np.where(first > 0, _PRODUCT_PRICE, second > 0)
    # The unknowns are the weights' positive parts, their negative parts, and each state's shortfall from a margin of 1.
    found = linprog(
        np.concatenate([prices, prices, np.full(len(signed), _MISTAKE_PRICE)]),
        sparse.hstack([-signed, signed, -sparse.eye(len(signed))]),
        -np.ones(len(signed)),
    )
    weights = torch.tensor(found.x[: len(prices)] - found.x[len(prices) : 2 * len(prices)])
    weights /= (terms(torch.tensor(alive)) @ weights).abs().mean()
    used = (weights != 0) | (second == 0)
    return Quadric(angles, centre, scale, first[used], second[used], weights[used])


def bowl(alive: np.ndarray, angles: int, height: float) -> Quadric:
    """Zero in the middle of the states `alive` (n, d), and `height` at their edge in any one coordinate."""
    low, high = embedded(torch.tensor(alive), angles).aminmax(dim=0)
    each = torch.arange(1, len(low) + 1)
    scale = ((high - low) / 2).where(high > low, 1.0)
    return Quadric(angles, (low + high) / 2, scale, each, each, torch.full_like(low, height))

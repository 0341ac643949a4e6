"""df/dx at each state of a batch: the linear part of a small stiff system."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.methods import Phi

MOST_STATES = 64  # above this a dense Jacobian for each state costs more than short explicit steps
_SHIFT = 1e-7  # of a coordinate's size
_POINT_WIDTH = 1e-3  # stands in for the half-width of a domain that has none
_TERMS = 9  # of the Taylor series of phi_3, for a matrix of norm at most 1/2
_MOST_DOUBLINGS = 60


def _units(problem: Problem) -> Tensor:
    domain = problem.domain
    return domain.half_width.where(domain.half_width > 0, _POINT_WIDTH * (1 + domain.center.abs()))


def sizes(problem: Problem, x: Tensor) -> Tensor:
    """What a change in each coordinate of x (B, d) is compared with. It is never zero."""
    return x.abs() + beside(problem.derived(_units), x)


def scaled_jacobians(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """(B, d, d) by differences in one call, with each coordinate in units of its size."""
    count, dim = x.shape
    size = sizes(problem, x)
    shifted = torch.cat([x[None], x + (_SHIFT * size).diag_embed().transpose(0, 1)])
    rates = problem.dynamics(t.repeat(dim + 1), shifted.flatten(0, 1), u.repeat(dim + 1, 1)).view(dim + 1, count, dim)
    return ((rates[1:] - rates[0]) / (_SHIFT * size)).permute(1, 2, 0).nan_to_num(0.0, 0.0, 0.0)


class Jacobians:
    """The `LinearPart` that is df/dx at each row's own t, x and u."""

    def __init__(self, problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> None:
        self.size = sizes(problem, x)
        self.matrices = scaled_jacobians(problem, t, x, u)

    def encode(self, v: Tensor) -> Tensor:
        return v / self.size

    def decode(self, v: Tensor) -> Tensor:
        return v * self.size

    def times(self, v: Tensor) -> Tensor:
        return (self.matrices * v[:, None]).sum(2)

    def phis(self, h: Tensor | float) -> tuple[Phi, Phi]:
        """By a Taylor series for a small share of the step, which is then doubled."""
        z = self.matrices * (h[:, None, None] if isinstance(h, Tensor) else h)
        norm = float(z.abs().sum(2).max().nan_to_num().clamp(min=1))
        doublings = min(_MOST_DOUBLINGS, 1 + math.ceil(math.log2(norm)))
        half = whole = _series(z / 2**doublings)
        for _ in range(doublings):
            half = whole
            whole = _doubled(whole)
        return functools.partial(_applied, half), functools.partial(_applied, whole)


def _series(z: Tensor) -> Tensor:
    """exp(z) - 1, phi_1(z), phi_2(z) and phi_3(z) for small matrices z (B, d, d): (4, B, d, d)."""
    identity = torch.eye(z.shape[1], dtype=z.dtype, device=z.device)
    phis = [identity.expand_as(z) / math.factorial(3 + _TERMS)]
    for k in reversed(range(1, 3 + _TERMS)):
        phis = [torch.baddbmm(identity, z, phis[0], beta=1 / math.factorial(k)), *phis[:2]]
    return torch.stack([z @ phis[0], *phis])


_SHARES = torch.tensor([[2, 0, 0, 0], [0, 2, 0, 0], [0, 1, 2, 0], [0, 0.5, 1, 2]], dtype=torch.float64)
_HALVINGS = torch.tensor([1, 1 / 2, 1 / 4, 1 / 8], dtype=torch.float64).view(4, 1, 1, 1)


def _doubled(phis: Tensor) -> Tensor:
    """From `_series` of z to that of 2 z: 2^k phi_k(2 z) = exp(z) phi_k(z) + sum_(j = 1..k) phi_j(z) / (k - j)!."""
    sums = (beside(_SHARES, phis) @ phis.flatten(1)).view_as(phis)
    return (phis[0] @ phis + sums) * beside(_HALVINGS, phis)


def _applied(phis: Tensor, k: int, v: Tensor) -> Tensor:
    return (phis[k] * v[:, None]).sum(2)

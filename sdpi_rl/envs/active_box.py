"""A nonlinear chain whose control limits are active, with a cost manufactured from a known value."""

import math

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Chain, Problem

_H = 0.01
_N = 0.75
_HORIZON = 0.75
_LIMIT = 0.5


def neighbour_sum(z: Tensor) -> Tensor:
    """z_{i-1} + z_{i+1} along the last axis of (B, n), with the end values repeated."""
    padded = torch.cat([z[:, :1], z, z[:, -1:]], dim=1)
    return padded[:, :-2] + padded[:, 2:]


def _drift(x: Tensor) -> Tensor:
    squashed = x.tanh()
    return 0.15 * neighbour_sum(squashed) - 0.4 * squashed


def _energy(x: Tensor) -> Tensor:
    return (1 - x.cos()).sum(1) + 0.25 * (1 - (x[:, :-1] - x[:, 1:]).cos()).sum(1)


def _running_cost(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    growth = 1 + 0.3 * (_HORIZON - t)
    gap = x[:, :-1] - x[:, 1:]
    on_site = x.cos().sum(1)
    on_pair = gap.cos().sum(1)
    pull = torch.nn.functional.pad(0.25 * gap.sin(), (1, 1))
    # Shifted differences of a cosine are its derivatives times these factors.
    gradient = math.sin(_H) / _H * growth[:, None] * (x.sin() + pull[:, 1:] - pull[:, :-1])
    laplacian = (2 * math.sin(_H / 2) / _H) ** 2 * growth * (on_site + 0.5 * on_pair)
    energy = x.shape[1] - on_site + 0.25 * (gap.shape[1] - on_pair)
    best = (-gradient).clamp(-_LIMIT, _LIMIT)
    hamiltonian = ((_drift(x) + best) * gradient + 0.5 * best * best).sum(1)
    return 0.3 * energy + 1.5 * x.shape[1] - _N * _H * laplacian - hamiltonian + 0.5 * (u * u).sum(1)


def active_box(dim: int = 64) -> Problem:
    """Control a nonlinear chain in which two thirds of the controls saturate.

    x_i' = -0.4 tanh x_i + 0.15 (tanh x_{i-1} + tanh x_{i+1}) + u_i, end values repeated, |u_i| <= 0.5, T = 0.75.
    g = E = sum (1 - cos x_i) + sum (1 - cos(x_i - x_{i+1})) / 4, and L = q + |u|^2 / 2. The state cost q makes
    (1 + 0.3 tau) E + 1.5 dim tau solve the semi-discrete equation with h = 0.01 and N = 0.75, which the problem
    declares. Episodes start uniformly in [-pi, pi]^dim. The drift is not periodic, so no coordinate wraps.
    """
    return Problem(
        dynamics=lambda t, x, u: _drift(x) + u,
        running_cost=_running_cost,
        terminal_cost=_energy,
        controls=Box([-_LIMIT] * dim, [_LIMIT] * dim),
        domain=Box([-math.pi] * dim, [math.pi] * dim),
        horizon=_HORIZON,
        structure=Chain(interaction_range=2),  # q joins a site's two neighbours
        h=_H,
        N=_N,
    )

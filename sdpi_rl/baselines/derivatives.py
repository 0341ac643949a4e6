"""Derivatives of torch functions. Second ones are differences over a finite width, which gives a kink a curvature."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem

_VALUES_PER_CALL = 150_000  # keeps the temporaries of a user's function in the cache


def differentiate(
    function: Callable[..., Tensor], z: Tensor, width: Tensor, scale: Tensor, walls: Box, *extras: Tensor
) -> Tensor:
    """Central differences of `function(z, *extras) -> (P, k)` at z (P, n): (P, k, n), per unit of `scale`.

    Point p is shifted by `width[p] * scale`, but never through the walls.
    """
    size = z.shape[1]
    shifts = torch.stack([scale.diag(), -scale.diag()])[:, :, None]
    parts = []
    for rows in torch.arange(len(z), device=z.device).split(max(1, _VALUES_PER_CALL // (2 * size * size))):
        shifted = walls.project(z[rows] + width[rows, None] * shifts)
        repeated = (extra[rows].expand(2 * size, *extra[rows].shape).flatten(0, 1) for extra in extras)
        above, below = function(shifted.flatten(0, 2), *repeated).view(2, size, len(rows), -1)
        spans = (shifted[0] - shifted[1]).diagonal(dim1=0, dim2=2) / scale
        parts.append((above - below).permute(1, 2, 0) / spans[:, None])
    return torch.cat(parts).nan_to_num(0.0, 0.0, 0.0)


def gradient(function: Callable[..., Tensor], z: Tensor, *extras: Tensor) -> Tensor:
    """The gradient of each row of `function(z, *extras) -> (P,)` in its row of z, by autograd."""
    with torch.enable_grad():
        z = z.detach().requires_grad_()
        total = function(z, *extras).sum() + 0 * z[0, 0]
        return torch.autograd.grad(total, z)[0].nan_to_num(0.0, 0.0, 0.0)


def hessian(
    function: Callable[..., Tensor], z: Tensor, width: Tensor, scale: Tensor, walls: Box, *extras: Tensor
) -> Tensor:
    """Differences of the gradient, as in `differentiate`: (P, n, n)."""
    second = differentiate(lambda *at: gradient(function, *at) * scale, z, width, scale, walls, *extras)
    return (second + second.mT) / 2


def convexified(matrices: Tensor) -> Tensor:
    """Symmetric matrices (P, n, n) with their negative eigenvalues reflected."""
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    slack = 1e-9 * diagonal.abs().amax(1, keepdim=True).expand_as(diagonal) + 1e-150
    indefinite = torch.linalg.cholesky_ex(matrices + slack.diag_embed()).info > 0
    values, vectors = torch.linalg.eigh(matrices[indefinite].clamp(-1e100, 1e100))
    return matrices.index_put((indefinite,), (vectors * values.abs()[:, None]) @ vectors.mT)


def joint_walls(problem: Problem) -> tuple[Box, Box]:
    """Where the problem's functions may be called: in x, and in (x, u)."""
    walls = problem.state_limits or Box([-math.inf] * problem.dim, [math.inf] * problem.dim)
    free = problem.is_periodic
    walls = Box(walls.low.masked_fill(free, -math.inf), walls.high.masked_fill(free, math.inf))
    bounds = problem.controls.bounds
    return walls, Box(torch.cat([walls.low, bounds.low]), torch.cat([walls.high, bounds.high]))

"""Local models of the dynamics and the costs, in coordinates divided by their scales.

Differences are taken over a finite width. That smooths a kink, such as an L1 cost or a state limit, into a
curvature that Newton's method can use, and the optimiser narrows the width as it converges.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.problem import Box
from sdpi_rl.simulation.integrator import step
from sdpi_rl.trajectories.paths import Paths, Transcription, difference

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


def joint_walls(grid: Transcription) -> tuple[Box, Box]:
    """Where the problem's functions may be called: in x, and in (x, u)."""
    problem = grid.problem
    walls = problem.state_limits or Box([-math.inf] * problem.dim, [math.inf] * problem.dim)
    free = problem.is_periodic
    walls = Box(walls.low.masked_fill(free, -math.inf), walls.high.masked_fill(free, math.inf))
    bounds = problem.controls.bounds
    return walls, Box(torch.cat([walls.low, bounds.low]), torch.cat([walls.high, bounds.high]))


class Expansion:
    """The problem to second order about `paths`, in z = (x, u), with differences of `width` (B,)."""

    def __init__(self, grid: Transcription, paths: Paths, width: Tensor) -> None:
        problem, d = grid.problem, grid.problem.dim
        self._problem, self._shape = problem, paths.controls.shape[:2]
        times, x, u = paths.states.new_tensor(grid.times), paths.states, paths.controls
        t, self._dt = (column.repeat_interleave(len(width)) for column in (times[:-1], times.diff()))
        self._x_scale = x_scale = grid.x_scale.to(x)
        x_walls, walls = joint_walls(grid)
        self._stencil = width.repeat(grid.steps), torch.cat([x_scale, grid.u_scale.to(x)]), walls

        def stage(z: Tensor, t: Tensor, dt: Tensor) -> Tensor:
            moved, cost = step(problem, t, z[:, :d], z[:, d:], dt, grid.substeps)
            return torch.cat([moved / x_scale, cost[:, None]], 1)

        first = differentiate(stage, torch.cat([x[:-1], u], 2).flatten(0, 1), *self._stencil, t, self._dt)
        self.dynamics = first[:, :d].unflatten(0, self._shape)  # (n, B, d, d + m)
        self.slope = first[:, d].unflatten(0, self._shape)  # (n, B, d + m)

        # Curvature only sets the speed of convergence, so one point in the middle of each step is enough.
        self._middle = torch.cat([x[:-1] + difference(problem, x[1:], x[:-1]) / 2, u], 2).flatten(0, 1)
        self._t = t + self._dt / 2
        self._to_middle = torch.eye(first.shape[2]).to(x).repeat(len(first), 1, 1)
        self._to_middle[:, :d] = (self._to_middle[:, :d] + first[:, :d]) / 2
        self._cost_curvature = hessian(
            lambda z, t: problem.running_cost(t, z[:, :d], z[:, d:]), self._middle, *self._stencil, self._t
        )
        # Narrower, since a path often ends right on a kink of g, and a blurred kink would pull it off.
        self._end = end = x[-1], width / 15, x_scale, x_walls
        self.final_slope = differentiate(lambda x: problem.terminal_cost(x)[:, None], *end)[:, 0]
        self.final_curvature = hessian(problem.terminal_cost, *end)

    def _per_step(self, curvature: Tensor) -> Tensor:
        moved = self._to_middle.mT @ curvature @ self._to_middle
        return moved.mul_(self._dt[:, None, None]).unflatten(0, self._shape)

    def convex_curvature(self) -> Tensor:
        """The cost's curvature alone, made convex: (n, B, d + m, d + m)."""
        return self._per_step(convexified(self._cost_curvature))

    def convex_final_curvature(self) -> Tensor:
        """The terminal cost's, (B, d, d), with each row taken at the width where it is steepest.

        A kink at distance r then gives about 1 / r, which stops a step at the kink instead of far beyond it.
        """
        x, width, scale, walls = self._end
        widths = (width * 2 ** torch.arange(20).to(width)[:, None]).clamp(max=0.3)
        ladder = hessian(self._problem.terminal_cost, x.repeat(20, 1), widths.flatten(), scale, walls)
        ladder = ladder.unflatten(0, widths.shape)
        rows = ladder.take_along_dim(ladder.diagonal(dim1=2, dim2=3).argmax(0)[None, :, :, None], 0)[0]
        return convexified((rows + rows.mT) / 2)

    def full_curvature(self, costates: Tensor) -> Tensor:
        """The Hamiltonian's curvature, given the value's slope (n + 1, B, d) along the paths."""
        d = self._problem.dim

        def power(z: Tensor, t: Tensor, costate: Tensor) -> Tensor:
            return (self._problem.dynamics(t, z[:, :d], z[:, d:]) * costate).sum(1)

        costate = (costates[:-1] + costates[1:]).flatten(0, 1) / (2 * self._x_scale)
        bend = hessian(power, self._middle, *self._stencil, self._t, costate)
        return self._per_step(bend.add_(self._cost_curvature))

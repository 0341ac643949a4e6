"""The finite-horizon linear-quadratic regulator about the problem's best equilibrium."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.baselines.equilibrium import find_equilibrium
from sdpi_rl.baselines.linear import LinearFeedback, Windows
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import step, time_grid
from sdpi_rl.trajectories.derivatives import convexified, gradient, hessian, joint_walls
from sdpi_rl.trajectories.paths import Transcription

_MAX_GAINS = 50_000_000
_WIDTH = 1e-2  # of the differences that give the cost's curvature, so that a kink has one


def _is_autonomous(problem: Problem) -> bool:
    t, x, u = problem.probe(64, problem.domain, torch.Generator().manual_seed(0))
    return all(torch.equal(f(t, x, u), f(0 * t, x, u)) for f in (problem.dynamics, problem.running_cost))


def _quadratic(slope: Tensor, curvature: Tensor) -> Tensor:
    """The matrix of the same quadratic in (1, z)."""
    matrix = torch.nn.functional.pad(curvature, (1, 0, 1, 0))
    matrix[0, 1:] = matrix[1:, 0] = slope
    return matrix


def _stage(grid: Transcription, k: int, rest: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Step k about `rest` = (x, u): the map from scaled (1, dx, du) to (1, dx), and the cost's matrix."""
    problem, d = grid.problem, grid.problem.dim

    def advance(z: Tensor) -> tuple[Tensor, Tensor]:
        now, then = grid.times[k : k + 2]
        return step(problem, z.new_full((len(z),), now), z[:, :d], z[:, d:], then - now, grid.substeps)

    # Row i of a batch of copies yields row i of the Jacobian.
    jacobian = gradient(lambda z: advance(z)[0].diagonal(), rest.expand(d, -1)) * scale
    drift = advance(rest[None])[0][0] - rest[:d]
    linear = torch.nn.functional.pad(torch.cat([drift[:, None], jacobian], 1) / scale[:d, None], (0, 0, 1, 0))
    linear[0, 0] = 1.0
    stencil = rest[None], rest.new_full((1,), _WIDTH), scale, joint_walls(grid)[1]
    curvature = convexified(hessian(lambda z: advance(z)[1], *stencil))[0]
    return linear, _quadratic(gradient(lambda z: advance(z)[1], rest[None])[0] * scale, curvature)


def _design(problem: Problem, dt: float) -> tuple[Tensor, Tensor, Tensor]:
    """The resting state (d,), the resting control (m,), and gains (n, m, 1 + d) on (1, x - rest)."""
    grid, d, m = Transcription(problem, time_grid(problem.horizon, dt)), problem.dim, problem.controls.dim
    if grid.steps * m * d > _MAX_GAINS:
        remedy = "pass the original environment" if problem.structure else "declare a Chain or Ring"
        raise NotApplicable(f"its gains would hold {grid.steps * m * d:,} numbers; {remedy}")
    x, u = find_equilibrium(problem)
    rest, scale = torch.cat([x, u]), torch.cat([grid.x_scale, grid.u_scale])
    stencil = x[None], x.new_full((1,), _WIDTH), grid.x_scale, joint_walls(grid)[0]
    final = convexified(hessian(problem.terminal_cost, *stencil))[0]
    value = _quadratic(gradient(problem.terminal_cost, x[None])[0] * grid.x_scale, final)
    gains, autonomous = x.new_empty(grid.steps, m, 1 + d), _is_autonomous(problem)
    for k in reversed(range(grid.steps)):
        if k >= grid.steps - 2 or not autonomous:  # the last step may be shorter
            linear, cost = _stage(grid, k, rest, scale)
            # Where control is free of charge, a small price keeps the gains finite.
            price = 1e-3 * (cost.diagonal()[1:].mean() + final.diagonal().mean() / grid.steps) + 1e-100
            charged = cost.diagonal()[1 + d :]
            charged.copy_(charged.where(charged > 1e-3 * price, price))
        Q = cost + linear.T @ value @ linear
        gains[k] = -torch.linalg.solve_ex(Q[1 + d :, 1 + d :], Q[1 + d :, : 1 + d]).result
        value = Q[: 1 + d, : 1 + d] + Q[: 1 + d, 1 + d :] @ gains[k]
        value = (value + value.T) / 2
    gains[:, :, 1:] /= grid.x_scale
    return x, u, gains.nan_to_num(0.0, 0.0, 0.0) * grid.u_scale[:, None]


class LQR(LinearFeedback):
    """Linearise by autograd about the cheapest equilibrium, solve the Riccati equation, and clip.

    On a chain the gains are designed on a piece long enough for them to die out, and applied window by window.
    """

    name = "lqr"

    def __init__(self, problem: Problem, dt: float) -> None:
        for radius in (8, 16, 32, 64, 128):
            windows = Windows(problem, radius)
            state, control, gains = _design(windows.piece, dt)
            size = gains[:, :, 1:].abs().amax(0)
            if not windows.is_partial or size[windows.farthest].max() <= 1e-5 * size.max():
                break
        super().__init__(problem, dt, windows, state, control, gains)

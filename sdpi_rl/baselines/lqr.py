"""The linear-quadratic regulator about the problem's best equilibrium."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from sdpi_rl.baselines.derivatives import convexified, gradient, hessian, joint_walls
from sdpi_rl.baselines.linear import PENALTY, LinearFeedback, Windows, regulated
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import stable_substeps, step, time_grid
from sdpi_rl.trajectories.scales import control_scale, state_scale
from sdpi_rl.trajectories.steady_state.resting import find_equilibrium

_MAX_GAINS = 50_000_000
_WIDTH = 1e-2  # of the differences that give the cost's curvature, so that a kink has one
_TARGET_WIDTH = 0.5  # the same for a target's penalty, which is flat inside it
_FREE = 1e-3  # of the states' price: what a control pays that is free of charge, so that the gains are finite
_MOST_EPISODES = 50  # of an infinite horizon's Riccati equation
_STEADY = 1e-10  # it ends once its gains change this little


def _quadratic(slope: Tensor, curvature: Tensor) -> Tensor:
    """The matrix of the same quadratic in (1, z)."""
    matrix = torch.nn.functional.pad(curvature, (1, 0, 1, 0))
    matrix[0, 1:] = matrix[1:, 0] = slope
    return matrix


def _convex(problem: Problem, curvature: Tensor) -> Tensor:
    """Convex in the states and the controls. The parameters are not chosen, so their rows stay as they are."""
    chosen = torch.cat([torch.arange(problem.moving), torch.arange(problem.dim, len(curvature))])
    return curvature.index_put((chosen[:, None], chosen), convexified(curvature[None, chosen[:, None], chosen])[0])


def _stage(problem: Problem, now: float, then: float, rest: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """One step about `rest` = (x, u): the map from scaled (1, dx, du) to (1, dx), and the present cost's matrix."""
    d = problem.dim
    substeps = stable_substeps(problem, then - now)

    def advance(z: Tensor) -> tuple[Tensor, Tensor]:
        moved, cost = step(problem, z.new_full((len(z),), now), z[:, :d], z[:, d:], then - now, substeps)
        return moved, cost * math.exp(problem.discount * now)

    # Row i of a batch of copies yields row i of the Jacobian.
    jacobian = gradient(lambda z: advance(z)[0].diagonal(), rest.expand(d, -1)) * scale
    drift = advance(rest[None])[0][0] - rest[:d]
    linear = torch.nn.functional.pad(torch.cat([drift[:, None], jacobian], 1) / scale[:d, None], (0, 0, 1, 0))
    linear[0, 0] = 1.0
    stencil = rest[None], rest.new_full((1,), _WIDTH), scale, joint_walls(problem)[1]
    curvature = _convex(problem, hessian(lambda z: advance(z)[1], *stencil)[0])
    return linear, _quadratic(gradient(lambda z: advance(z)[1], rest[None])[0] * scale, curvature)


def _design(posed: Problem, dt: float) -> tuple[Tensor, Tensor, Tensor]:
    """The resting state (d,), the resting control (m,), and gains (n, m, 1 + d) on (1, x - rest)."""
    problem = regulated(posed)
    times = time_grid(posed.duration, dt)
    d = posed.dim
    m = posed.controls.dim
    steps = [(0.0, dt)] * (len(times) - 1) * _MOST_EPISODES if posed.is_endless else list(itertools.pairwise(times))
    if (count := 1 if posed.is_endless else len(steps)) * m * d > _MAX_GAINS:
        remedy = "pass the original environment" if problem.structure else "declare a Chain or Ring"
        raise NotApplicable(f"its gains would hold {count * m * d:,} numbers; {remedy}")
    (x, u) = find_equilibrium(problem)
    x_scale = state_scale(problem)
    u_scale = control_scale(problem)
    rest = torch.cat([x, u])
    scale = torch.cat([x_scale, u_scale])
    stencil = (
        x[None],
        x.new_full((1,), _WIDTH if posed.target is None else _TARGET_WIDTH),
        x_scale,
        joint_walls(problem)[0],
    )
    final = _convex(problem, hessian(problem.terminal_cost, *stencil)[0])
    value = _quadratic(gradient(problem.terminal_cost, x[None])[0] * x_scale, final)
    gains = x.new_zeros(count, m, 1 + d)
    autonomous = not posed.depends_on_time()
    for k, (now, then) in reversed(list(enumerate(steps))):
        if k >= len(steps) - 2 or not autonomous:  # the last step may be shorter
            linear, cost = _stage(posed, now, then, rest, scale)
            if posed.is_endless:
                # A target is priced all along. A positive start leads to the root that stabilises.
                cost[1 : 1 + d, 1 : 1 + d] += final / (PENALTY * len(times))
                value = torch.eye(1 + d).to(x) * (cost.abs().max() * len(times) + 1e-100)
            price = (
                _FREE
                * (
                    cost.diagonal()[1:].abs().mean()
                    + final.diagonal().abs().mean() / len(times) / (1 if posed.target is None else PENALTY)
                )
                + 1e-100
            )
            charged = cost.diagonal()[1 + d :]
            charged.copy_(charged.where(charged > _FREE * price, price))
        Q = cost + math.exp(-problem.discount * (then - now)) * linear.T @ value @ linear
        gain = -torch.linalg.solve_ex(Q[1 + d :, 1 + d :], Q[1 + d :, : 1 + d]).result
        if (
            posed.is_endless
            and k < len(steps) - len(times)
            and (gain - gains[0]).abs().max() <= _STEADY * gain.abs().max()
        ):
            break
        gains[k % count] = gain
        value = Q[: 1 + d, : 1 + d] + Q[: 1 + d, 1 + d :] @ gain
        value = (value + value.T) / 2
    gains[:, :, 1:] /= x_scale
    return x, u, gains.nan_to_num(0.0, 0.0, 0.0) * u_scale[:, None]


class LQR(LinearFeedback):
    """Linearise by autograd about the cheapest equilibrium, solve the Riccati equation, and clip.

    Parameters are fed forward, by linearising about the middle of their box. The equilibrium keeps the constraints and
    a target is a terminal cost, but linear feedback cannot promise either.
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

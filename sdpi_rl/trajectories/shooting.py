"""Projected L-BFGS through the rollout, for problems too large for a Riccati equation."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.trajectories.derivatives import gradient
from sdpi_rl.trajectories.paths import Paths, Transcription, join

_MEMORY = 6
_VALUES = 1_200_000  # in one array of states; larger batches are split


def _slope(grid: Transcription, paths: Paths) -> Tensor:
    """dJ/du (n, B, m) by the discrete adjoint, which holds one step's graph at a time."""
    costate, slope = gradient(grid.problem.terminal_cost, paths.states[-1]), torch.empty_like(paths.controls)
    for k in reversed(range(grid.steps)):
        x, u = (z[k].detach().requires_grad_() for z in (paths.states, paths.controls))
        with torch.enable_grad():
            moved, cost = grid.advance(k, x, u)
            total = cost.sum() + (moved * costate).sum()
            costate, slope[k] = torch.autograd.grad(total, (x, u), materialize_grads=True)
    return slope.nan_to_num(0.0, 0.0, 0.0)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((0, 2), keepdim=True)


def _direction(slope: Tensor, history: list[tuple[Tensor, Tensor, Tensor]], rate: Tensor) -> Tensor:
    """The two-loop recursion, with a separate inverse Hessian for each trajectory."""
    weights = []
    for moved, bent, inverse in reversed(history):
        weights.append(inverse * _dot(moved, slope))
        slope = slope - weights[-1] * bent
    slope = rate * slope
    for (moved, bent, inverse), weight in zip(history, reversed(weights)):
        slope = slope + (weight - inverse * _dot(bent, slope)) * moved
    return -slope


def _descend(grid: Transcription, paths: Paths, iterations: int, tolerance: float) -> Paths:
    scale, controls = grid.u_scale.to(paths.costs), grid.problem.controls
    slope = _slope(grid, paths) * scale
    rate = 0.3 / slope.abs().amax((0, 2), keepdim=True).clamp(min=1e-100)
    length, idle = torch.ones_like(rate), torch.zeros_like(paths.costs)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in range(iterations):
        # Controls that a gradient step would take to a limit just take that step.
        plain = controls.project(paths.controls - rate * slope * scale)
        free = ~controls.saturated(plain)
        newton = _direction(slope * free, history, rate) * scale
        plan = paths.controls + length * newton.where(free, plain - paths.controls)
        trial = grid.simulate(paths.states[0], lambda k, x, plan=plan: plan[k])  # type: ignore[misc]
        better = trial.costs < paths.costs
        small = ~((paths.costs - trial.costs) > tolerance * paths.costs.abs())
        idle = (idle + torch.where(better | (trial.costs == paths.costs), 4, 1)) * small
        moved = (trial.controls - paths.controls) / scale * better[:, None]
        paths[better] = trial[better]
        if (idle >= 8).all():
            break
        length = torch.where(better[:, None], (3 * length).clamp(max=1), length / 4)
        if better.any():
            previous, slope = slope, _slope(grid, paths) * scale
            bent = (slope - previous) * (moved != 0)
            curvature = _dot(moved, bent)
            convex = curvature > 1e-10 * (_dot(moved, moved) * _dot(bent, bent)).sqrt()
            history = [*history[1 - _MEMORY :], (moved, bent, (1 / curvature).where(convex, 0.0))]
            rate = (curvature / _dot(bent, bent)).where(convex, rate * (1 + better[:, None]))
    return paths


def improve(grid: Transcription, paths: Paths, iterations: int, tolerance: float) -> Paths:
    """Lower each path's cost until a step gains less than `tolerance` of it. No cost ever rises."""
    paths = join(paths)
    finite = paths.costs.isfinite().nonzero()[:, 0]
    for rows in finite.split(max(1, _VALUES // paths.states[:, 0].numel())) if len(finite) else ():
        paths[rows] = _descend(grid, paths[rows], iterations, tolerance)
    return paths

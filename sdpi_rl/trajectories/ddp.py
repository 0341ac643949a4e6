"""Differential dynamic programming. Its forward passes run under feedback, so instability does no harm."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.trajectories.derivatives import Expansion
from sdpi_rl.trajectories.paths import Paths, Transcription, difference, join
from sdpi_rl.trajectories.riccati import Sweep, sweep

_LENGTHS = (1.0, 0.5, 0.2, 0.05)  # of the trial steps, for each of the two models
_WIDEST, _NARROWEST = 3e-2, 1e-6
_MODEL_VALUES = 6_000_000  # in one array of curvatures; larger batches are split


def _convex_sweep(grid: Transcription, model: Expansion, paths: Paths, damping: Tensor) -> Sweep:
    curvatures = model.convex_curvature(), model.convex_final_curvature()
    return sweep(model, *curvatures, grid.problem.controls, paths.controls, damping)


def local_feedback(grid: Transcription, paths: Paths, damping: float = 1e-3) -> Sweep:
    """Gains that hold a neighbouring trajectory to `paths`, and the value model about them."""
    model = Expansion(grid, paths, torch.full_like(paths.costs, _WIDEST))
    sizes = paths.costs.abs().nan_to_num(posinf=0.0)
    result = _convex_sweep(grid, model, paths, damping * (sizes + 0.01 * sizes.mean() + 1e-100) / grid.steps)
    result.gain.nan_to_num_(0.0, 0.0, 0.0)
    return result


def _trials(grid: Transcription, paths: Paths, width: Tensor, damping: Tensor) -> Paths:
    """Steps of each length along the convex model (safe) and along Newton's (fast near the optimum)."""
    problem, model = grid.problem, Expansion(grid, paths, width)
    safe = _convex_sweep(grid, model, paths, damping)
    curvatures = model.full_curvature(safe.slope), model.final_curvature
    fast = sweep(model, *curvatures, problem.controls, paths.controls, damping)
    x_scale, u_scale = grid.x_scale.to(width), grid.u_scale.to(width)
    # (n, model, B, length, m), so that each gain multiplies all its lengths at once
    shifts = torch.stack([safe.shift, fast.shift], 1)[:, :, :, None] * width.new_tensor(_LENGTHS)[:, None]
    planned = paths.controls[:, None, :, None] + shifts * u_scale
    gains = (torch.stack([safe.gain, fast.gain], 1) * u_scale[:, None] / x_scale).mT

    def law(k: int, x: Tensor) -> Tensor:
        gap = difference(problem, x.view(2, len(_LENGTHS), len(width), -1), paths.states[k])
        return (planned[k] + gap.transpose(1, 2) @ gains[k]).transpose(1, 2).flatten(0, 2)

    return grid.simulate(paths.states[0].repeat(2 * len(_LENGTHS), 1), law)


def improve(grid: Transcription, paths: Paths, iterations: int, tolerance: float, rivals: int | None = None) -> Paths:
    """Lower each path's cost until a step gains less than `tolerance` of it. No cost ever rises.

    With `rivals`, blocks of that many rows share their initial states, and hopeless rows stop early.
    """
    paths = join(paths)
    active = paths.costs.isfinite()
    width, damping = torch.full_like(paths.costs, _WIDEST), torch.full_like(paths.costs, 1e-2)
    idle, pace = torch.zeros_like(width), torch.zeros_like(width)
    batch = max(1, _MODEL_VALUES // (grid.steps * (grid.problem.dim + grid.problem.controls.dim) ** 2))
    for iteration in range(iterations):
        if not active.any():
            break
        # A cost may reach zero, so sizes are never taken as less than a share of the typical one.
        floor = 1e-3 * paths.costs[paths.costs.isfinite()].abs().median() + 1e-100
        for rows in active.nonzero()[:, 0].split(batch):
            old = paths[rows]
            size = old.costs.abs() + floor
            trials = _trials(grid, old, width[rows], damping[rows] * size / grid.steps)
            best = trials.best_rows(len(rows))
            new, length = trials[best], best // len(rows) % len(_LENGTHS)
            gained = (old.costs - new.costs).clamp(min=0)
            better = gained > 0
            paths[rows[better]] = new[better]

            factor = width.new_tensor([0.1, 0.7, 2.0, 5.0])[length].where(better, 10.0)
            damping[rows] = (damping[rows] * factor).clamp(1e-9, 1e9)
            moved = ((new.controls - old.controls) / grid.u_scale.to(width)).square().mean((0, 2)).sqrt()
            wanted = (moved * better).clamp(width[rows] / 4, width[rows] * 2)
            width[rows] = wanted.clamp(_NARROWEST, _WIDEST)
            idle[rows] = (idle[rows] + torch.where(better & (length == 0), 3, 1)) * (gained < tolerance * size)
            pace[rows] = torch.maximum(gained, 0.7 * pace[rows])
        active &= idle < 6
        if rivals and iteration >= 5:
            leader = paths.costs.view(-1, rivals).amin(0).repeat(len(active) // rivals)
            active &= paths.costs - pace * min(30, iterations - iteration) <= leader
    return paths

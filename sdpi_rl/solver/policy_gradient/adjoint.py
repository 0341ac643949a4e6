"""How a rollout's cost, last state and constraints change when the policy's output is nudged at any one step."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.simulation.integrator import final_cost, stable_substeps, step
from sdpi_rl.simulation.methods import discounted

_SHIFT = 1e-7  # of a coordinate's size


class Outcome(NamedTuple):
    """What a rollout's constraints came to. Columns that the problem lacks are left out."""

    last: Tensor  # (B,): the step in which the episode stopped, or came nearest to doing so
    path: Tensor  # (n, B, 2 k): the constraints at both ends of each step; -inf after the last
    end: Tensor  # (B, l): the target's conditions
    entered: Tensor  # (B,): the condition whose crossing stopped the episode, or -1


def _path(problem: Problem, t: Tensor, dt: Tensor, x: Tensor, moved: Tensor, u: Tensor) -> Tensor:
    if problem.constraints is None:
        return x[:, :0]
    return torch.cat([problem.constraints(t, x, u), problem.constraints(t + dt, moved, u)], 1)


def _points(run: Rollout) -> tuple[Tensor, Tensor, Tensor]:
    count = len(run.costs)
    return (
        run.times[:-1].repeat_interleave(count),
        run.times.diff().repeat_interleave(count),
        run.states[:-1].flatten(0, 1),
    )


def outcome(problem: Problem, run: Rollout) -> Outcome:
    """The outcome of `run`."""
    (steps, count), rows = run.controls.shape[:2], torch.arange(len(run.costs), device=run.costs.device)
    last, end, entered = torch.full_like(rows, steps - 1), run.states[-1, :, :0], torch.full_like(rows, -1)
    if problem.target is not None:
        end = problem.target(run.states[-1])
    if problem.target is not None and problem.stop_at_target:
        along = problem.target(run.states[1:].flatten(0, 1)).view(steps, count, -1)
        reached, stopped = end.amax(1) <= 0, (run.times[1:, None] < run.ends).sum(0).clamp(max=steps - 1)
        last = stopped.where(reached, along.amax(2).argmin(0))
        end, entered = along[last, rows], end.argmax(1).where(reached, -1)
        end = end.where(torch.arange(end.shape[1], device=end.device) != entered[:, None], -torch.inf)
    path = _path(problem, *_points(run), run.states[1:].flatten(0, 1), run.controls.flatten(0, 1)).view(
        steps, count, -1
    )
    is_over = torch.arange(steps, device=last.device)[:, None] > last
    return Outcome(last, path.masked_fill(is_over[:, :, None], -torch.inf), end, entered)


def _derivative(function: Callable[[Tensor], Tensor], z: Tensor, shifts: Tensor) -> Tensor:
    """(N, outputs, len(shifts)), by forward differences in the first coordinates of z (N, .)."""
    middle, axes = function(z), torch.eye(len(shifts), z.shape[1], dtype=z.dtype, device=z.device)
    return torch.stack([(function(z + h * axis) - middle) / h for h, axis in zip(shifts, axes)], 2).nan_to_num(
        0.0, 0.0, 0.0
    )


def sensitivities(policy: FittedPolicy, run: Rollout, found: Outcome, on_path: Tensor) -> Tensor:
    """Derivatives (B, C, n, m) in the policy's output at each step.

    The C quantities are the cost, the moving coordinates of the last state, the target's conditions, and for each
    constraint its values in `found.path` summed with the weights `on_path`.
    """
    problem, (steps, count, m) = policy.problem, run.controls.shape
    (t, dt, x), d, rows = _points(run), problem.moving, torch.arange(count, device=run.costs.device)
    size = x.std(0)[:d] + 1e-3 * x.abs().mean(0)[:d]
    shifts, substeps = _SHIFT * size.where(size > 0, 1.0), stable_substeps(problem, float(dt[0]))

    def one_step(z: Tensor) -> Tensor:
        nudge, x = z.tensor_split([m], 1)
        u = policy.control(policy.output(policy.features(t, x)) + nudge)
        moved, cost = step(problem, t, x, u, dt, substeps)
        path = (_path(problem, t, dt, x, moved, u) * on_path.flatten(0, 1)).unflatten(1, (2, -1)).sum(1)
        return torch.cat([moved[:, :d], cost[:, None], path], 1)

    def finish(x: Tensor) -> Tensor:
        now, cost = run.times[found.last + 1].minimum(run.ends), 0 * run.ends
        if problem.target is not None and problem.stop_at_target:
            # The episode stops where it crosses into the target, a little sooner or later.
            u, column = run.controls[found.last, rows], found.entered.clamp(min=0)[:, None]
            drift, instant = problem.dynamics(now, x, u), 1e-3 * float(dt[0])
            here, soon = (problem.target(z).gather(1, column)[:, 0] for z in (x, x + instant * drift))
            delay = (instant * here / (here - soon)).where((found.entered >= 0) & (here > soon), 0.0)
            x, now, cost = (
                x + delay[:, None] * drift,
                now + delay,
                delay * discounted(problem, now, problem.running_cost(now, x, u)),
            )
        end = x[:, :0] if problem.target is None else problem.target(x)
        return torch.cat([(cost + final_cost(problem, now, x))[:, None], x[:, :d], end], 1)

    joint = torch.cat([torch.zeros_like(run.controls.flatten(0, 1)), x], 1)
    local = _derivative(one_step, joint, torch.cat([shifts.new_full((m,), _SHIFT), shifts])).unflatten(
        0, (steps, count)
    )
    final = _derivative(finish, run.states[found.last + 1, rows], shifts)
    final = torch.cat([final, final.new_zeros(count, local.shape[2] - d - 1, d)], 1)
    direct = local.new_zeros(steps, count, final.shape[1], m + d)
    direct[:, :, 0], direct[:, :, 1 + d + found.end.shape[1] :] = local[:, :, d], local[:, :, d + 1 :]
    direct *= (torch.arange(steps, device=rows.device)[:, None] <= found.last)[:, :, None, None]
    costate, result = torch.zeros_like(final), []
    for k in reversed(range(steps)):
        costate = final.where((found.last == k)[:, None, None], costate)
        on_output, costate = torch.baddbmm(direct[k], costate, local[k, :, :d]).tensor_split([m], 2)
        result.append(on_output)
    return torch.stack(result[::-1], 2)

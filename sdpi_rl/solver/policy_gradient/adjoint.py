"""How the outcomes of rollouts change when the policy's output is nudged at any one step, with its feedback acting on.

Each step is differentiated by differences, all steps in one batch. The adjoint recursion then chains them backwards.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.simulation.integrator import stable_substeps, step
from sdpi_rl.solver.policy_gradient.episodes import Episodes
from sdpi_rl.solver.policy_gradient.outcomes import Margins, Outcomes, arrival, ending

_SHIFT = 1e-7  # of a coordinate's size


def _derivative(function: Callable[[Tensor], Tensor], z: Tensor, shifts: Tensor) -> Tensor:
    """(N, outputs, len(shifts)), by forward differences in the first coordinates of z (N, .)."""
    middle = function(z)
    moves = shifts[:, None] * torch.eye(len(shifts), z.shape[1]).to(z)
    differences = torch.stack([function(z + move) - middle for move in moves], 2)
    return (differences / shifts).nan_to_num(0.0, 0.0, 0.0)


def sensitivities(policy: FittedPolicy, episodes: Episodes, outcomes: Outcomes, margins: Margins) -> Tensor:
    """Derivatives (B, C, steps, n) in the policy's outputs: of the cost, the last moving states and the slacks."""
    problem = policy.problem
    run = outcomes.run
    peaks = outcomes.peaks
    steps, count = outcomes.spans.shape
    d = problem.moving
    n = policy.last.shape[1]
    t = run.times[:steps].repeat_interleave(count)
    x = run.states[:steps].flatten(0, 1)
    seen = run.estimates[:steps].flatten(0, 1)
    size = x.std(0)[:d] + 1e-3 * x.abs().mean(0)[:d]
    shifts = _SHIFT * size.where(size > 0, 1.0)
    substeps = stable_substeps(problem, float(run.times[1]))

    # Everything in a step is a function of the output and the state. `feedback` then lets the output follow the state.
    output = policy.output(policy.features(t, seen))
    gains = _derivative(lambda x: policy.output(policy.features(t, x)), seen, shifts)
    points = torch.cat([output, x], 1)

    def closed_loop(function: Callable[[Tensor], Tensor], index: Tensor | slice) -> Tensor:
        local = _derivative(function, points[index], torch.cat([shifts.new_full((n,), _SHIFT), shifts]))
        local[:, :, n:] += local[:, :, :n] @ gains[index]
        return local

    def held(t: Tensor, point: Tensor, span: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        u = episodes.acting(t, point[:, n:], policy.control(point[:, :n]))
        return u, *step(problem, t, point[:, n:], u, span, substeps)

    def one_step(point: Tensor) -> Tensor:
        _, moved, cost = held(t, point, outcomes.spans.flatten())
        return torch.cat([cost[:, None], moved[:, :d]], 1)

    rows = torch.arange(count, device=x.device)[:, None]
    at_peaks = (peaks.steps * count + rows).flatten()

    def slack_at_peak(point: Tensor) -> Tensor:
        assert problem.constraints is not None
        u, moved, _ = held(t[at_peaks], point, peaks.spans.flatten())
        heights = problem.constraints(t[at_peaks] + peaks.spans.flatten(), moved, u) / margins.path
        return -heights.gather(1, peaks.columns.flatten()[:, None])

    end, last_x, last_u = ending(run, outcomes.spans, outcomes.last)

    def finish(x: Tensor) -> Tensor:
        cost, excess = arrival(problem, end, x, last_u, outcomes.entry, run.times[1])
        return torch.cat([cost[:, None], x[:, :d], -excess / margins.target], 1)

    local = closed_loop(one_step, slice(None)).unflatten(0, (steps, count))
    final = _derivative(finish, last_x, shifts)
    on_path = final.shape[1] + torch.arange(peaks.steps.shape[1], device=x.device)
    direct = local.new_zeros(steps, count, final.shape[1] + len(on_path), n + d)
    direct[:, :, 0] = local[:, :, 0]
    if len(on_path):
        direct[peaks.steps, rows, on_path] = closed_loop(slack_at_peak, at_peaks).view(count, len(on_path), -1)

    costate = torch.cat([final, final.new_zeros(count, len(on_path), d)], 1)
    for k in reversed(range(steps)):
        costate = direct[k].baddbmm_(costate, local[k, :, 1:])[:, :, n:]
    return direct[..., :n].permute(1, 2, 0, 3)

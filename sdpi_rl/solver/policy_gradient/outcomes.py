"""What rollouts came to, as smooth functions of their paths: a cost, and the slack left to each constraint."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool1d

from sdpi_rl.policies.fitted import FittedPolicy, embedded
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.simulation.integrator import final_cost, stable_substeps, step
from sdpi_rl.simulation.methods import discounted

_PEAKS = 12  # stretches of a rollout, and how many of the constraints' peaks in them are kept
_ARRIVING = 0.05  # the last share of a policy's clock


class Margins(NamedTuple):
    """The units of slack."""

    path: Tensor  # (k,), infinite for a constraint that something else keeps
    target: Tensor  # (l,)


class Peaks(NamedTuple):
    """Where B rollouts came nearest to their constraints, J times each."""

    steps: Tensor  # (B, J)
    spans: Tensor  # (B, J): how long after the step began
    columns: Tensor  # (B, J): which constraint


@dataclass(frozen=True)
class Outcomes:
    """B rollouts. One that misses a target at which it would have stopped is cut off where it came nearest."""

    run: Rollout
    spans: Tensor  # (n, B): how long each step lasted; zero after the end
    last: Tensor  # (B,): the last step that lasted at all
    entry: Tensor  # (B, l) booleans: the target's condition, if any, whose crossing ends the episode
    peaks: Peaks
    costs: Tensor  # (B,)
    slacks: Tensor  # (B, l + J), in margins: to the target's conditions and at the peaks. Infinite where there is none.

    @staticmethod
    def of(policy: FittedPolicy, run: Rollout, margins: Margins) -> Outcomes:
        problem = policy.problem
        ends = _ends(policy, run, margins)
        spans = (ends - run.times[:-1, None]).minimum(run.times.diff()[:, None]).clamp(min=0)
        last = ((spans > 0).sum(0) - 1).clamp(min=0)
        spans = spans[: int(last.max()) + 1]
        t, x, u = ending(run, spans, last)
        entry = _entry(problem, t, x, u, run.times[1])
        cost, excess = arrival(problem, t, x, u, entry, run.times[1])
        peaks, heights = _peaks(problem, run, spans, margins)
        costs = (run.step_costs[: len(spans)] * (spans > 0)).sum(0) + cost
        slacks = -torch.cat([(excess / margins.target).where(~entry, -torch.inf), heights], 1)
        return Outcomes(run, spans, last, entry, peaks, costs.where(~run.diverged, torch.inf), slacks)


def ending(run: Rollout, spans: Tensor, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The time (B,), state (B, d) and control (B, m) at the end of the step `last`."""
    rows = torch.arange(len(last), device=last.device)
    return spans.sum(0), run.states[last + 1, rows], run.controls[last, rows]


def _ends(policy: FittedPolicy, run: Rollout, margins: Margins) -> Tensor:
    """When each episode ended, or came nearest to the target on its first pass. What follows a miss is chaotic."""
    problem = policy.problem
    missed = (run.failed & (run.ends > run.times[-2])).nonzero()[:, 0]
    if problem.target is None or not problem.stop_at_target or not len(missed):
        return run.ends
    times = run.times[1:]
    x = run.states[1:, missed].flatten(0, 1)
    distances = (problem.target(x) / margins.target).amax(1).view(len(times), -1)
    position = policy.position(times.repeat_interleave(len(missed)), embedded(problem, x)).view_as(distances)
    arriving = times[:, None].where(position > (1 - _ARRIVING) * (len(policy.center) - 1), torch.inf).amin(0)
    has_passed = ((times[:, None] > arriving) & (distances > distances.roll(1, 0))).cumsum(0) > 0
    nearest = times[distances.where(~has_passed, torch.inf).argmin(0)]
    return run.ends.index_copy(0, missed, nearest.minimum(run.ends[missed]))


def _delays(problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
    """How long until each of the target's conditions comes to hold, (B, l). NaN for one that is not falling."""
    assert problem.target is not None
    instant = 1e-3 * dt
    excess = problem.target(x)
    fall = excess - problem.target(x + instant * problem.dynamics(t, x, u))
    return instant * excess / fall.where(fall > 0, torch.nan)


def _entry(problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
    if problem.target is None:
        return x[:, :0] > 0
    delays = _delays(problem, t, x, u, dt)
    is_near = (delays.abs() < dt) & problem.stop_at_target
    latest = delays.where(is_near, -torch.inf).argmax(1, keepdim=True)
    return is_near & torch.zeros_like(is_near).scatter(1, latest, True)


def arrival(problem: Problem, t: Tensor, x: Tensor, u: Tensor, entry: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """From (t, x, u) to the crossing of `entry`: the cost to come (B,), and the target's conditions (B, l)."""
    if problem.target is None:
        return final_cost(problem, t, x), x[:, :0]
    delay = _delays(problem, t, x, u, dt).where(entry, 0.0).sum(1)
    running = delay * discounted(problem, t, problem.running_cost(t, x, u))
    x = x + delay[:, None] * problem.dynamics(t, x, u)
    return running + final_cost(problem, t + delay, x), problem.target(x)


def _peaks(problem: Problem, run: Rollout, spans: Tensor, margins: Margins) -> tuple[Peaks, Tensor]:
    """The highest peaks, and their heights (B, J). Within a step, each constraint is taken to be a parabola."""
    steps, count = spans.shape
    if problem.constraints is None:
        none = spans.T[:, :0]
        return Peaks(none.long(), none, none.long()), none
    t = run.times[:steps].repeat_interleave(count)
    x = run.states[:steps].flatten(0, 1)
    u = run.controls[:steps].flatten(0, 1)
    span = spans.flatten()
    halfway, _ = step(problem, t, x, u, span / 2, stable_substeps(problem, float(run.times[1]) / 2))
    shares, heights = _highest(
        problem.constraints(t, x, u),
        problem.constraints(t + span / 2, halfway, u),
        problem.constraints(t + span, run.states[1 : steps + 1].flatten(0, 1), u),
    )
    heights = (heights / margins.path).nan_to_num(0.0).where((span > 0)[:, None] & margins.path.isfinite(), -torch.inf)
    heights = heights.unflatten(0, (steps, count)).permute(1, 2, 0)
    heights, places = adaptive_max_pool1d(heights, _PEAKS, return_indices=True)
    heights, chosen = heights.flatten(1).topk(_PEAKS, 1)
    peak_steps = places.flatten(1).gather(1, chosen)
    columns = chosen // _PEAKS
    rows = torch.arange(count, device=x.device)[:, None]
    peak_spans = (shares * span[:, None]).unflatten(0, (steps, count))[peak_steps, rows, columns]
    return Peaks(peak_steps, peak_spans, columns), heights


def _highest(first: Tensor, middle: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Where in (0, 1) the parabola through these values has its peak, or else 1, and its value there."""
    bend = 2 * (first + last) - 4 * middle
    slope = last - first - bend
    vertex = -slope / (2 * bend)
    share = vertex.where((bend < 0) & (vertex > 0) & (vertex < 1), 1.0)
    return share, first + share * (slope + share * bend)

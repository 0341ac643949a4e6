"""Policy evaluation for any given policy: its linear equation on the stencil, anchored to what rollouts cost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.randomness import choose, normal, uniform
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.simulation.closed_loop import Policy, Rollout, follow
from sdpi_rl.simulation.integrator import final_cost, stable_substeps
from sdpi_rl.simulation.tolerances import tolerance
from sdpi_rl.solver.evaluation import schedule
from sdpi_rl.solver.evaluation.fits import PolicyFit, anchor_fit
from sdpi_rl.solver.evaluation.stages import Stage, new_model
from sdpi_rl.solver.evaluation.units import first_frame, first_region
from sdpi_rl.solver.least_squares.optimisers import choose_optimiser
from sdpi_rl.solver.policy_iteration.realised_costs import Visits
from sdpi_rl.solver.policy_iteration.training import MEMORY
from sdpi_rl.solver.policy_iteration.training_region import Asked, asked_envelope
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solution import Solution

_RESTARTS = 512  # more rollouts: from fresh starts, and from beside the policy's own paths
_KICK, _LEAST_KICK = 0.5, 0.02  # of the states' spread at that time, and of their whole range
_ENDING = 0.1  # of an endless run. Its mean cost stands for the rest, since a policy that switches never comes to rest.
_MOST_VISITS = 40_000
_MARGIN = 0.05  # of the region, beyond the visited states
_ANCHOR, _FLATTER = 2.5, 0.4  # milder weights than a stage's, since the cost from costly starts must be predicted too
_JITTER = 0.2  # of the way to another visit: the greedy policy needs V's slope across the paths
_OUTLIER = 3.0  # times the mean residual. A policy's switches and errors leave creases that no smooth V has.
_MOST_BATCH = 1024  # the paths fill a thin tube, which takes fewer points than a stage's whole region
_GAIN = 3.0  # times the value's scale. A large gain lets the output layer move freely, which a first fit needs.


def kicked(problem: Problem, run: Rollout, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Times (count,) on the grid of `run`, and states (count, d) beside its paths then, with new parameters."""
    states, row = run.states[:, ~run.diverged], choose(int((~run.diverged).sum()), count, generator)
    lasting = (run.times[:, None] < run.ends[~run.diverged]).sum(0).clamp(min=1)
    k = (lasting[row] * uniform((count,), generator) ** 2).long()
    offsets = problem.difference(states, states[:, :1])
    whole = problem.difference(states, states[:1, :1]).flatten(0, 1)
    spread = _KICK * offsets.std(1, correction=0)[k] + _LEAST_KICK * (whole.amax(0) - whole.amin(0))
    x = states[k, row] + uniform((count, 1), generator) * spread * normal((count, problem.dim), generator)
    x[:, problem.moving :] = states[k, row, problem.moving :]
    x[::2, problem.moving :] = problem.sample_starts(len(x[::2]), generator)[:, problem.moving :]
    return run.times[k] * (not problem.is_endless), problem.admit(x)


def costs_to_go(problem: Problem, run: Rollout) -> Tensor:
    """The realised cost from each step on, (n, B), in present terms."""
    times = run.times.view(len(run.times), -1)
    rest = final_cost(problem, run.ends, run.states[-1])
    if problem.is_endless and problem.discount and not problem.stop_at_target:  # it goes on as it ended
        last = max(1, round(_ENDING * len(run.step_costs)))
        rest = run.step_costs[-last:].sum(0) / (problem.discount * (times[-1] - times[-1 - last])).expm1()
    return (run.step_costs.flip(0).cumsum(0).flip(0) + rest) * (problem.discount * times[:-1]).exp()


def visits_of(problem: Problem, policy: Policy, run: Rollout, generator: torch.Generator) -> Visits:
    """Points of `run`, which `policy` made, and of more rollouts from beside it. Some of `run` must not diverge."""
    t, x = kicked(problem, run, _RESTARTS, generator)
    if len(run.costs) > 1:
        t[::2], x[::2] = 0.0, problem.sample_starts(len(x[::2]), generator)
    substeps = stable_substeps(problem, float(run.times[1]))
    beside = follow(problem, lambda k, t, x: policy(t, x), x, run.times[:, None].maximum(t), substeps)
    parts, costliest = [], costs_to_go(problem, run)[:, ~run.diverged]
    low, high = costliest.min(), costliest.max()
    for each in (run, beside):
        times, to_go = each.times.view(len(each.times), -1).expand(-1, len(each.costs)), costs_to_go(problem, each)
        # Past a missed target, or on a path that ran away, the cost says nothing about the states nearby.
        sound = ~each.diverged & (to_go.amax(0) <= high + 2 * (high - low) + 0.2 * high.abs())
        if problem.stop_at_target and (reached := sound & (each.violations <= tolerance(problem))).any():
            sound = reached
        kept = sound & (times.diff(dim=0) > 0) & (times[:-1] <= each.ends)
        # By time, by distance and by cost alike, since most of the time is spent at rest. Users ask most about starts.
        moves = problem.difference(each.states[1:], each.states[:-1]).abs()
        distance = (moves / moves[kept].mean(0).clamp(min=1e-300)).norm(dim=2)
        cost, is_first = each.step_costs - each.step_costs[kept].quantile(0.01), times[:-1] == times[0]
        measures = torch.stack([torch.ones_like(cost), distance, cost.abs(), is_first.double()])[:, kept]
        chances = (measures / measures.sum(1, keepdim=True).clamp(min=1e-300)).sum(0) * len(each.costs)
        parts.append((problem.duration - times[:-1][kept], each.states[:-1][kept], to_go[kept], chances))
    tau, x, to_go, chances = (torch.cat(part) for part in zip(*parts))
    drawn = torch.multinomial(chances, _MOST_VISITS, True, generator=generator)
    floor = float(to_go.min())
    scale = float(to_go[drawn].mean()) - floor or abs(floor) or 1.0
    return Visits(tau[drawn], x[drawn], to_go[drawn], x, problem.duration, 0.0, floor, scale, 1.0, 0.0, 0.0)


def _region(problem: Problem, x: Tensor) -> Box:
    low, high = x.amin(0).cpu().minimum(problem.domain.low), x.amax(0).cpu().maximum(problem.domain.high)
    margin = _MARGIN * (high - low) * (torch.arange(problem.dim) < problem.moving)
    return problem.confine(low - margin, high + margin)


@dataclass(frozen=True)
class Evaluator:
    """Fits the model of `stage` to the value of a policy. `model_error` (d,) is that of learned dynamics."""

    stage: Stage
    settings: Settings
    model_error: Tensor | None
    generator: torch.Generator

    def first(self, problem: Problem, visits: Visits | None = None) -> Solution:
        """An untrained model, for the states and in the units that `visits` show, or else about the domain."""
        problem, generator = problem.strict(), self.generator
        region = first_region(problem, generator) if visits is None else _region(problem, visits.extent)
        frame = first_frame(problem, region, generator, per_site=False)
        if visits is not None:
            learned = visits.cost_to_go - problem.terminal_cost(visits.x) - frame.offset * visits.tau
            frame = replace(frame, gain=max(float(learned.square().mean().sqrt()), _GAIN * visits.scale))
        error = 0.0 if self.model_error is None else self.model_error
        needed, N = Asked(None, asked_envelope(problem, problem, self.settings), error).envelope(
            problem, region, generator
        )
        equation = Equation(
            problem, torch.full_like(N, schedule.final_shift(region, N, frame.time_scale)), N, bool((needed > N).any())
        )
        model = new_model(self.stage, problem, frame, self.settings, generator)
        return Solution(equation, model, region, choose_minimiser(problem, region))

    def steps(
        self, solution: Solution, policy: Policy, visits: Visits, pace: schedule.Pace
    ) -> Iterator[tuple[Solution, Tensor]]:
        """Steps towards the value of `policy`. Yields each iterate, with the residual (B,) that it started from."""
        optimiser = choose_optimiser(solution.model, self.settings.optimizer, self.settings.learning_rate, MEMORY)
        duration, generator = solution.problem.duration, self.generator
        while pace.progress < 1:
            index = choose(len(visits.x), min(self.stage.batch, _MOST_BATCH), generator)
            jitter = _JITTER * uniform((len(index), 1), generator) * (visits.x[index] - visits.x[index.roll(1)])
            tau, x = visits.tau[index], solution.region.project(visits.x[index] + jitter)
            fit = PolicyFit(solution, tau, x, lambda _, tau, x, gradient: policy(duration - tau, x), "policy")
            fit.weigh_by_value(visits)
            anchors = anchor_fit(fit, visits, generator, _ANCHOR, _FLATTER)
            fit.weights = fit.weights**_FLATTER
            fit.soften_outliers(_OUTLIER * fit.errors.mean())
            theta = optimiser.step(solution.model.theta, [fit, anchors], pace.progress, 1.0)
            solution = replace(solution, model=solution.model.with_theta(theta))
            pace.advance()
            yield solution, fit.residual

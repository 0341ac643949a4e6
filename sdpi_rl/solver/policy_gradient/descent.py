"""Natural gradient steps on what a fitted policy's rollouts really cost, with a barrier before each constraint.

Imitation makes each control nearly right. What is left adds up along a path, which only the closed loop shows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import Features, FittedPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.simulation.integrator import final_cost
from sdpi_rl.solver.least_squares.normal_equations import gram
from sdpi_rl.solver.policy_gradient.adjoint import sensitivities
from sdpi_rl.solver.policy_gradient.barrier import barrier, minimise
from sdpi_rl.solver.policy_gradient.episodes import Episodes
from sdpi_rl.solver.policy_gradient.outcomes import Margins, Outcomes
from sdpi_rl.solver.policy_gradient.parameters import jacobian, moved

BATCH = 96  # rollouts that are differentiated in a step. With constraints, half as many, chosen from twice as many.
_LENGTHS = {0.0: 5.0, 0.3: 1.5, 1.0: 0.4}  # of the steps that are tried, and the factor on the damping if each wins
_FIRST_DAMPING = 30.0
_LEAST_DAMPING = 0.03
_LEAST_WEIGHT = 5e-5  # of the barrier, as a share of the cost
_FIRST_WEIGHT = 3e-4
_RARE = 0.01  # a share of failed episodes
_WILD = 8.0  # times the median sensitivity. Near a ridge between two routes it has no limit.
_LARGE_GAIN = 0.02  # of the cost. A larger gain or loss counts by its logarithm, so no wild episode decides a step.
_NEAR_MISS = 10.0  # margins from the target
_METRIC_POINTS = 2048
_RIDGE = 0.03  # of the metric, on the parameters themselves: the network is linear in them only nearby


class Descent:
    """Iterate over it for ever better policies. `unit` is that of cost."""

    def __init__(
        self, policy: FittedPolicy, episodes: Episodes, margins: Margins, unit: float, generator: torch.Generator
    ) -> None:
        self.policy = policy
        self.problem = policy.problem
        self.episodes = episodes
        self.margins = margins
        self.unit = unit
        self.generator = generator
        self.damping = _FIRST_DAMPING
        self.weight = _FIRST_WEIGHT

    def __iter__(self) -> Iterator[FittedPolicy]:
        count = 2 * BATCH if self.problem.is_constrained else BATCH
        (run,) = self.episodes.simulate([self.policy], self.episodes.starts(count))
        while not run.diverged.all():
            batch = self._batch(run.rows(~run.diverged))
            change = self._change(Outcomes.of(self.policy, batch, self.margins))
            policies = [moved(self.policy, length * change) for length in _LENGTHS]
            fresh = self.episodes.starts(count)
            runs = self.episodes.simulate(policies, torch.cat([batch.states[0], fresh]) if len(fresh) > 1 else fresh)
            merits = torch.stack([self._merits(*pair) for pair in zip(policies, runs)])
            gains = mean_gains(merits[:, : len(batch.costs)]) + mean_gains(merits[:, -len(fresh) :])
            failures = torch.stack([each.failed.double().mean() for each in runs])
            # A policy that is inside its constraints stays inside, however weak the barrier has become.
            is_allowed = (failures <= failures[0] + _RARE) | (failures[0] > _RARE)
            best = int(gains.where(is_allowed, -torch.inf).argmax())
            is_pressing = runs[int(gains.argmax())].failed.any()
            self.policy = policies[best]
            run = runs[best]
            self.damping = max(_LEAST_DAMPING, self.damping * list(_LENGTHS.values())[best])
            weight = self.weight * (1.3 if is_pressing else 0.7)
            self.weight = min(max(_LEAST_WEIGHT, weight), self.episodes.most_weight)
            yield self.policy

    def _batch(self, run: Rollout) -> Rollout:
        """The last of `run`, which are fresh. Under constraints, half are those that came unusually near to one."""
        order = torch.arange(len(run.costs)).to(run.costs)
        if not self.problem.is_constrained:
            return run.rows(order.long()[-BATCH:])
        walls = barrier(Outcomes.of(self.policy, run, self.margins).slacks)
        nearness = (walls - walls.median(0).values).clamp(min=0).sum(1)
        order[nearness.argsort(descending=True)[: BATCH // 4]] = torch.inf
        return run.rows(order.argsort(descending=True)[: BATCH // 2])

    def _merits(self, policy: FittedPolicy, run: Rollout) -> Tensor:
        outcomes = Outcomes.of(policy, run, self.margins)
        merits = outcomes.costs / self.unit + self.weight * barrier(outcomes.slacks).sum(1)
        return merits.where(merits.isfinite(), torch.inf)

    def _change(self, outcomes: Outcomes) -> Tensor:
        """Of the parameters, (P,): the best for the rollouts' linear model, against the damping."""
        run = outcomes.run
        steps, count = outcomes.spans.shape
        x = run.estimates[:steps].transpose(0, 1).flatten(0, 1)
        features = self.policy.features(run.times[:steps].repeat(count), x)
        seeds = sensitivities(self.policy, self.episodes, outcomes, self.margins)
        rows = jacobian(self.policy, features, seeds).double().nan_to_num(0.0, 0.0, 0.0)
        on_cost, on_last_state, on_slacks = rows.tensor_split([1, 1 + self.problem.moving], 1)

        norms = on_cost.norm(dim=2)
        tamed = (_wild_above(norms) / norms.clamp(min=1e-300)).clamp(max=1)
        gradient = (tamed * on_cost[:, 0]).mean(0) / self.unit
        bends = _final_curvature(self.problem, run) * tamed**2 / (count * self.unit)
        stiff = (on_last_state * bends.sqrt()[:, :, None])[bends > 0]
        metric = self._metric(features, (outcomes.spans.T.flatten() > 0).nonzero()[:, 0])
        factor = torch.linalg.cholesky(torch.addmm(self.damping * metric, stiff.T, stiff))

        # Divided by that factor, the curvature is the identity.
        is_wall = walls_to_model(outcomes.slacks, on_slacks)
        if self.problem.stop_at_target:
            conditions = len(self.margins.target)
            is_wall[:, :conditions] &= ~is_astray(outcomes.slacks[:, :conditions])[:, None]
        slopes = torch.cat([gradient[None], on_slacks[is_wall]])
        slopes = torch.linalg.solve_triangular(factor.T, slopes, upper=True, left=False)
        y = minimise(slopes[0], outcomes.slacks[is_wall], slopes[1:], self.weight / count)
        return torch.linalg.solve_triangular(factor.T, y[:, None], upper=True)[:, 0]

    def _metric(self, features: Features, visited: Tensor) -> Tensor:
        """The lower triangle of the form (P, P) that gives the mean squared change of an output at these points."""
        index = visited[choose(len(visited), _METRIC_POINTS, self.generator)]
        outputs = features.linear_output.shape[1]
        seeds = torch.eye(outputs).to(features.z)[choose(outputs, _METRIC_POINTS, self.generator)]
        rows = jacobian(self.policy, Features(*(part[index] for part in features)), seeds[:, None, None])[:, 0]
        metric = gram(rows).T.double() / _METRIC_POINTS
        metric.diagonal().add_(_RIDGE * metric.diagonal().mean())
        return metric


def mean_gains(merits: Tensor) -> Tensor:
    """What each of K policies saves over the first, (K,), from the merits (K, B) of their episodes."""
    gains = (merits[0] - merits).where(merits[0].isfinite(), 0.0)
    return (_LARGE_GAIN * (gains / _LARGE_GAIN).asinh()).mean(1)


def _wild_above(sensitivities: Tensor) -> float:
    """There is no limit where most are zero, as with controls that stay saturated."""
    return _WILD * float(sensitivities.median()) or math.inf


def walls_to_model(slacks: Tensor, slopes: Tensor) -> Tensor:
    """Which `slacks` (B, J) a step heeds, given their `slopes` (B, J, P). A wild episode's hold for no useful step."""
    is_wall = slacks.isfinite()
    if not is_wall.any():
        return is_wall
    steepest = slopes.norm(dim=2).where(is_wall, 0.0).amax(1, keepdim=True)
    return is_wall & (steepest <= _wild_above(steepest))


def is_astray(slacks: Tensor) -> Tensor:
    """Which episodes never came near the target, unlike most, from their `slacks` (B, l) where they came nearest.

    That place is then anywhere on the way, and a pull towards the target there does harm.
    """
    misses = -slacks.amin(1)
    return misses > (_WILD * misses.median()).clamp(min=_NEAR_MISS)


def _final_curvature(problem: Problem, run: Rollout) -> Tensor:
    """Of g in each coordinate, (B, d), at the width where it is largest: a kink at a distance r has 1 / r."""
    x = run.states[-1]
    spread = run.states.flatten(0, 1).std(0)[: problem.moving].clamp(min=1e-100)
    widths = spread * 0.2 * 0.4 ** torch.arange(7).to(x)[:, None]
    shifts = torch.nn.functional.pad(widths.diag_embed(), (0, problem.dim - problem.moving))[:, :, None]
    points = torch.stack([x + shifts, x - shifts])
    costs = final_cost(problem, run.ends.expand(points.shape[:-1]).flatten(), points.flatten(0, 3))
    bends = (costs.view(points.shape[:-1]).sum(0) - 2 * final_cost(problem, run.ends, x)) / widths[:, :, None] ** 2
    return bends.nan_to_num(0.0, 0.0, 0.0).amax(0).clamp(min=0).T

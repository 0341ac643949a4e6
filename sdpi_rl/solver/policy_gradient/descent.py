"""Gauss-Newton steps on what a fitted policy's rollouts really cost, and on how near they come to a violation.

Imitation makes each control nearly right. What is left adds up along a path, which only the closed loop shows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.simulation.integrator import final_cost
from sdpi_rl.solver.policy_gradient.adjoint import Outcome, outcome, sensitivities
from sdpi_rl.solver.validation import distinct_starts

POINTS = 20_000  # steps of rollouts that are differentiated in one iteration
_SCREENED = 4  # times as many starts are rolled out, to find the few that come near a violation
_ROOM = 3.0  # widths from a bound, at which its penalty sets in
_FIRST_PRICE, _HIGHEST_PRICE = 1e-3, 0.1  # of the cost, for a squared width; it doubles while there are violations
_FAR = 6.0  # widths; a larger violation counts linearly, so that one bad start does not decide the step
_PATH_SHARE = 0.1  # of the steps: a bound approached for this long weighs as much as the target
_FIRST_DAMPING, _DAMPINGS = 100.0, (0.25, 1.0, 5.0)
_WILD = 4.0  # times the typical sensitivity. Near a ridge between two routes it has no limit.
_METRIC_POINTS = 2048
_RIDGE = 0.03  # of the metric, on the weights themselves: the network is linear in them only nearby


@dataclass(frozen=True)
class Penalty:
    """A soft wall before each constraint (k,) and each of the target's conditions (l,), of these widths."""

    path_widths: Tensor
    target_widths: Tensor
    price: float = _FIRST_PRICE

    def heights(self, found: Outcome) -> tuple[Tensor, Tensor, Tensor]:
        """The residuals (B, l + k), their derivatives in `found.end`, and those in `found.path`."""
        end, path = found.end / self.target_widths + _ROOM, found.path / self.path_widths.repeat(2) + _ROOM
        soft = softplus(path) / (2 * _PATH_SHARE * len(path)) ** 0.5
        norms = soft.unflatten(2, (2, -1)).square().sum((0, 2)).sqrt()
        on_path = soft / norms.repeat(1, 2).clamp(min=1e-300) * path.sigmoid() / (2 * _PATH_SHARE * len(path)) ** 0.5
        return (
            torch.cat([softplus(end), norms], 1),
            end.sigmoid() / self.target_widths,
            on_path / self.path_widths.repeat(2),
        )

    def __call__(self, found: Outcome) -> Tensor:
        """(B,), as a share of the cost."""
        heights = self.heights(found)[0]
        return self.price * (heights.clamp(max=_FAR) * (2 * heights - heights.clamp(max=_FAR))).sum(1)


def _final_curvature(problem: Problem, run: Rollout) -> Tensor:
    """Of g in each coordinate, (B, d), at the width where it is largest: a kink at a distance r has 1 / r."""
    x, d = run.states[-1], problem.moving
    widths = run.states.flatten(0, 1).std(0)[:d].clamp(min=1e-100) * 0.2 * 0.4 ** torch.arange(7).to(x)[:, None]
    shifts = torch.nn.functional.pad(widths.diag_embed(), (0, problem.dim - d))[:, :, None]
    points = torch.stack([x + shifts, x - shifts])
    costs = final_cost(problem, run.ends.expand(points.shape[:-1]).flatten(), points.flatten(0, 3)).view(
        points.shape[:-1]
    )
    bends = (costs.sum(0) - 2 * final_cost(problem, run.ends, x)) / widths[:, :, None] ** 2
    return bends.nan_to_num(0.0, 0.0, 0.0).amax(0).clamp(min=0).T


def _model(
    policy: FittedPolicy, run: Rollout, weights: Tensor, penalty: Penalty, size: float, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient (P,) and the curvature (P, P) of the weighted merit, and the mean squared change of the output."""
    problem, d, found = policy.problem, policy.problem.moving, outcome(policy.problem, run)
    heights, on_end, on_path = penalty.heights(found)
    t, x = run.times[:-1].repeat(len(run.costs)), run.states[:-1].transpose(0, 1).flatten(0, 1)
    inputs = policy.features(t, x).inputs
    seeds = sensitivities(policy, run, found, on_path)
    rows = policy.jacobian(inputs.unflatten(0, (len(run.costs), -1)), seeds).double().nan_to_num(0.0, 0.0, 0.0)
    cost, last, walls = rows[:, 0] / size, rows[:, 1 : 1 + d], rows[:, 1 + d :]
    walls[:, : on_end.shape[1]] *= on_end[:, :, None]
    norms = cost.norm(dim=1)
    tame = (_WILD * norms.quantile(0.75) / norms.clamp(min=1e-300)).clamp(max=1)
    prices = 2 * penalty.price * (_FAR / heights.clamp(min=_FAR)) * weights[:, None]
    gradient = (weights * tame) @ cost + (prices * heights).flatten() @ walls.flatten(0, 1)
    bends = _final_curvature(problem, run) * (weights * tame**2)[:, None] / size
    stiff = torch.cat([walls * prices.sqrt()[:, :, None], last * bends.sqrt()[:, :, None]], 1).flatten(0, 1)

    index = choose(len(inputs), _METRIC_POINTS, generator)
    outputs = torch.eye(seeds.shape[3]).to(x)[choose(seeds.shape[3], _METRIC_POINTS, generator)]
    changes = policy.jacobian(inputs[index, None], outputs[:, None, None])[:, 0]
    metric = (changes.T @ changes).double() / _METRIC_POINTS
    metric.diagonal().add_(_RIDGE * metric.diagonal().mean())
    return gradient, stiff.T @ stiff, metric


def polish(
    policy: FittedPolicy, dt: float, penalty: Penalty, size: float, generator: torch.Generator
) -> Iterator[FittedPolicy]:
    """Ever better policies. `size` is the unit of cost."""
    problem, damping = policy.problem, _FIRST_DAMPING
    count = max(16, round(POINTS * dt / problem.duration))

    def merits(run: Rollout) -> Tensor:
        return (run.costs / size + penalty(outcome(problem, run))).nan_to_num(torch.inf)

    while True:
        run = rollout(
            problem,
            policy,
            distinct_starts(problem, count * (_SCREENED if problem.is_constrained else 1), generator),
            dt,
        )
        if run.diverged.all():
            return
        run = run.rows(~run.diverged)
        failures = float((run.violations > 0).double().mean())
        penalty = replace(penalty, price=min(_HIGHEST_PRICE, penalty.price * (1.5 if failures else 0.8)))
        weights = torch.full_like(run.costs, 1 / len(run.costs))
        if len(run.costs) > count:  # the half nearest to a violation stand for themselves, and the others for the rest
            order, half = penalty(outcome(problem, run)).argsort(descending=True), count // 2
            kept = torch.cat([order[:half], order[half:].sort().values[: count - half]])
            weights[kept[half:]] *= (len(order) - half) / (count - half)
            run, weights = run.rows(kept), weights[kept]
        gradient, curvature, metric = _model(policy, run, weights, penalty, size, generator)
        trials = [
            policy.with_theta(policy.theta - torch.linalg.solve(curvature + factor * damping * metric, gradient))
            for factor in _DAMPINGS
        ]

        def together(t: Tensor, x: Tensor, trials: list[FittedPolicy] = trials) -> Tensor:
            return torch.cat([each(*part) for each, *part in zip(trials, t.chunk(len(trials)), x.chunk(len(trials)))])

        after = merits(rollout(problem, together, run.states[0].repeat(len(trials), 1), dt)).view(len(trials), -1)
        gains = (merits(run) - after) @ weights
        best = int(gains.argmax())
        if gains[best] > 0:
            policy, damping = trials[best], damping * _DAMPINGS[best] ** 0.7
        else:
            damping *= 2 * _DAMPINGS[-1]
        yield policy

"""The value of a policy that does not come from one: its linear equation on the stencil, anchored to its rollouts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.policies.midpoint import MidpointPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose, uniform
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.solver.evaluation.fits import Fit, PolicyFit, Visits, anchor_fit
from sdpi_rl.solver.evaluation.loop import ValueFitting
from sdpi_rl.solver.evaluation.schedule import Pace
from sdpi_rl.solver.evaluation.stages import plan
from sdpi_rl.solver.evaluation.untrained import untrained
from sdpi_rl.solver.evaluation.visits import visits_of
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.least_squares.optimisers import choose_optimiser
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.prediction import MOST_VALUE_ERROR, value_error
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.task import Task

_STEPS = 30  # in a round
_MOST_BATCH = 1024  # the paths fill a thin tube, which takes fewer points than a stage's whole region
_ANCHOR_WEIGHT = 2.5
_NOISY_ANCHORS = 0.02  # of that weight, by the end of a round
_FLATTENING = 0.4  # a power of the weights, since the cost from costly starts must be predicted too
_JITTER = 0.2  # of the way to another visit: the greedy policy needs V's slope across the paths
_OUTLIER = 3.0  # times the mean residual. A policy's switches and errors leave creases that no smooth V has.
_LOGGED = 8  # steps between figures


class Evaluation(Method):
    """Fits the value of the incumbent's policy, in `rounds`, or in one of exactly `steps`."""

    name = "evaluation"
    time_share = 0.7

    def __init__(self, task: Task, steps: int | None = None, rounds: int = 4) -> None:
        super().__init__(task)
        self.steps = steps or (_STEPS if task.noise is None else 3 * _STEPS)
        self.rounds = 1 if steps else rounds

    def is_needed(self, best: Incumbent) -> bool:
        if best.is_empty or best.result.policy.follows_value or best.trial.run.diverged.all():
            return False
        return not (best.has_good_value or isinstance(best.result.law, MidpointPolicy))

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        task = self.task
        result = best.result
        solution = result.solution
        stage = plan(solution.problem, task.settings, 1.0, task.generator)[0]
        trial = best.candidate.tried_on(task.value_validation).trial
        if trial.run.diverged.all():
            return
        visits = visits_of(result.policy, trial.validation, trial.run, task.generator)
        if math.isinf(best.candidate.value_error):
            solution = untrained(task, solution.problem, stage, visits)
        fitting = _Fitting(task, solution, result.policy, visits, min(stage.batch, _MOST_BATCH))
        for _ in range(self.rounds):
            yield from fitting.steps(Pace(self.steps, self.deadline))
            error = value_error(fitting.solution, trial.run)
            self.patience = math.inf if error > MOST_VALUE_ERROR / 2 else 1
            yield Candidate(replace(result, solution=fitting.solution), best.trial, error)


class _Fitting(ValueFitting[Fit]):
    def __init__(self, task: Task, solution: Solution, policy: Policy, visits: Visits, batch: int) -> None:
        self.solution = solution
        self.policy = policy
        self.visits = visits
        self.batch = batch
        self.generator = task.generator
        self.optimiser = choose_optimiser(solution.model, task.settings.optimizer, task.settings.learning_rate)

    def draw(self, pace: Pace) -> tuple[Tensor, list[Fit]]:
        tau, x, u = self._points()
        fit = PolicyFit(self.solution, tau, x, lambda *_: u, "policy")
        fit.weigh_by_value(self.visits)
        # With noise one path says little of the expected cost, and the equation has no creases to be held across.
        is_noisy = self.solution.equation.noise is not None
        weight = _ANCHOR_WEIGHT * (_NOISY_ANCHORS**pace.progress if is_noisy else 1.0)
        anchors = anchor_fit(fit, self.visits, self.generator, weight, _FLATTENING)
        fit.weights = fit.weights**_FLATTENING
        fit.soften_outliers(_OUTLIER * fit.errors.mean())
        return self.solution.model.theta, [fit, anchors]

    def _points(self) -> tuple[Tensor, Tensor, Tensor]:
        """tau (B,), x (B, d) near the policy's paths, and its controls there. Where the model is undefined, none."""
        problem = self.solution.problem
        index = choose(len(self.visits.x), self.batch, self.generator)
        tau = self.visits.tau[index]
        x = self.visits.x[index]
        x = self.solution.region.project(x + _JITTER * uniform((self.batch, 1), self.generator) * (x - x.roll(1, 0)))
        u = self.policy(problem.duration - tau, x)
        kept = _is_defined(problem, problem.duration - tau, x, u)
        return tau[kept], x[kept], u[kept]

    def take(self, theta: Tensor, fits: list[Fit], pace: Pace) -> dict[str, float]:
        self.solution = self.solution.with_theta(theta)
        if pace.taken % _LOGGED and pace.progress < 1:
            return {}
        return {
            "train/residual_rms": float(fits[0].residual.square().mean().sqrt()),
            "train/residual_max": float(fits[0].residual.abs().max()),
            "train/h": float(self.solution.equation.h.min()),
        }


def _is_defined(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return torch.isfinite(problem.dynamics(t, x, u).sum(1) + problem.running_cost(t, x, u) + problem.terminal_cost(x))

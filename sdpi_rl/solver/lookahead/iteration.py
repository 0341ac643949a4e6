"""Fitted value iteration in whole steps of the environment, for a control that is held too long to follow a slope.

The network is fitted to the logarithm of the value's height above its floor. Fitted to the height itself, it dips
beside the cliff where a swing-up is missed by more than the whole valley is deep, and the policy rests in that dip.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.policies.lookahead import LookaheadPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose
from sdpi_rl.solver.evaluation.fits import Fit, level_fit
from sdpi_rl.solver.evaluation.loop import ValueFitting
from sdpi_rl.solver.evaluation.schedule import Pace
from sdpi_rl.solver.evaluation.stages import Stage, plan
from sdpi_rl.solver.evaluation.untrained import untrained
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.least_squares.optimisers import choose_optimiser
from sdpi_rl.solver.lookahead.paths import LookaheadPaths
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.prediction import costs_to_go
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.task import Task

_STEPS = 600
_BATCH = 2048
_HIDDEN = (24, 24, 24)
_TRIED_AT = (0.7, 0.85, 1.0)  # shares of the steps. The policy does not improve in every round.
_STEPS_PER_ROUND = 4  # on the network, for each round of paths
_ROUNDS_KEPT = 2
_OUTLIER = 3.0  # times the mean error. No smooth network follows a cliff.
_UNIT = 0.2  # of what a typical step costs above the cheapest. Heights below this are fitted absolutely.
_FAILURE = 120.0  # typical steps: more than the way to rest costs, and not so much that the cliff hides the slopes
_PROBES = 1024  # in the search for the least running cost
_NARROWINGS = 8  # each looks half as far


class LookaheadIteration(Method):
    """Proposes lookahead policies late in its schedule. A policy that only gathers data is not tried at all."""

    name = "lookahead iteration"
    time_share = 0.7
    patience = math.inf

    def is_needed(self, best: Incumbent) -> bool:
        return True

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        task = self.task
        settings = replace(
            task.settings,
            steps=max(1, round(task.effort * (task.settings.steps or _STEPS))),
            batch_size=task.settings.batch_size or _BATCH,
            hidden=task.settings.hidden or _HIDDEN,
            terminal_feature=False,
        )
        stage = plan(task.problem, settings, 1.0, task.generator)[0]
        fitting = _Fitting(task, stage)
        before = 0.0
        for step in fitting.steps(Pace(stage.steps, self.deadline)):
            yield replace(step, draft=fitting.result)
            if task.effort == 1 and any(before < share <= step.progress for share in _TRIED_AT):
                yield self._candidate(fitting)
            before = step.progress

    def _candidate(self, fitting: _Fitting) -> Candidate:
        problem = self.task.problem
        result = fitting.result()
        trial = self.task.validation.trial(result.policy)
        run = trial.run
        if problem.is_endless and not problem.stop_at_target and not run.failed.all():
            # Only a slow discount holds the level of such a value, and the level does not change the policy.
            errors = costs_to_go(problem, run)[0] - result.value(0 * run.ends, run.states[0])
            result = fitting.result(shift=float(errors[~run.failed].median()))
        return Candidate.with_value(result, trial)


class _Fitting(ValueFitting[Fit]):
    def __init__(self, task: Task, stage: Stage) -> None:
        self.task = task
        self.batch = stage.batch
        problem = task.problem
        first = untrained(task, problem, stage)
        terminal = first.model.frame.terminal_center
        least, mean = _running_costs(problem, task.generator)
        if problem.stop_at_target:  # where the episode can end, no cost at all is the alternative to the least
            least = min(least, 0.0)
        typical = task.dt * ((mean - least) or abs(mean) or 1.0)
        offset = 0.0 if problem.is_endless else least
        self.floor = least / problem.discount - terminal if problem.is_endless else 0.0
        if problem.stop_at_target:
            self.floor = min(self.floor, 0.0)
        self.failure = terminal + max(self.floor, offset * problem.duration) + _FAILURE * typical
        frame = replace(first.model.frame, gain=_UNIT * typical, offset=offset)
        self.logarithm = replace(first, model=first.model.in_frame(frame))
        self.optimiser = choose_optimiser(first.model, task.settings.optimizer, task.settings.learning_rate)
        self.paths = LookaheadPaths(problem, task.dt, task.generator)
        self.rounds: list[tuple[Tensor, ...]] = []

    def result(self, shift: float = 0.0) -> Result:
        """The value itself, raised by `shift`, and its lookahead policy."""
        task = self.task
        model = self.logarithm.model
        solution = replace(self.logarithm, model=model.in_frame(replace(model.frame, floor=self.floor + shift)))
        policy = LookaheadPolicy(solution.policy, task.dt, self.failure + shift)
        return Result(task.problem, solution, policy, task.dt, task.report)

    def draw(self, pace: Pace) -> tuple[Tensor, list[Fit]]:
        if pace.taken % _STEPS_PER_ROUND == 0:
            policy = self.result().policy
            assert isinstance(policy, LookaheadPolicy)
            tau, x, values = self.paths.follow(policy)
            self.rounds = [*self.rounds, (tau, x, *self._lowered(tau, x, values))][-_ROUNDS_KEPT:]
        tau, x, wanted, weights = (torch.cat(part) for part in zip(*self.rounds))
        index = choose(len(x), self.batch, self.task.generator)
        fit = level_fit(self.logarithm, tau[index], x[index], wanted[index])
        fit.weights = weights[index]
        fit.soften_outliers(_OUTLIER * fit.errors.mean())
        return self.logarithm.model.theta, [fit]

    def take(self, theta: Tensor, fits: list[Fit], pace: Pace) -> dict[str, float]:
        self.logarithm = self.logarithm.with_theta(theta)
        if pace.taken % (4 * _STEPS_PER_ROUND):
            return {}
        return {"train/residual_rms": float(fits[0].residual.square().mean().sqrt())}

    def _lowered(self, tau: Tensor, x: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """What `logarithm` should give for these `values`, and the weight of an error in it."""
        model = self.logarithm.model
        base = self.task.problem.terminal_cost(x) + model.frame.offset * tau
        gate = model.clock.read(tau)[0]
        height = ((values - base) / gate - self.floor).clamp(min=0) / model.frame.gain
        return base + gate * model.frame.gain * height.log1p(), 1 / gate


def _running_costs(problem: Problem, generator: torch.Generator) -> tuple[float, float]:
    """The least running cost found in the domain, and the mean."""
    t, x, u = problem.probe(_PROBES, problem.domain, generator)
    rates = problem.running_cost(t, x, u)
    mean = float(rates.mean())
    for _ in range(_NARROWINGS):
        x, u = (z.lerp(z[rates.argmin()], 0.5) for z in (x, u))
        rates = problem.running_cost(t, x, problem.controls.project(u))
    return float(rates.min()), mean

"""Policy iteration in whole steps of the environment, for a control that is held too long to follow a slope.

The network is fitted to the logarithm of the value's height above its floor. Fitted to the height itself, it dips
beside the cliff where a swing-up is missed by more than the whole valley is deep, and the policy rests in that dip.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.policies.lookahead import LookaheadPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.solver.evaluation import schedule
from sdpi_rl.solver.evaluation.evaluator import Evaluator, costs_to_go
from sdpi_rl.solver.evaluation.fits import level_fit
from sdpi_rl.solver.least_squares.optimisers import choose_optimiser
from sdpi_rl.solver.lookahead.paths import HeldPaths
from sdpi_rl.solver.policy_iteration.training import MEMORY, Step
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.trials import Trial, distinct_starts

_FITS, _ROUNDS_KEPT = 4, 2  # steps on the network in a round of paths, and the rounds that they draw from
_OUTLIER = 3.0  # times the mean error. No smooth network follows a cliff.
_UNIT = 0.2  # of what a typical step costs above the cheapest. Heights below this are fitted absolutely.
_FAILURE = 120.0  # typical steps: more than the way to rest costs, and not so much that the cliff hides the slopes
_TRIALS = 128  # starts
_PROBES, _NARROWINGS = 1024, 8  # in the search for the least running cost; each looks half as far

_log = logging.getLogger(__name__)


class HeldIteration:
    """`solution` and `policy` are the best that were tried, or before that the latest."""

    def __init__(self, problem: Problem, dt: float, evaluator: Evaluator, deadline: float | None) -> None:
        self.problem, self.dt, self.evaluator, self.deadline = problem, dt, evaluator, deadline
        first, (least, mean) = evaluator.first(problem), _rates(problem, evaluator.generator)
        # Where the episode can end, no cost at all is the alternative to the least.
        least = min(least, 0.0) if problem.stop_at_target else least
        terminal, typical = first.model.frame.terminal_center, dt * ((mean - least) or abs(mean) or 1.0)
        offset, floor = least, 0.0
        if problem.is_endless:
            offset, floor = 0.0, least / problem.discount - terminal
            floor = min(floor, 0.0) if problem.stop_at_target else floor
        frame = replace(first.model.frame, gain=_UNIT * typical, offset=offset)
        self.logarithm = replace(first, model=first.model.in_frame(frame))
        self.floor, self.failure = floor, terminal + max(floor, offset * problem.duration) + _FAILURE * typical
        self.trial: Trial | None = None
        self.solution, self.policy = self._raised(self.logarithm)

    def _raised(self, logarithm: Solution, shift: float = 0.0) -> tuple[Solution, LookaheadPolicy]:
        frame = replace(logarithm.model.frame, floor=self.floor + shift)
        solution = replace(logarithm, model=logarithm.model.in_frame(frame))
        return solution, LookaheadPolicy(solution.policy, self.dt, self.failure + shift)

    def _lowered(self, tau: Tensor, x: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """What `logarithm` should give for these `values`, and the weight of an error in it."""
        model = self.logarithm.model
        base, gate = self.problem.terminal_cost(x) + model.frame.offset * tau, model.clock.read(tau)[0]
        height = ((values - base) / gate - self.floor).clamp(min=0) / model.frame.gain
        return base + gate * model.frame.gain * height.log1p(), 1 / gate

    def steps(self, tried_at: Sequence[float]) -> Iterator[Step]:
        """Train, and try the policy at these shares of the way."""
        stage, settings, generator = self.evaluator.stage, self.evaluator.settings, self.evaluator.generator
        optimiser = choose_optimiser(self.logarithm.model, settings.optimizer, settings.learning_rate, MEMORY)
        paths, pace = HeldPaths(self.problem, self.dt, generator), schedule.Pace(stage.steps, self.deadline)
        starts = distinct_starts(self.problem, _TRIALS, generator)
        rounds: list[tuple[Tensor, ...]] = []
        while pace.progress < 1:
            if pace.taken % _FITS == 0:
                tau, x, values = paths.follow(self._raised(self.logarithm)[1])
                rounds = [*rounds, (tau, x, *self._lowered(tau, x, values))][-_ROUNDS_KEPT:]
                tau, x, wanted, weights = (torch.cat(part) for part in zip(*rounds))
            index, model = choose(len(x), stage.batch, generator), self.logarithm.model
            fit = level_fit(self.logarithm, tau[index], x[index], wanted[index])
            fit.weights = weights[index]
            fit.soften_outliers(_OUTLIER * fit.errors.mean())
            theta = optimiser.step(model.theta, [fit], pace.progress, 1.0)
            self.logarithm = replace(self.logarithm, model=model.with_theta(theta))
            before = pace.progress
            pace.advance()
            if any(before < share <= pace.progress for share in tried_at):
                self._try(starts)
            elif self.trial is None:
                self.solution, self.policy = self._raised(self.logarithm)
            metrics = {"train/residual_rms": float(fit.residual.square().mean().sqrt())}
            yield Step(stage.batch, pace.progress, "held steps", metrics if pace.taken % (4 * _FITS) == 0 else {})

    def _try(self, starts: Tensor) -> None:
        """Keep the latest policy if it does better from `starts` than the one kept."""
        problem, (solution, policy) = self.problem, self._raised(self.logarithm)
        trial = Trial.of(problem, rollout(problem, policy, starts, self.dt))
        _log.debug("held steps: cost %.5g, failures %.2g", trial.run.costs.mean(), trial.failures)
        if self.trial is not None and trial.excess_over(self.trial) >= 0:
            return
        shift = 0.0
        if problem.is_endless and not problem.stop_at_target and not trial.failed.all():
            # Only a slow discount holds the level of such a value, and the level does not change the policy.
            errors = costs_to_go(problem, trial.run)[0] - solution.value(0 * starts[:, 0], starts)
            shift = float(errors[~trial.failed].median())
        self.trial, (self.solution, self.policy) = trial, self._raised(self.logarithm, shift)


def _rates(problem: Problem, generator: torch.Generator) -> tuple[float, float]:
    """The least running cost found in the domain, and the mean."""
    t, x, u = problem.probe(_PROBES, problem.domain, generator)
    rates = problem.running_cost(t, x, u)
    mean = float(rates.mean())
    for _ in range(_NARROWINGS):
        x, u = (z.lerp(z[rates.argmin()], 0.5) for z in (x, u))
        rates = problem.running_cost(t, x, problem.controls.project(u))
    return float(rates.min()), mean

"""How many states, which dead times and which nonlinear terms: each must pay in a free run on held-out rows."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from sdpi_rl.dynamics.start import ROWS_READ
from sdpi_rl.dynamics.state_space.even_log import EvenLog, response_steps
from sdpi_rl.dynamics.state_space.refinement import Objective
from sdpi_rl.dynamics.state_space.subspace import Subspace
from sdpi_rl.dynamics.state_space.system import DelayRule, Run, System

# What each complication must gain, in the log of the error.
_FOR_STATE = 0.02
_FOR_LEAD = 0.03  # under feedback a row's input follows that row's noise, and so seems to cause it
_FOR_SEPARATE_DELAYS = 0.1  # a controller allows for only one
_FOR_TERM = 0.15  # a bend is the first thing to fail beyond the data
_FOR_PLAIN_ERRORS = 0.1  # a fit to unweighted errors follows the disturbances of its own log

_GOOD_ENOUGH = 1e-3  # an error, in deviations of a logged state, that no other model needs to beat
_PATIENCE = 3  # states added past the best number: an oscillation takes two, and a fit may miss it once
_MOST_TERMS = 4
_MOST_MULTIPLIED = 8  # logged states and inputs: the number of their products grows with the square
_FOLDS = 4
_SCREENING, _REFITTING = 4, 10  # iterations for a first guess, and for a system that is fitted again to other rows
_HOPELESS = 0.3  # behind the best first guess, in the log of the error


def _price(system: System, width: int) -> float:
    bends = sum(len(term) > 1 for term in system.terms)
    price = _FOR_STATE * (len(system.A) - width) + _FOR_TERM * bends
    if system.rule.earliest < 0:
        price += _FOR_LEAD
    return price if system.rule.is_shared else price + _FOR_SEPARATE_DELAYS


def _log_error(errors: np.ndarray) -> float:
    """Of errors (N, k). The sum over the states is scaled so that chance moves it alike for any k."""
    sizes = np.nan_to_num(np.sqrt(np.square(errors).mean(0)), nan=np.inf)
    return float(np.log(sizes + _GOOD_ENOUGH).sum() / math.sqrt(len(sizes)))


@dataclass(frozen=True)
class Validated:
    """A system fitted to the whole log, and again without each fold of it."""

    run: Run
    objective: Objective
    folds: list[Run]
    score: float  # the log of the error on the folds left out, plus the system's price

    def without(self, rows: np.ndarray) -> Run:
        """The system fitted again, without these rows."""
        return self.objective.without(rows).refined(self.run, _REFITTING)


class Search:
    """Among systems for `log`. `delays` (m,), in its steps, are those that suit a model with no extra states."""

    def __init__(self, log: EvenLog, delays: np.ndarray) -> None:
        self.log = log
        self.width = log.outputs.shape[1]
        self.objective = Objective(log, log.measured, is_weighted=True)
        rows = np.arange(len(log.run))
        is_late = rows - log.firsts[log.run] >= ROWS_READ
        self.folds = [is_late & log.measured & (rows * _FOLDS // len(rows) == k) for k in range(_FOLDS)]
        slow = max(1, min(response_steps(log.outputs) // 4, log.longest // 24))
        strides = sorted({1, round(math.sqrt(slow)), slow})
        self.guesses = {
            rule: [Subspace(log, each, stride) for each in starts for stride in strides]
            for rule, starts in self._first_delays(delays).items()
        }

    def _first_delays(self, delays: np.ndarray) -> dict[DelayRule, list[np.ndarray]]:
        """The delays to start from under each rule. Part of `delays` may be the lag of a state that the log lacks."""
        controls, others = np.split(delays, [self.log.control_count])

        def shared(delay: float) -> np.ndarray:
            return np.append(np.full_like(controls, delay), others)

        tried = sorted({0.0, *np.round([controls.min(), controls.max() / 2, controls.max()])})
        starts = {DelayRule(is_shared=True): [shared(delay) for delay in tried]}
        if self.log.row:
            starts[DelayRule(is_shared=True, earliest=-self.log.row)] = [shared(-self.log.row)]
        if np.ptp(controls) > 1:
            starts[DelayRule(is_shared=False)] = [delays, delays / 2]
        return starts

    def _from_subspace(self, extra_states: int, rule: DelayRule) -> list[Run]:
        """The two best first guesses."""
        terms = ((), *((self.width + j,) for j in range(self.log.inputs.shape[1])))
        runs = []
        for subspace in self.guesses[rule]:
            if (A := subspace.matrix(extra_states)) is not None:
                at_rest = np.zeros((len(self.log.firsts), len(A)))
                system = System(A, np.zeros((len(A), len(terms))), terms, at_rest, subspace.delays, rule)
                runs.append(self.objective.with_best_gains(Run(system, self.log)))
        return sorted(runs, key=self._misfit)[:2]

    def _with_another_state(self, run: Run) -> Run:
        """The same run, with a lag of the inputs that nothing reads yet."""
        system = run.system
        rate = 1 / (1 + max(system.delays.max() / 2, response_steps(self.log.outputs) / 8))
        A = np.pad(system.A, (0, 1))
        A[-1, -1] = -rate
        B = np.vstack([system.B, [rate if term else 0.0 for term in system.terms]])
        return Run(replace(system, A=A, B=B, first_states=np.pad(system.first_states, ((0, 0), (0, 1)))), self.log)

    def _misfit(self, run: Run) -> float:
        """For systems of one size: the mean of the logs of the plain and the weighted error, plus the price."""
        weighted = self.objective.surprise(run) / math.sqrt(self.width)
        return (_log_error(run.errors[self.log.measured]) + weighted) / 2 + _price(run.system, self.width)

    def linear(self, extra_states: int, smaller: Run | None = None) -> Run:
        """The best linear system found with so many extra states. `smaller` is one with a state less."""
        leaders = []
        for rule in self.guesses:
            starts = self._from_subspace(extra_states, rule)
            if smaller is not None and smaller.system.rule == rule:
                starts.append(self._with_another_state(smaller))
            if screened := [self.objective.refined(run, _SCREENING) for run in starts]:
                leaders.append(min(screened, key=self.objective.surprise))
        to_beat = min(map(self._misfit, leaders)) + _HOPELESS
        return min((self.objective.refined(run) for run in leaders if self._misfit(run) <= to_beat), key=self._misfit)

    def validated(self, run: Run, objective: Objective | None = None, starts: list[Run] | None = None) -> Validated:
        """Cross-validation: each quarter of the log is predicted by a fit to the rest, from `starts` or from `run`."""
        objective = objective or self.objective
        starts = starts or [run] * _FOLDS
        folds = [objective.without(fold).refined(start, _REFITTING) for fold, start in zip(self.folds, starts)]
        errors = np.vstack([each.errors[fold] for each, fold in zip(folds, self.folds)])
        return Validated(run, objective, folds, _log_error(errors) + _price(run.system, self.width))

    def better(self, best: Validated, larger: Run) -> Validated:
        """`larger` if it fits better than chance would have it, and predicts better too. Otherwise `best`."""
        count = int(self.log.measured.sum())
        gain = count * (self.objective.surprise(best.run) - self.objective.surprise(larger))
        if gain < (larger.system.freedom(self.width) - best.run.system.freedom(self.width)) * math.log(count):
            return best
        return min(best, self.validated(larger), key=lambda each: each.score)

    def grown(self, best: Validated, most: int) -> Validated:
        """The best linear system with as many extra states as `best` or more, up to `most`."""
        run = best.run
        while len(run.system.A) < min(self.width + most, len(best.run.system.A) + _PATIENCE):
            run = self.linear(len(run.system.A) + 1 - self.width, run)
            best = self.better(best, run)
        return best

    def bent(self, best: Validated) -> Validated:
        """With those products and cubes of the logged states and inputs that pay, added one at a time."""
        variables = range(self.width + self.log.inputs.shape[1])
        terms = [*itertools.combinations_with_replacement(variables, 2), *((i, i, i) for i in variables)]
        for _ in range(_MOST_TERMS if len(variables) <= _MOST_MULTIPLIED else 0):
            run = best.run
            wider = [Run(run.system.with_term(t), self.log, run.states) for t in terms if t not in run.system.terms]
            best = self.better(best, self.objective.refined(max(wider, key=self.objective.promise)))
            if best.run is run:
                break
        return best

    def polished(self, best: Validated) -> Validated:
        """Fitted to its plain errors, if that pays. It does where they are the model's own, and not disturbances."""
        plain = replace(self.objective, is_weighted=False)
        rival = self.validated(plain.refined(best.run), plain, best.folds)
        return rival if rival.score + _FOR_PLAIN_ERRORS < best.score else best

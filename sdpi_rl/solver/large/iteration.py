"""Policy iteration from the Riccati value, with the kind of term chosen by held-out rollouts."""

from __future__ import annotations

import logging
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from sdpi_rl.policies.midpoint import MidpointPolicy
from sdpi_rl.solver.evaluation.schedule import Pace
from sdpi_rl.solver.incumbent import MOST_FAILURES, Candidate, Incumbent
from sdpi_rl.solver.large.evaluation import TermEvaluation
from sdpi_rl.solver.large.paths import Paths
from sdpi_rl.solver.large.setting import Setting
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.task import Task
from sdpi_rl.values.terms import Family, TermValue

_log = logging.getLogger(__name__)

_STEPS = 8  # of Gauss-Newton, for which a policy is frozen
_SHARES = (1.0, 0.5, 0.25)  # of the way to the new value, tried until the held-out cost falls
_MOST_ITERATIONS = 12  # with the same terms
_POOR_FIT = 1.6  # times the best kind's residual: not worth a rollout
_STIFFER = (2, 4, 8, 16, 32)  # times the Riccati value
_LARGE_GAIN = 0.03  # of the cost: the paths have changed
FIRST_WALL = 0.25  # the strength of the penalty on constraints, which is raised while they are broken
_WALLS = [FIRST_WALL * 4**k for k in range(6)]

_Result = TypeVar("_Result")
Proposing = Generator[Candidate | Step, None, _Result]


@dataclass(frozen=True)
class Iterate:
    """A value, and how its greedy policy did from the held-out starts."""

    model: TermValue
    candidate: Candidate
    costs: Tensor  # (B,), with the penalty; infinite where diverged

    def gain_over(self, other: Iterate) -> float:
        """The share of the cost that it saves. Diverging less often saves infinitely much."""
        ours = self.costs.isfinite()
        theirs = other.costs.isfinite()
        if surplus := int(ours.sum() - theirs.sum()):
            return math.copysign(math.inf, surplus)
        both = ours & theirs
        return float(((other.costs - self.costs)[both].sum() / other.costs[both].abs().sum()).nan_to_num())


class TermIteration(Method):
    """Evaluate the frozen policy, and improve it greedily. `model` is where that ended."""

    name = "policy iteration on small terms"
    time_share = 0.7
    patience = math.inf  # it tries kinds of term that come to nothing, and ends when none is left

    setting: Setting
    model: TermValue | None = None

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.progress = 0.0
        self.residual = math.inf  # of the last evaluation
        self.spare: Family | None = None  # the next best kind of term, since one iteration may misjudge them
        self._explored: tuple[Iterate, Paths] | None = None

    def is_needed(self, best: Incumbent) -> bool:
        if best.is_empty:
            return True
        return not best.has_good_policy if isinstance(best.result.law, MidpointPolicy) else best.is_far

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        self.setting = Setting(self.task)
        self.setting.serve_as_reference()
        yield Step(0, 0.0, draft=lambda: self.setting.result(self.setting.first_model))
        current = yield from self._first()
        if not current.costs.isfinite().any():
            return
        paths = self._paths(current)
        current = replace(current, model=self.setting.measured(current.model, paths))
        kinds = self.setting.families(paths)
        walls = iter(_WALLS)
        if self._breaks_constraints(current):
            current = self._behind_wall(next(walls), current)
        current = yield from self._with_best_kind(current, kinds)
        while current.model.families:
            current = yield from self._iterated(current)
            if not (self._breaks_constraints(current) and (wall := next(walls, None))):
                break
            current = self._behind_wall(wall, current)
        self.model = current.model

    def _behind_wall(self, strength: float, current: Iterate) -> Iterate:
        self.setting.set_wall(strength)
        self._explored = None
        return self._scored(current.model, current.candidate)

    def _breaks_constraints(self, current: Iterate) -> bool:
        return self.setting.problem.constraints is not None and current.candidate.trial.failures > MOST_FAILURES / 2

    def _scored(self, model: TermValue, candidate: Candidate) -> Iterate:
        return Iterate(model, candidate, self.setting.penalised(candidate.trial.run).costs)

    def _tried(self, model: TermValue) -> Proposing[Iterate]:
        candidate = self.setting.candidate(model)
        yield candidate
        return self._scored(model, candidate)

    def _first(self) -> Proposing[Iterate]:
        """The best of the linear laws about a state of rest, or else about optimised trajectories."""
        at_rest = self.setting
        best = yield from self._stiffened()
        idle = yield from self._tried(at_rest.idle_model)
        guess = idle if idle.gain_over(best) > 0 else best
        if (at_rest.linear.is_at_rest and guess is best) or not guess.costs.isfinite().any():
            return best
        self.setting = at_rest.along_optimised(guess.candidate.trial.run)
        along = yield from self._stiffened()
        if along.gain_over(best) > 0:
            self.setting.serve_as_reference()
            return along
        self.setting = at_rest
        return best

    def _stiffened(self) -> Proposing[Iterate]:
        """The Riccati value, made stiffer for as long as that costs less or some episodes diverge.

        A law that only just holds the domain loses it at the first change, so the one after it is taken.
        """
        first = self.setting.first_model
        best = yield from self._tried(first)
        is_on_edge = False
        for factor in _STIFFER:
            stiffer = yield from self._tried(first.with_theta(first.theta + factor - 1))
            is_stable = bool(best.costs.isfinite().all())
            if stiffer.gain_over(best) > _LARGE_GAIN or (is_on_edge and stiffer.costs.isfinite().all()):
                best = stiffer
            elif is_stable:
                break
            is_on_edge = not is_stable
        return best

    def _paths(self, current: Iterate) -> Paths:
        """Episodes of the present policy from fresh starts, or of an earlier one that was much like it."""
        if self._explored is None or current.gain_over(self._explored[0]) > _LARGE_GAIN:
            self._explored = current, self.setting.explore(current.model)
        return self._explored[1]

    def _evaluated(self, model: TermValue, frozen: Iterate, steps: int = _STEPS) -> Proposing[TermEvaluation]:
        """`model`, fitted to the value of the policy of `frozen`."""
        setting = self.setting
        policy = setting.solution(frozen.model).policy
        # Away from a state of rest, the equation alone would leave V's level loose.
        evaluation = TermEvaluation(setting, model, policy, self._paths(frozen), is_anchored=not model.rests)
        for step in evaluation.steps(Pace(steps, self.deadline)):
            self.progress += (1 - self.progress) / (8 * _STEPS)  # how many steps are left is not known
            yield replace(step, progress=self.progress)
        return evaluation

    def _improved(self, current: Iterate, old: TermValue, new: TermValue) -> Proposing[Iterate]:
        """The policy that is greedy for `new`, or for a value part of the way there from `old`, if that costs less."""
        for share in _SHARES:
            trial = yield from self._tried(new.with_theta(old.theta.lerp(new.theta, share)))
            if trial.gain_over(current) > 0:
                return trial
            if trial.gain_over(current) > -self.task.target_gap:  # then there is nothing in between either
                break
        return current

    def _iterated(self, current: Iterate) -> Proposing[Iterate]:
        """Policy iteration with the present terms, until it gains little."""
        for _ in range(_MOST_ITERATIONS):
            evaluation = yield from self._evaluated(current.model, current)
            self.residual = evaluation.residual
            before = current
            current = yield from self._improved(current, current.model, evaluation.model)
            if current.gain_over(before) < self.task.target_gap:
                break
        return current

    def _with_best_kind(self, current: Iterate, kinds: dict[str, Family]) -> Proposing[Iterate]:
        """The best of one iteration with each kind of term added."""
        widened = {name: current.model.with_family(family, self.setting.generator) for name, family in kinds.items()}
        fitted = {}
        for name, model in widened.items():
            fitted[name] = yield from self._evaluated(model, current)
        self.residual = min((evaluation.residual for evaluation in fitted.values()), default=0.0)
        plausible = [name for name, evaluation in fitted.items() if evaluation.residual <= _POOR_FIT * self.residual]
        trials = {}
        for name in plausible:
            trials[name] = yield from self._improved(current, widened[name], fitted[name].model)
        ranked = sorted(plausible, key=lambda name: (-trials[name].gain_over(current), fitted[name].residual))
        best = trials[ranked[0]] if ranked else current
        if ranked and best is current:  # the terms begin at zero, and may only have needed longer
            longer = yield from self._evaluated(fitted[ranked[0]].model, current, 3 * _STEPS)
            best = yield from self._improved(current, widened[ranked[0]], longer.model)
        others = ranked if best is current else ranked[1:]
        _log.debug("Kinds of term, the best first: %s", ranked)
        self.spare = kinds[others[0]] if others else None
        return best

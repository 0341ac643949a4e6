"""Policy iteration from a fitted policy: evaluate it, improve it, and let paired rollouts decide which policy acts."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.solver.budget import EVALUATING, ITERATING, Budget
from sdpi_rl.solver.diagnosis import mismatches
from sdpi_rl.solver.evaluation import schedule
from sdpi_rl.solver.evaluation.evaluator import Evaluator, visits_of
from sdpi_rl.solver.policy_iteration.chain_lengths import at_length
from sdpi_rl.solver.policy_iteration.training import Step, Trainer
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.teaching import Lesson, Teacher
from sdpi_rl.solver.trials import Trial

_EVALUATION_STEPS, _MOST_EVALUATIONS = 36, 4
_PREDICTS = 0.02  # the mean error of a fitted policy's value at which evaluation stops
_EVALUATION_PROGRESS, _FAR_OFF = 0.8, 0.07  # it also stops when a round leaves this much of an error that is not large
_PREDICTS_CLOSELY = 3  # times the target gap: the largest error of a greedy policy's value at which iteration stops
_PROMISING = 3.0  # times the acting policy's gap. A greedy policy further behind is fragile, not undertrained.
_QUICK_STAGES = 2  # states, up to which a first stage takes less time than polishing does
_MISLEADING = 0.1  # a value this far off is a worse start for the stages than none
_USUAL_STAGES, _WORTH_MORE = 2, 10  # a third stage doubles the time, and closes no gap below this many targets
_HOPELESS = 10  # times the greedy policy's gap: polishing does not make up so much
_WORTH_ALL = 0.02  # a gap above which the less promising way to improve is tried as well
_LOGGED = 8  # steps between the figures of an evaluation

_log = logging.getLogger(__name__)


class GuidedIteration:
    """Iterate over it to train. `result` holds the best policy so far, and `trial` how it did."""

    trial: Trial
    lesson: Lesson
    working: Problem

    def __init__(self, result: Result, teacher: Teacher, evaluator: Evaluator, budget: Budget, goes_on: bool) -> None:
        self.result, self.teacher, self.evaluator, self.budget = result, teacher, evaluator, budget
        self.problem, self.settings, self.target_gap = result.problem, evaluator.settings, teacher.target_gap
        self.earlier = result.policy if goes_on else None
        self.value: Solution | None = None  # the latest that evaluation gave, of whichever policy
        self.is_evaluated = False  # whether that was the acting policy

    def __iter__(self) -> Iterator[Step]:
        earlier = self.earlier
        yield from self._learn("guides", self.teacher.imitate())
        if earlier is not None and (trial := self.lesson.yardstick.trial(earlier)).excess_over(self.trial) < 0:
            self.result, self.trial = replace(self.result, policy=earlier), trial
        if self.trial.run.diverged.all():
            return
        # The stages of greedy steps know nothing of constraints, and grow a finite horizon.
        may_iterate, steps = not self.problem.is_constrained and not self.problem.is_endless, self.settings.steps
        if not may_iterate or steps:
            yield from self._polish()
        first = steps and (-(-steps // 3) if may_iterate else steps)
        yield from self._evaluate(first, rounds=1 if may_iterate or steps else _MOST_EVALUATIONS)
        is_promising = self._offer(self.result.solution) or self.problem.dim <= _QUICK_STAGES
        if steps and first and steps > first:
            yield from self._iterate(steps - first)
        elif may_iterate and not steps:
            sooner, later = (self._iterate, self._polish) if is_promising else (self._polish, self._iterate)
            yield from () if self._is_done else sooner()
            yield from later() if self.trial.gap > _WORTH_ALL or self.trial.failures else ()
            if self.result.policy.kind != "greedy" and not (self.is_evaluated and self._errors.mean() <= _PREDICTS):
                yield from self._evaluate(None, _MOST_EVALUATIONS)

    def _learn(self, phase: str, lessons: Iterator[Lesson]) -> Iterator[Step]:
        for number, lesson in enumerate(lessons, 1):
            if phase == "guides" or lesson.trial.excess_over(self.trial) < 0:
                self.result, self.trial, self.is_evaluated = (
                    replace(self.result, policy=lesson.policy),
                    lesson.trial,
                    False,
                )
            self.lesson, self.working = lesson, _narrowed(self.problem, lesson.policy.box)
            yield Step(0, 1 - 0.6**number, phase, {"rollout/gap": self.trial.gap})

    def _polish(self) -> Iterator[Step]:
        """Improve the fitted policy on its own rollouts."""
        if self.lesson.trial.gap > _HOPELESS * max(self.trial.gap, self.target_gap):
            return iter(())
        return self._learn("polishing", self.teacher.polish(self.lesson))

    def _evaluate(self, steps: int | None, rounds: int) -> Iterator[Step]:
        """Fit the value of the policy that acts, until it predicts the cost of its trial."""
        evaluator, policy = self.evaluator, self.result.policy
        visits = visits_of(self.problem, policy, self.trial.run, evaluator.generator)
        solution = evaluator.first(self.working, visits) if self.value is None else self.value
        before = math.inf
        for _ in range(rounds):
            pace = schedule.Pace(steps or _EVALUATION_STEPS, self.budget.deadline(EVALUATING))
            for solution, residual in evaluator.steps(solution, policy, visits, pace):  # noqa: B020
                self.result = replace(self.result, solution=at_length(solution, self.working))
                is_due = pace.taken % _LOGGED == 0 or pace.progress == 1
                yield Step(
                    evaluator.stage.batch, pace.progress, "evaluation", _figures(solution, residual) if is_due else {}
                )
            _log.debug("evaluation: the value is %.2g off on average", error := float(self._errors.mean()))
            if not error > _PREDICTS or _EVALUATION_PROGRESS * before < error < _FAR_OFF:
                break
            before = error
        self.value, self.is_evaluated = solution, True

    def _iterate(self, steps: int | None = None) -> Iterator[Step]:
        """Evaluate and improve greedily in turn, with a wider network in each stage."""
        if self.budget.is_spent and not steps:
            return
        settings = replace(self.settings, steps=steps, max_seconds=self.budget.left(ITERATING))
        generator, error = self.evaluator.generator, self.evaluator.model_error
        start = self.result.solution if self._errors.mean() < _MISLEADING else None
        trainer = Trainer(self.working, settings, generator, start, 1.0, error, is_open_ended=True)
        stages = 0
        for step in trainer:
            stages += step.progress == 1
            is_promising = step.progress < 1 or self._offer(trainer.solution(self.working))
            yield step
            has_enough = stages >= _USUAL_STAGES and 1 < self.trial.gap / self.target_gap < _WORTH_MORE
            if step.progress == 1 and (self._is_done or has_enough or not is_promising):
                return

    def _offer(self, solution: Solution) -> bool:
        """Let the policy greedy for `solution` act if it is no worse. Says whether it came near, at least."""
        greedy = self.lesson.yardstick.trial(solution.policy)
        excess = greedy.excess_over(self.trial)
        _log.debug("greedy: gap %.2g, which is %.2g above the acting policy's", greedy.gap, excess)
        # Half of the target is below what the user cares about, and the greedy policy serves a wider region.
        is_no_worse = excess <= self.target_gap / 2 and greedy.failures < 0.5
        if self.problem.is_endless:  # an offset costs little in one episode, but lasts for ever
            is_no_worse &= bool(greedy.run.step_costs[-1].mean() <= self.trial.run.step_costs[-1].mean())
        if is_no_worse:
            self.result, self.trial = replace(self.result, solution=solution, policy=solution.policy), greedy
        return excess <= max((_PROMISING - 1) * self.trial.gap, _PROMISING * self.target_gap)

    @property
    def _errors(self) -> Tensor:
        return mismatches(self.result.solution, self.trial.run)[~self.trial.failed]

    @property
    def _is_done(self) -> bool:
        """Whether the gap is small, and a greedy policy's value predicts the cost from every start."""
        if self.trial.gap > self.target_gap or self.trial.failures:
            return False
        _log.debug("the value is at most %.2g off", error := float(self._errors.max()))
        # From one initial state there is no wider region that further stages would make the value right in.
        wanted = _PREDICTS_CLOSELY * self.target_gap if len(self.trial.failed) > 1 else _PREDICTS
        return self.result.policy.kind != "greedy" or error <= wanted


def _figures(solution: Solution, residual: Tensor) -> dict[str, float]:
    return {
        "train/residual_rms": float(residual.square().mean().sqrt()),
        "train/residual_max": float(residual.abs().max()),
        "train/h": float(solution.equation.h.min()),
    }


def _narrowed(problem: Problem, needed: Box) -> Problem:
    """`problem`, with limits that are loose or infinite brought in to the controls that are `needed`."""
    if problem.typical_controls is problem.controls or not isinstance(problem.controls, Box):
        return problem.narrowed()
    return problem.narrowed(needed)

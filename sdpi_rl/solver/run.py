"""One call of the solver: start from a fitted policy, evaluate it, improve it greedily, and keep the better."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from dataclasses import replace

import torch

from sdpi_rl.dynamics.report import report_of
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Box, Problem
from sdpi_rl.solver import schedule
from sdpi_rl.solver.chain_lengths import at_length
from sdpi_rl.solver.diagnosis import judged, mismatches, start_of
from sdpi_rl.solver.evaluation import evaluate, first_solution, untrained, visits_of
from sdpi_rl.solver.plan import MOST_DENSE, plan
from sdpi_rl.solver.result import Result, own_copy
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.teaching import Teacher
from sdpi_rl.solver.training import Step, Trainer, require_same_layout
from sdpi_rl.solver.training_region import Asked, asked_envelope
from sdpi_rl.solver.trials import Trial, Yardstick
from sdpi_rl.solver.units import first_region
from sdpi_rl.trajectories.optimiser import Optimiser

_EVALUATION_STEPS, _MOST_EVALUATIONS = 30, 3
_PREDICTS = 0.02  # the mean error of a fitted policy's value at which evaluation stops
_PREDICTS_CLOSELY = 0.006  # the largest error of a greedy policy's value at which iteration stops
_HOPELESS = 5  # times the gap. A greedy policy this far behind after a whole stage is fragile, not undertrained.
_MOST_RESIDUAL = 0.3
_TEACHING, _EVALUATING, _ITERATING = 0.45, 0.65, 0.85  # when each ends, as a share of `max_seconds`
_MEASURED, _HURRIEDLY_MEASURED = 24, 6  # starts from which the gap is measured
_DEFAULT_GAP = 1e-3


_log = logging.getLogger(__name__)


class Run:
    """Iterate over it to train, then `judge`. `result` is always the best so far."""

    def __init__(
        self,
        problem: Problem,
        dt: float,
        settings: Settings,
        generator: torch.Generator,
        previous: Result | None = None,
        effort: float = 1.0,
    ) -> None:
        problem = own_copy(problem, report := report_of(problem))
        if previous is not None:
            require_same_layout(previous.problem, problem)
        self.problem, self.dt, self.settings, self.generator = problem, dt, settings, generator
        self.previous, self.effort, self.report, self.started = previous, effort, report, time.perf_counter()
        self.error = (
            None if report is None else torch.tensor(report.componentwise_error, device=generator.device).double()
        )
        self.target_gap, self.seed = settings.target_gap or _DEFAULT_GAP, generator.initial_seed() % 2**31
        self.faults = ["training was stopped before its schedule ended"]
        self.optimiser: Optimiser | None = None
        self.trainer: Trainer | None = None
        self._result: Result | None = None
        obstacles = settings.against_guides() + ["Problem(h=)"] * (problem.h is not None)
        obstacles += [f"over {MOST_DENSE} states"] * (problem.dim > MOST_DENSE) + ["a chain"] * (
            problem.structure is not None
        )
        self.is_guided = not obstacles
        if obstacles:
            self._unguided(" and ".join(obstacles) + " rules them out")
            return
        working = problem.narrowed().strict()
        self.stage = plan(working, settings, 1.0, generator)[0]
        self.asked = Asked(None, asked_envelope(working, working, settings), 0.0 if self.error is None else self.error)
        self._keep(untrained(working, first_region(working, generator), self.stage, settings, self.asked, generator))
        self._result = (
            self._result
            if previous is None
            else replace(self.result, solution=self._for_here(previous.solution), policy=previous.policy)
        )

    def _unguided(self, reason: str) -> None:
        """Prepare to run the paper's algorithm alone."""
        if needs := [name for name in self.problem.features() if name not in ("a discount", "parameters")]:
            raise ValueError(
                f"A problem with {' and '.join(needs)} is solved from optimised trajectories, but {reason}."
            )
        start = None if self.previous is None else self.previous.solution
        self.trainer = Trainer(self.problem.narrowed(), self.settings, self.generator, start, self.effort, self.error)
        self._result = None

    def __iter__(self) -> Iterator[Step]:
        if self.is_guided:
            try:
                self.optimiser = Optimiser(self.problem, self.dt, self.seed)
                teacher = Teacher(self.optimiser, self.target_gap, self.generator, self._deadline(_TEACHING))
            except NotApplicable as reason:
                self._unguided(str(reason))
            else:
                yield from self._guided(teacher)
                self.faults = _infeasible(teacher)
                return
        assert self.trainer is not None
        for step in self.trainer:
            self._result = None
            yield step
        residual = self.trainer.checkpoints.relative_residual
        self.faults = [f"the held-out residual is {residual:.0%} of the rate at which cost accrues"] * (
            not residual <= _MOST_RESIDUAL
        )

    def _guided(self, teacher: Teacher) -> Iterator[Step]:
        # Start: a policy fitted to optimised trajectories.
        for number, lesson in enumerate(teacher):
            self._result = replace(self.result, policy=lesson.policy)
            yield Step(0, 1 - 0.5 ** (number + 1), "guides", {"rollout/gap": lesson.trial.gap})
        yardstick, trial, working = lesson.yardstick, lesson.trial, _narrowed(self.problem, lesson.policy.box)
        if self.previous is not None and (earlier := yardstick.trial(self.previous.policy)).excess_over(trial) < 0:
            self._result, trial = replace(self.result, policy=self.previous.policy), earlier
        if trial.run.diverged.all():
            return

        # Evaluate it, and improve greedily if rollouts show that this is no worse.
        may_iterate = not self.problem.is_constrained and not self.problem.is_endless
        steps = self.settings.steps
        evaluated = steps and (-(-steps // 3) if may_iterate else steps)
        yield from self._evaluate(working, trial, evaluated)
        solution = self.result.solution
        trial, greedy = self._offer(solution, yardstick, trial)
        if not may_iterate or (self._is_done(trial) if steps is None else steps == evaluated):
            return

        # Go on evaluating and improving in turn, with a wider network in each stage.
        settings = replace(
            self.settings, steps=steps and evaluated and steps - evaluated, max_seconds=self._seconds_left(_ITERATING)
        )
        trainer = Trainer(working, settings, self.generator, solution, self.effort, self.error, is_open_ended=True)
        for step in trainer:
            if step.progress == 1:
                trial, greedy = self._offer(trainer.solution(working), yardstick, trial)
            yield step
            if step.progress == 1 and (self._is_done(trial) or not greedy.excess_over(trial) < _HOPELESS * trial.gap):
                return

    def _evaluate(self, working: Problem, trial: Trial, steps: int | None) -> Iterator[Step]:
        """Fit the value of the policy that acts, until it predicts the cost of `trial`."""
        policy, settings, generator = self.result.policy, self.settings, self.generator
        visits = visits_of(self.problem, policy, trial.run, generator)
        solution = first_solution(working.strict(), visits, self.stage, settings, self.asked, generator)
        for _ in range(1 if steps else _MOST_EVALUATIONS):
            pace = schedule.Pace(steps or _EVALUATION_STEPS, self._deadline(_EVALUATING))
            for solution, residual in evaluate(solution, policy, visits, self.stage.batch, pace, settings, generator):  # noqa: B020
                self._result = replace(self.result, solution=solution)
                metrics = {
                    "train/residual_rms": residual.square().mean().sqrt(),
                    "train/residual_max": residual.abs().max(),
                }
                is_due = pace.taken % 10 == 0 or pace.progress == 1
                yield Step(
                    self.stage.batch,
                    pace.progress,
                    "evaluation",
                    {tag: float(z) for tag, z in metrics.items() if is_due},
                )
            errors = mismatches(solution, trial.run)[~trial.failed]
            _log.debug("evaluated: the value is %.2g off on average", float(errors.mean()))
            if not errors.mean() > _PREDICTS:
                break
        self._result = replace(self.result, solution=at_length(solution, working))

    def _offer(self, solution: Solution, yardstick: Yardstick, acting: Trial) -> tuple[Trial, Trial]:
        """Let the policy greedy for `solution` act if it is no worse. Returns the acting one's trial, and its own."""
        greedy = yardstick.trial(solution.policy)
        # Half of the target is below what the user cares about, and the greedy policy serves a wider region.
        _log.debug("greedy: gap %.2g, %.2g above the acting policy", greedy.gap, greedy.excess_over(acting))
        if greedy.excess_over(acting) > self.target_gap / 2 or greedy.failures > 0.5:
            return acting, greedy
        self._keep(solution)
        return greedy, greedy

    def _is_done(self, trial: Trial) -> bool:
        is_greedy = self.result.policy.kind == "greedy"
        errors = mismatches(self.result.solution, trial.run).max()
        _log.debug("the value is at most %.2g off", float(errors))
        return trial.gap <= self.target_gap and not trial.failures and not (is_greedy and errors > _PREDICTS_CLOSELY)

    def _keep(self, solution: Solution) -> None:
        self._result = Result(self.problem, solution, solution.policy, self.dt, self.report)

    def _for_here(self, solution: Solution) -> Solution:
        return at_length(solution, self.problem.narrowed(solution.problem.controls))

    def _deadline(self, share: float) -> float | None:
        return None if self.settings.max_seconds is None else self.started + share * self.settings.max_seconds

    def _seconds_left(self, share: float) -> float | None:
        return None if (deadline := self._deadline(share)) is None else max(deadline - time.perf_counter(), 1e-3)

    @property
    def result(self) -> Result:
        if self._result is None:
            assert self.trainer is not None
            self._keep(self.trainer.solution(self.problem.narrowed()))
        assert self._result is not None
        return self._result

    def judge(self) -> None:
        """Measure the result's gap on fresh starts, and give it its diagnosis."""
        measured = _MEASURED if self.settings.max_seconds is None else _HURRIEDLY_MEASURED
        result = self.result
        if self.settings.target_gap is None:
            measured, result = 0, replace(result, gap_note="target_gap is None")
        self._result = judged(result, self.faults, measured, self.optimiser, self.seed)


def _narrowed(problem: Problem, needed: Box) -> Problem:
    """`problem`, with limits that are loose or infinite brought in to the controls that are `needed`."""
    if problem.typical_controls is problem.controls or not isinstance(problem.controls, Box):
        return problem.narrowed()
    return problem.narrowed(needed)


def _infeasible(teacher: Teacher) -> list[str]:
    """A fault if there are initial states from which the problem has no solution."""
    plans, problem = teacher.tried, teacher.problem
    if not plans.infeasible.any():
        return []
    goals = ["keeps the constraints"] * (problem.constraints is not None) + ["reaches the target"] * (
        problem.target is not None
    )
    return [
        f"from {float(plans.infeasible.double().mean()):.0%} of {len(plans)} initial states no control was found that "
        f"{' and '.join(goals)}, for example from {start_of(problem, plans.states[0, plans.infeasible][0])}"
    ]

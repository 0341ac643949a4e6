"""Greedy improvement as methods of the solver: one step of it, stages of it, or the paper's algorithm alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.policy_iteration.training import Trainer
from sdpi_rl.solver.prediction import MOST_VALUE_ERROR
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.task import Task

QUICK_STAGES = 2  # states, up to which a stage takes a few seconds
_FRAGILE = 3.0  # times the incumbent's gap. A greedy policy further behind will not catch up with more training.
_MOST_RESIDUAL = 0.3  # of the rate at which cost accrues


def _greedy_candidate(task: Task, solution: Solution) -> Candidate:
    result = task.result(solution)
    return Candidate.with_value(result, task.value_validation.trial(result.policy))


class GreedyStep(Method):
    """Proposes the policy that is greedy for the value of the incumbent."""

    name = "greedy step"
    time_share = 1.0

    def is_needed(self, best: Incumbent) -> bool:
        if best.is_empty or best.result.policy.follows_value or math.isinf(best.candidate.value_error):
            return False
        # The fitted policy is exact at each set-point. A greedy one leaves an offset, which costs too little to show.
        problem = self.task.problem
        return best.is_far or not (problem.is_endless and problem.moving < problem.dim)

    def propose(self, best: Incumbent) -> Iterator[Candidate]:
        yield _greedy_candidate(self.task, best.result.solution)


class GreedyIteration(Method):
    """Evaluates and improves in turn from the incumbent's value, with a wider network in each stage.

    With `steps`, or a `tolerance` in the settings, it runs until those are met. With process noise no gap tells it
    when to stop, so it runs until the residual is small.
    """

    name = "policy iteration"
    time_share = 0.85

    def __init__(self, task: Task, steps: int | None = None) -> None:
        super().__init__(task)
        self.settings = replace(task.settings, steps=steps)
        self.is_asked_for = steps is not None or task.settings.tolerance is not None or task.noise is not None
        self.is_optional = steps is None
        self.patience = math.inf if self.is_asked_for else 1

    def is_needed(self, best: Incumbent) -> bool:
        if best.is_empty or best.trial.run.diverged.all():
            return False
        if self.is_asked_for:
            return True
        if best.result.policy.follows_value:
            return not (best.has_good_policy and best.has_good_value)
        return best.is_far or (self.task.problem.dim <= QUICK_STAGES and not best.has_good_policy)

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        solution = best.result.solution
        start = solution if best.candidate.value_error < MOST_VALUE_ERROR else None  # worse than none
        trainer = Trainer(self.task, solution.problem, self.settings, start, self.deadline)
        for stage in trainer.stages():
            yield from stage
            candidate = _greedy_candidate(self.task, trainer.solution())
            yield candidate
            is_fragile = candidate.trial.gap > _FRAGILE * max(best.trial.gap, best.target_gap)
            if trainer.is_fitted if self.is_asked_for else is_fragile:
                return


class PlainIteration(Method):
    """The paper's algorithm alone, where there are no guides. Held-out residuals choose among its iterates."""

    name = "policy iteration"
    time_share = 0.95

    def is_needed(self, best: Incumbent) -> bool:
        return best.is_empty

    def propose(self, best: Incumbent) -> Iterator[Step]:
        task = self.task
        start = None if task.previous is None else task.previous.solution
        trainer = Trainer(task, task.problem.narrowed(), task.settings, start, self.deadline, task.effort)
        for stage in trainer.stages():
            for step in stage:
                yield replace(step, draft=lambda: task.result(trainer.solution()))
            if trainer.is_fitted:
                break
        if not (residual := trainer.checkpoints.relative_residual) <= _MOST_RESIDUAL:
            self.faults.append(f"the held-out residual is {residual:.0%} of the rate at which cost accrues")

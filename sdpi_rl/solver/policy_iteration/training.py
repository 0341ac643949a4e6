"""Semi-discrete policy iteration: sample, evaluate the frozen policy, validate, improve."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterator

from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.solver.chain_lengths import at_length
from sdpi_rl.solver.evaluation import schedule
from sdpi_rl.solver.evaluation.fits import Fit
from sdpi_rl.solver.evaluation.loop import ValueFitting
from sdpi_rl.solver.evaluation.stages import Stage, plan
from sdpi_rl.solver.least_squares.optimisers import MEMORY, choose_optimiser
from sdpi_rl.solver.method import Step
from sdpi_rl.solver.policy_iteration.checkpoints import Checkpoints, measure
from sdpi_rl.solver.policy_iteration.guard import Guard
from sdpi_rl.solver.policy_iteration.improvement import FrozenPolicy
from sdpi_rl.solver.policy_iteration.state import State
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.task import Task

_REFINE_BELOW = 0.015  # a relative residual at which the policy is right, and the largest errors are what is left
_REFINING_MEMORY = 0.15  # refining chases moving points, so old batches mislead it
_WORTH_STARTING = 0.6  # of the last stage's time. A larger model hurried more than this ends worse than that one.


class Trainer:
    """Stages of ever wider models on `problem`, from the model of `start` if there is one."""

    def __init__(
        self,
        task: Task,
        problem: Problem,
        settings: Settings,
        start: Solution | None,
        deadline: float | None,
        effort: float = 1.0,
    ) -> None:
        self.task = task
        self.problem = problem
        self.start = start
        self.deadline = deadline
        self.planned = plan(problem.strict(), settings, effort, task.generator)
        if start is not None:
            self.planned = _from_size_of(start, self.planned)
        self.checkpoints = Checkpoints()
        self.fitting: _StageFitting

    def stages(self) -> Iterator[Iterator[Step]]:
        """The steps of each stage in turn, for as long as there is time for another."""
        checkpoints = self.checkpoints
        start = self.start
        caution = 1.0
        for stage in self.planned:
            started = time.perf_counter()
            stage = dataclasses.replace(stage, refines=checkpoints.relative_residual < _REFINE_BELOW)
            state = State.first(self.task, self.problem.strict(), stage, start)
            pace = schedule.Pace(stage.steps, self.deadline)
            self.fitting = _StageFitting(state, checkpoints, pace, caution)
            yield self.fitting.steps(pace)
            start = checkpoints.best if checkpoints.is_usable else None
            caution = self.fitting.caution
            now = time.perf_counter()
            if self.deadline is not None and self.deadline - now < _WORTH_STARTING * (now - started):
                return

    @property
    def is_fitted(self) -> bool:
        """Whether the held-out residual is within the tolerance of the present stage."""
        return self.checkpoints.is_usable and self.checkpoints.relative_residual <= self.fitting.state.stage.tolerance

    def solution(self) -> Solution:
        """The best checkpoint, or the latest iterate before there is one."""
        return at_length(self.checkpoints.best or self.fitting.state.solution, self.problem)


class _StageFitting(ValueFitting[Fit]):
    def __init__(self, state: State, checkpoints: Checkpoints, pace: schedule.Pace, caution: float) -> None:
        self.state = state
        self.batch = state.stage.batch
        self.checkpoints = checkpoints
        self.caution = caution
        self.policy = FrozenPolicy(state.settings)
        self._restart_optimiser()  # refuses a model too large for it, before any time is spent
        self.next_check = pace.next_check()
        self.state = state.explored(self.next_check)
        self.guard = Guard(self.state, 0.0, self.next_check, caution)
        checkpoints.begin_stage(self.state)

    def draw(self, pace: schedule.Pace) -> tuple[Tensor, list[Fit]]:
        self.state, fits = self.state.shrunk(pace.progress).fits(self.policy, pace.progress)
        return self.state.solution.model.theta, fits

    def share_done(self, pace: schedule.Pace) -> float:
        return self.policy.share_done(pace.progress)

    def take(self, theta: Tensor, fits: list[Fit], pace: schedule.Pace) -> dict[str, float]:
        before = self.state.solution.model.theta
        self.state = self.state.with_theta(theta)
        is_due = pace.progress >= self.next_check - 1e-9 or self.policy.is_due(pace.progress)
        metrics = self._validate(before, pace) if is_due else {}
        # By default the next step's policy is greedy for the new value already.
        if self.policy.improve(self.state.solution, pace.progress):
            self._restart_optimiser()
        return metrics

    def _validate(self, before: Tensor, pace: schedule.Pace) -> dict[str, float]:
        """On held-out points, then by rollouts, which also give the next points to train on."""
        state = self.state.shrunk(pace.progress)
        metrics = measure(state, self.policy, before)
        next_check = pace.next_check()
        state = state.explored(next_check)
        if self.guard.objects_to(state):
            self.guard = self.guard.retreated()
            pace.progress = self.guard.progress
            self._restart_optimiser()
        else:
            self.guard = self.guard.keeping(state, pace.progress, next_check)
            self.checkpoints.offer(state, self.policy)
        self.state = self.guard.state
        self.next_check = self.guard.next_check
        self.caution = self.guard.caution
        return metrics

    def _restart_optimiser(self) -> None:
        state = self.state
        settings = state.settings
        memory = _REFINING_MEMORY if state.stage.refines else MEMORY
        self.optimiser = choose_optimiser(
            state.solution.model, settings.optimizer, settings.learning_rate, memory, is_careful=not state.is_warm
        )


def _from_size_of(start: Solution, stages: list[Stage]) -> list[Stage]:
    """The stages for going on from a trained model: one at its own size, then any larger ones."""
    model = start.model
    same = [i for i, stage in enumerate(stages) if stage.kind == model.kind]
    if not same:
        return [dataclasses.replace(stages[-1], kind=model.kind, shape=model.shape)]
    index = next((i for i in same if stages[i].shape.hidden[0] >= model.shape.hidden[0]), same[-1])
    return [dataclasses.replace(stages[index], shape=model.shape), *stages[index + 1 :]]

"""Semi-discrete policy iteration: sample, evaluate the frozen policy, validate, improve."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.solver.evaluation import schedule
from sdpi_rl.solver.evaluation.stages import Stage, plan
from sdpi_rl.solver.least_squares.optimisers import Optimiser, choose_optimiser
from sdpi_rl.solver.policy_iteration.chain_lengths import at_length
from sdpi_rl.solver.policy_iteration.guard import Guard
from sdpi_rl.solver.policy_iteration.improvement import PolicyIteration
from sdpi_rl.solver.policy_iteration.state import State
from sdpi_rl.solver.policy_iteration.validation import Checkpoints, measure
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solution import Solution

_POLISH_BELOW = 0.015  # a relative residual at which the policy is right, and the largest errors are what is left
MEMORY, _POLISHING_MEMORY = 0.5, 0.15  # polishing chases moving points, so old batches mislead it
_OF_TIME = 0.95  # of `max_seconds`; the rest is for the last validation
_WORTH_STARTING = 0.6  # of the last stage's time. A larger model hurried more than this ends worse than that one.


@dataclass(frozen=True)
class Step:
    """What one optimiser step reports."""

    points: int  # 0 for work that is not a step on the value
    progress: float  # through the present phase
    phase: str
    metrics: dict[str, float]  # empty between validations


class Trainer:
    """One run. Iterate over it to train; `solution` is the best checkpoint so far.

    It stops at the first stage whose residual is small enough, unless it `is_open_ended` and its caller decides.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        generator: torch.Generator,
        previous: Solution | None = None,
        effort: float = 1.0,
        model_error: Tensor | None = None,
        is_open_ended: bool = False,
    ) -> None:
        self.settings, self.generator, self.previous = settings, generator, previous
        self.deadline = None if settings.max_seconds is None else time.perf_counter() + _OF_TIME * settings.max_seconds
        self.problem, self.model_error = problem.strict(), model_error
        self.stages = plan(self.problem, settings, effort, generator)
        if previous is not None:
            self.stages = _from_size_of(previous, self.stages)
        self.checkpoints = Checkpoints()
        self.state: State
        self.caution, self.is_open_ended = 1.0, is_open_ended and settings.tolerance is None
        self._begin(self.stages[0], previous)

    def __iter__(self) -> Iterator[Step]:
        for number, stage in enumerate(self.stages):
            started, checkpoints = time.perf_counter(), self.checkpoints
            if number:
                stage = dataclasses.replace(stage, polishes=checkpoints.relative_residual < _POLISH_BELOW)
                self._begin(stage, checkpoints.best if checkpoints.is_usable else None)
            yield from self._train(number)
            now = time.perf_counter()
            out_of_time = self.deadline is not None and self.deadline - now < _WORTH_STARTING * (now - started)
            is_fitted = checkpoints.is_usable and checkpoints.relative_residual <= stage.tolerance
            if out_of_time or (is_fitted and not self.is_open_ended):
                return

    def _train(self, number: int) -> Iterator[Step]:
        stage, policy, optimiser = self.state.stage, PolicyIteration(self.settings), self._optimiser()
        pace = schedule.Pace(stage.steps, self.deadline)
        state = self.state.explored(until := pace.next_check(schedule.CHECK_GROWING))
        guard = Guard(state, 0.0, until, self.caution)
        self.checkpoints.begin_stage(state)
        while pace.progress < 1:
            # Evaluate: one step on the equation of the frozen policy.
            state, fits = state.shrunk(pace.progress).fits(policy, pace.progress)
            theta = state.solution.model.theta
            state = state.with_theta(optimiser.step(theta, fits, policy.share_done(pace.progress), guard.caution))
            pace.advance()

            # Validate: on held-out points, then by rollouts, which also give the next points to train on.
            metrics = {}
            if pace.progress >= until - 1e-9 or policy.is_due(pace.progress):
                state = state.shrunk(pace.progress)
                metrics = measure(state, policy, before=theta)
                until = pace.next_check(state.steps_to_check(pace.progress))
                state = state.explored(until)
                if guard.objects_to(state):
                    guard = guard.retreated()
                    self.state, pace.progress, until = guard.state, guard.progress, guard.until
                    state, optimiser = self.state, self._optimiser()
                else:
                    guard = guard.keeping(state, pace.progress, until)
                    self.checkpoints.offer(state, policy)
            self.state, self.caution = state, guard.caution

            # Improve. By default the next step's policy is already greedy for the new value.
            if policy.improve(state.solution, pace.progress):
                optimiser = self._optimiser()
            yield Step(stage.batch, pace.progress, f"stage {number + 1}", metrics)

    def _begin(self, stage: Stage, start: Solution | None) -> None:
        self.state = State.first(self.problem, stage, self.settings, self.generator, start, self.model_error)
        self._optimiser()  # refuses a model too large for it, before any time is spent

    def _optimiser(self) -> Optimiser:
        state, settings = self.state, self.settings
        memory = _POLISHING_MEMORY if state.stage.polishes else MEMORY
        return choose_optimiser(
            state.solution.model, settings.optimizer, settings.learning_rate, memory, not state.is_warm
        )

    def solution(self, problem: Problem) -> Solution:
        """The best checkpoint, or the latest iterate before there is one, for the full-length `problem`."""
        return at_length(self.checkpoints.best or self.state.solution, problem)


def _from_size_of(previous: Solution, stages: list[Stage]) -> list[Stage]:
    """The stages for going on from a trained model: one at its own size, then any larger ones."""
    model = previous.model
    same = [i for i, stage in enumerate(stages) if stage.kind == model.kind]
    if not same:
        return [dataclasses.replace(stages[-1], kind=model.kind, shape=model.shape)]
    index = next((i for i in same if stages[i].shape.hidden[0] >= model.shape.hidden[0]), same[-1])
    return [dataclasses.replace(stages[index], shape=model.shape), *stages[index + 1 :]]


def require_same_layout(trained: Problem, problem: Problem) -> None:
    """Refuse to go on learning on a problem that the trained value model does not fit."""
    for name in ("dim", "moving", "horizon", "periodic", "structure"):
        if getattr(trained, name) != getattr(problem, name):
            raise ValueError(
                f"This agent was trained with {name} = {getattr(trained, name)}, but this environment has "
                f"{getattr(problem, name)}. Make a new SDPI() for it."
            )

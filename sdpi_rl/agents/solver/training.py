"""Semi-discrete policy iteration: sample, evaluate the frozen policy, validate, improve."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.agents.solver import schedule
from sdpi_rl.agents.solver.improvement import PolicyIteration
from sdpi_rl.agents.solver.optimisers import Adam, GaussNewton, Optimiser
from sdpi_rl.agents.solver.plan import Stage, plan
from sdpi_rl.agents.solver.settings import Settings
from sdpi_rl.agents.solver.solution import Solution
from sdpi_rl.agents.solver.validation import Checkpoints
from sdpi_rl.agents.solver.workspace import Workspace
from sdpi_rl.problem import Problem

_MOST_FOR_GAUSS_NEWTON = 6_000
VALIDATIONS = 12


@dataclass(frozen=True)
class Step:
    """What one optimiser step reports."""

    points: int
    progress: float  # through the present stage
    stage: int
    metrics: dict[str, float]  # empty between validations


class Trainer:
    """One run. Iterate over it to train; `solution` is the best checkpoint so far."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        generator: torch.Generator,
        previous: Solution | None = None,
        effort: float = 1.0,
        model_error: Tensor | None = None,
    ) -> None:
        self.settings, self.generator, self.previous = settings, generator, previous
        self.deadline = None if settings.max_seconds is None else time.perf_counter() + 0.95 * settings.max_seconds
        self.problem, self.model_error = problem._strict(), model_error
        self.stages = plan(self.problem, settings, effort, generator)
        if previous is not None:
            self.stages = _from_size_of(previous, self.stages)
        self.checkpoints = Checkpoints()
        self.finished = False
        self._begin(self.stages[0], previous)

    def __iter__(self) -> Iterator[Step]:
        for number, stage in enumerate(self.stages):
            started = time.perf_counter()
            if number:
                self._begin(stage, self.checkpoints.best)
            yield from self._train(number, stage)
            self.finished, now = True, time.perf_counter()
            out_of_time = self.deadline is not None and self.deadline - now < (now - started) / 2
            if out_of_time or self.checkpoints.relative_residual <= self.settings.tolerance:
                return

    def _train(self, number: int, stage: Stage) -> Iterator[Step]:
        work, policy = self.work, PolicyIteration(self.settings)
        pace, optimiser = schedule.Pace(stage.steps, self.deadline), self._optimiser()
        next_validation = 0.0
        while pace.progress < 1:
            if pace.progress >= next_validation:
                next_validation = pace.progress + 1 / VALIDATIONS
                work.refresh(pace.progress, next_validation)
            work.shrink(pace.progress)

            points = work.sampler.draw(stage.batch)
            fits = work.fits(points, policy, pace.progress)
            policy.note(work.model.theta)
            work.model.theta = optimiser.step(work.model.theta, fits, policy.share_done(pace.progress))
            pace.advance()

            metrics = {}
            if pace.progress >= min(1, next_validation) or policy.is_due(pace.progress):
                metrics = self.checkpoints.validate(work, policy, stage.batch)
            if policy.improve(work.solution, pace.progress):
                optimiser = self._optimiser()
            yield Step(stage.batch, pace.progress, number, metrics)

    def _begin(self, stage: Stage, start: Solution | None) -> None:
        self.work = Workspace(self.problem, stage, self.settings, self.generator, start, self.model_error)
        self.checkpoints.begin_stage()
        self._optimiser()  # refuses a model too large for it, before any time is spent

    def _optimiser(self) -> Optimiser:
        model, name = self.work.model, self.settings.optimizer
        size = len(model.theta)
        if name == "adam" or (name == "auto" and size > _MOST_FOR_GAUSS_NEWTON):
            unit = model.frame.gain * math.sqrt(model.sites) / model.problem.horizon
            return Adam(model.theta, self.settings.learning_rate, unit)
        remedy = 'Use optimizer="adam", or a smaller network.'
        limits.require_at_most("The number of parameters for Gauss-Newton", size, limits.MAX_PARAMETERS, remedy)
        return GaussNewton()

    def solution(self, problem: Problem) -> Solution:
        """The best checkpoint, or the latest iterate before there is one, for the full-length `problem`."""
        return self.work.at_length(self.checkpoints.best or self.work.snapshot(), problem)


def _from_size_of(previous: Solution, stages: list[Stage]) -> list[Stage]:
    """The stages for going on from a trained model: one at its own size, then any larger ones."""
    model = previous.model
    same = [i for i, stage in enumerate(stages) if stage.kind == model.kind]
    if not same:
        return [dataclasses.replace(stages[-1], kind=model.kind, shape=model.shape)]
    index = next((i for i in same if stages[i].shape.hidden[0] >= model.shape.hidden[0]), same[-1])
    return [dataclasses.replace(stages[index], shape=model.shape), *stages[index + 1 :]]

"""What one stage trains on: the model, the scheme and the sampler, kept in step with one another."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.problem.locality import resized, shortest
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.solver import schedule
from sdpi_rl.solver.chain_lengths import LongChain, tiled, tiled_box
from sdpi_rl.solver.exploration import fastest_rate
from sdpi_rl.solver.fitting import Fit, PolicyFit, anchor_fit
from sdpi_rl.solver.improvement import PolicyIteration
from sdpi_rl.solver.plan import Stage, new_model
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solution import Scheme, Solution
from sdpi_rl.solver.training_region import cover, needed_envelope
from sdpi_rl.solver.units import first_frame, fitted_frame

_FIRST_SHIFTS = 0.02, 0.003, 0.0003  # of a new model, a warm one, and one that is being polished
_OUTLIER = 15.0  # times the median residual


class Workspace:
    """A stage's state. It starts from the model of `start` if that is of the same kind. A chain is cut short."""

    def __init__(
        self,
        full: Problem,
        stage: Stage,
        settings: Settings,
        generator: torch.Generator,
        start: Solution | None,
        model_error: Tensor | None,
    ) -> None:
        if stage.is_local and not full.resizable:
            raise ValueError("A chain cannot be trained from its saved record. Pass the original environment.")
        self.settings, self.generator, self.polishes = settings, generator, stage.polishes
        self.problem = problem = resized(full, shortest(full, stage.sites(full))) if stage.is_local else full
        self.model_error = 0.0 if model_error is None else tiled(model_error, problem)
        self.sampler, self.asked_h, self.asked_N = cover(problem, full, stage, settings, self.model_error, generator)
        explores = self.sampler.mixture.paths > 0
        if start is not None and start.model.kind == stage.kind:
            self.model, self.is_warm = start.model.on(problem), True
            if stage.shape.hidden != self.model.shape.hidden:
                self.model = self.model.widened(stage.shape.hidden, generator)
            if explores:
                self.sampler.region = tiled_box(start.region, problem)
        else:
            frame = first_frame(problem, self.sampler.region, generator, per_site=stage.is_local)
            self.model, self.is_warm = new_model(stage, problem, frame, settings, generator), False
        self._fit_scheme_to_region()
        self.is_settled = False
        self.first_shift = _FIRST_SHIFTS[self.is_warm + (self.is_warm and stage.polishes)]
        self.shrink(0.0)
        grows = settings.continuation and explores and not self.is_warm
        self.first_reach = max(problem.horizon / 100, 0.7 / fastest_rate(self.solution)) if grows else problem.horizon
        self.long_chain = LongChain(self.solution, full) if problem.dim < full.dim else None

    @property
    def solution(self) -> Solution:
        """The present iterate. Its model changes as training goes on."""
        scheme = Scheme(self.h, self.N, self.extends)
        return Solution(self.problem, self.model, scheme, self.sampler.region, self.minimiser)

    def snapshot(self) -> Solution:
        """A copy of the present iterate."""
        return dataclasses.replace(self.solution, model=self.model.on(self.problem))

    def reach(self, progress: float) -> float:
        """The largest time to go that is trained at this point of the stage."""
        return schedule.reach(progress, self.first_reach, self.problem.horizon)

    def shrink(self, progress: float) -> None:
        """Set h for this point of the stage."""
        if not self.is_settled:
            progress = progress if self.settings.continuation else 1.0
            scales = self.sampler.region, self.N, self.model.frame.time_scale
            self.h = schedule.shifts(progress, *scales, self.asked_h, self.first_shift).to(self.generator.device)
            self.is_settled = progress >= schedule.SETTLED

    def refresh(self, until: float) -> None:
        """Follow the policy to the points to train on `until` that progress, and fit N and the units to them."""
        is_first = self.sampler.visits is None
        self.sampler.starts.room = schedule.room(until, self.is_warm)
        self.sampler.explore(self.solution, self.reach(until), self.N * (self.asked_h or 0.0))
        if (visits := self.sampler.visits) is None:
            return
        self._fit_scheme_to_region()
        # A frozen policy's parameters, and Adam's moments, belong to one frame.
        if not is_first and self.settings.iterations is None and self.settings.optimizer != "adam":
            self.model.reframe(fitted_frame(self.model, self.sampler.region, visits, self.polishes))

    def _fit_scheme_to_region(self) -> None:
        self.needed = needed_envelope(self.problem, self.sampler.region, self.model_error, self.generator)
        self.N = 1.1 * self.needed if self.asked_N is None else self.asked_N.to(self.needed)
        self.extends = bool((self.needed > self.N).any())
        self.minimiser = choose_minimiser(self.problem, self.sampler.region)

    def fits(self, batch: int, policy: PolicyIteration, progress: float) -> list[Fit]:
        """The least-squares problems of one step, on a fresh batch."""
        solution, visits, kind = self.solution, self.sampler.visits, self.settings.residual
        points = self.sampler.draw(batch, self.reach(progress))
        fit = PolicyFit(solution, *points, policy, kind)
        fits: list[Fit] = [fit]
        if visits is not None:
            fit.weigh_by_value(visits)
            fit.weights = fit.weights ** (0.25 if self.polishes else 1)
        self.sampler.remember(points, fit.errors)
        # Rollouts solve the continuous problem, so they let go well before a given h is reached.
        is_early = progress < schedule.GROWN and not self.polishes
        if visits is not None and policy.is_greedy and (self.asked_h is None or is_early):
            fits.append(anchor_fit(fit, visits, self.generator))
            if not self.polishes:
                fit.soften_outliers(_OUTLIER * fit.errors.median())
        if self.long_chain is not None:
            long = PolicyFit(*self.long_chain(solution, points, progress, self.generator), policy, kind)
            long.weights = long.weights * fit.weights.mean() * (self.problem.dim / long.x.shape[1]) ** 0.5
            fits.append(long)
        return fits

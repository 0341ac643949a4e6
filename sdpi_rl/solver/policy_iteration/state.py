"""The state of one stage: the model, its equation and the sampler. Each step returns a new one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.problem.frozen import frozen
from sdpi_rl.problem.functions import checked_together
from sdpi_rl.problem.locality import resized, shortest
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.scheme.arguments import beyond_the_theory
from sdpi_rl.solver.chain_lengths import LongChain, tiled, tiled_box
from sdpi_rl.solver.evaluation import schedule
from sdpi_rl.solver.evaluation.envelopes import Asked
from sdpi_rl.solver.evaluation.fits import Fit, PolicyFit, anchor_fit
from sdpi_rl.solver.evaluation.stages import Stage, new_model
from sdpi_rl.solver.evaluation.units import first_frame, fitted_frame
from sdpi_rl.solver.policy_iteration.exploration import fastest_rate
from sdpi_rl.solver.policy_iteration.improvement import FrozenPolicy
from sdpi_rl.solver.policy_iteration.sampling import Sampler
from sdpi_rl.solver.policy_iteration.training_region import cover
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solution import Solution

_FIRST_SHIFTS = 0.02, 0.003, 0.0003  # of a new model, a warm one, and one that is being refined
_OUTLIER = 15.0  # times the median residual
_REFINED_WEIGHTS = 0.25  # a power that flattens the weights, since refining is for the largest error anywhere


@dataclass(frozen=True)
class State:
    """Where a stage stands. Going back is keeping an old one."""

    solution: Solution
    sampler: Sampler
    needed: Tensor  # the least N (d,) that is monotone on the region
    stage: Stage
    settings: Settings
    asked: Asked
    is_warm: bool
    first_reach: float = 0.0
    long_chain: LongChain | None = None
    is_settled: bool = False  # whether h is final

    @staticmethod
    def first(
        full: Problem,
        stage: Stage,
        settings: Settings,
        generator: torch.Generator,
        start: Solution | None,
        model_error: Tensor | None,
    ) -> State:
        """It starts from the model of `start` if that is of the same kind. A chain is cut short."""
        if settings.certifiable and (reason := beyond_the_theory(full)):
            raise ValueError(f"{reason} Leave certifiable out: certify still says what the policy costs.")
        if stage.is_local and not full.resizable:
            raise ValueError("A chain cannot be trained from its saved record. Pass the original environment.")
        problem = frozen(resized(full, shortest(full, stage.sites(full)))) if stage.is_local else full
        error = 0.0 if model_error is None else tiled(model_error, problem)
        sampler, asked = cover(problem, full, stage, settings, error, generator)
        explores, is_warm = sampler.mixture.paths > 0, start is not None and start.model.kind == stage.kind
        if start is not None and is_warm:
            model = start.model.on(problem)
            if stage.shape.hidden != model.shape.hidden:
                model = model.widened(stage.shape.hidden, generator)
            sampler = replace(sampler, region=tiled_box(start.region, problem)) if explores else sampler
        else:
            frame = first_frame(problem, sampler.region, generator, per_site=stage.is_local)
            model = new_model(stage, problem, frame, settings, generator)
        equation, needed = asked.equation(problem, sampler.region, generator)
        solution = Solution(equation, model, sampler.region, choose_minimiser(problem, sampler.region))
        state = State(solution, sampler, needed, stage, settings, asked, is_warm).shrunk(0.0)
        grows = settings.continuation and explores and not is_warm
        reach = schedule.first_reach(problem.horizon, fastest_rate(solution)) if grows else problem.horizon
        long_chain = LongChain(state.solution, full) if problem.dim < full.dim else None
        return replace(state, first_reach=reach, long_chain=long_chain)

    def reach(self, progress: float) -> float:
        """The largest time to go that is trained at this point of the stage."""
        return schedule.reach(progress, self.first_reach, self.solution.problem.horizon)

    def steps_to_check(self, progress: float) -> int:
        """How many steps the rollouts made at this point of the stage may serve."""
        if self.reach(progress) < self.solution.problem.horizon:
            return schedule.CHECK_GROWING
        return schedule.CHECK_REFINING if self.stage.refines else schedule.CHECK_GROWN

    def with_theta(self, theta: Tensor) -> State:
        """With other parameters in the model."""
        return replace(self, solution=self.solution.with_theta(theta))

    def shrunk(self, progress: float) -> State:
        """With the h of this point of the stage."""
        if self.is_settled:
            return self
        solution, progress = self.solution, progress if self.settings.continuation else 1.0
        first = _FIRST_SHIFTS[self.is_warm + (self.is_warm and self.stage.refines)]
        scales = solution.region, solution.equation.N, solution.model.frame.time_scale
        h = schedule.shifts(progress, *scales, self.asked.h, first)
        solution = replace(solution, equation=replace(solution.equation, h=h))
        return replace(self, solution=solution, is_settled=progress >= schedule.SETTLED)

    def explored(self, until: float) -> State:
        """After following the policy to the points to train on `until` that progress, with N and the units refitted."""
        equation, model, problem = self.solution.equation, self.solution.model, self.solution.problem
        diffusion, room = equation.N * (self.asked.h or 0.0), schedule.room(until, self.is_warm)
        sampler = self.sampler.explored(self.solution, self.reach(until), room, diffusion)
        if sampler.visits is None:
            return replace(self, sampler=sampler)
        widened, needed = self.asked.equation(problem, sampler.region, sampler.generator)
        # A frozen policy's parameters, and Adam's moments, belong to one frame.
        if self.sampler.visits is not None and self.settings.iterations is None and self.settings.optimizer != "adam":
            model = model.reframed(fitted_frame(model, sampler.region, sampler.visits, self.stage.refines))
        equation = replace(widened, h=equation.h)
        solution = Solution(equation, model, sampler.region, choose_minimiser(problem, sampler.region))
        return replace(self, solution=solution, sampler=sampler, needed=needed)

    @checked_together()
    def fits(self, policy: FrozenPolicy, progress: float) -> tuple[State, list[Fit]]:
        """The least-squares problems of one step on a fresh batch, and the state that remembers their residuals."""
        solution, visits, generator = self.solution, self.sampler.visits, self.sampler.generator
        points, refines = self.sampler.draw(self.stage.batch, self.reach(progress)), self.stage.refines
        fit = PolicyFit(solution, *points, policy, self.settings.residual)
        fits: list[Fit] = [fit]
        if visits is not None:
            fit.weigh_by_value(visits)
            fit.weights = fit.weights ** (_REFINED_WEIGHTS if refines else 1)
        sampler = self.sampler.remembering(points, fit.errors)
        # Rollouts solve the continuous problem, so they let go well before a given h is reached.
        is_early = progress < schedule.GROWN and not refines
        if visits is not None and policy.is_greedy and (self.asked.h is None or is_early):
            fits.append(anchor_fit(fit, visits, generator))
            if not refines:
                fit.soften_outliers(_OUTLIER * fit.errors.median())
        if self.long_chain is not None:
            long = PolicyFit(*self.long_chain(solution, points, progress, generator), policy, self.settings.residual)
            long.weights = long.weights * fit.weights.mean() * (solution.problem.dim / long.x.shape[1]) ** 0.5
            fits.append(long)
        return replace(self, sampler=sampler), fits

"""The state of one stage: the model, its equation and the sampler. Each step returns a new one."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.problem.frozen import frozen
from sdpi_rl.problem.functions import checked_together
from sdpi_rl.problem.locality import resized, shortest
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.scheme.arguments import beyond_the_theory
from sdpi_rl.solver.chain_lengths import LongChain, tiled_box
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
from sdpi_rl.solver.task import Task

_FIRST_SHIFT = 0.02  # of each coordinate's unit, for a new model
_WARM_SHIFT = 0.001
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
    def first(task: Task, full: Problem, stage: Stage, start: Solution | None) -> State:
        """It starts from the model of `start` if that is of the same kind. A chain is cut short."""
        settings = task.settings
        generator = task.generator
        if settings.certifiable and (reason := beyond_the_theory(full)):
            raise ValueError(f"{reason} Leave certifiable out: certify still says what the policy costs.")
        if stage.is_local and not full.resizable:
            raise ValueError("A chain cannot be trained from its saved record. Pass the original environment.")
        problem = frozen(resized(full, shortest(full, stage.sites(full)))) if stage.is_local else full
        is_warm = start is not None and start.model.kind == stage.kind
        sampler, asked = cover(task, problem, full, stage, is_warm)
        explores = sampler.mixture.paths > 0
        if start is not None and is_warm:
            model = start.model.on(problem)
            if stage.shape.hidden != model.shape.hidden:
                model = model.widened(stage.shape.hidden, generator)
            if explores:
                sampler = replace(sampler, region=tiled_box(start.region, problem))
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

    def with_theta(self, theta: Tensor) -> State:
        """With other parameters in the model."""
        return replace(self, solution=self.solution.with_theta(theta))

    def shrunk(self, progress: float) -> State:
        """With the h of this point of the stage."""
        if self.is_settled:
            return self
        solution = self.solution
        equation = solution.equation
        progress = progress if self.settings.continuation else 1.0
        time_scale = solution.model.frame.time_scale
        first = _WARM_SHIFT if self.is_warm else _FIRST_SHIFT
        h = schedule.shifts(progress, solution.region, equation.N, time_scale, self.asked.h, first)
        equation = equation.with_shifts(h, solution.region) if self.asked.h is None else replace(equation, h=h)
        return replace(self, solution=replace(solution, equation=equation), is_settled=progress >= schedule.SETTLED)

    def explored(self, until: float) -> State:
        """After following the policy to the points to train on `until` that progress, with N and the units refitted."""
        problem = self.solution.problem
        model = self.solution.model
        viscosity = self.solution.equation.N * (self.asked.h or 0.0)
        sampler = self.sampler.explored(self.solution, self.reach(until), viscosity)
        if sampler.visits is None:
            return replace(self, sampler=sampler)
        equation, needed = self.asked.equation(problem, sampler.region, sampler.generator)
        equation = replace(equation, h=self.solution.equation.h)
        # A frozen policy's parameters, and Adam's moments, belong to one frame.
        if self.sampler.visits is not None and self.settings.iterations is None and self.settings.optimizer != "adam":
            model = model.reframed(fitted_frame(model, sampler.region, sampler.visits, self.stage.refines))
        solution = Solution(equation, model, sampler.region, choose_minimiser(problem, sampler.region))
        return replace(self, solution=solution, sampler=sampler, needed=needed)

    @checked_together()
    def fits(self, policy: FrozenPolicy, progress: float) -> tuple[State, list[Fit]]:
        """The least-squares problems of one step on a fresh batch, and the state that remembers their residuals."""
        solution = self.solution
        visits = self.sampler.visits
        generator = self.sampler.generator
        points = self.sampler.draw(self.stage.batch, self.reach(progress))
        fit = PolicyFit(solution, *points, policy, self.settings.residual)
        fits: list[Fit] = [fit]
        if visits is not None:
            fit.weigh_by_value(visits)
            fit.weights = fit.weights ** (_REFINED_WEIGHTS if self.stage.refines else 1)
        sampler = self.sampler.remembering(points, fit.errors)
        if visits is not None and policy.is_greedy and self._is_anchored(progress):
            fits.append(anchor_fit(fit, visits, generator))
            if not self.stage.refines:
                fit.soften_outliers(_OUTLIER * fit.errors.median())
        if self.long_chain is not None:
            long = PolicyFit(*self.long_chain(solution, points, progress, generator), policy, self.settings.residual)
            long.weights = long.weights * fit.weights.mean() * (solution.problem.dim / long.x.shape[1]) ** 0.5
            fits.append(long)
        return replace(self, sampler=sampler), fits

    def _is_anchored(self, progress: float) -> bool:
        """Realised costs know of no diffusion, so they let go early where a given h or the noise brings some."""
        if self.asked.h is None and self.asked.noise is None:
            return True
        return progress < schedule.GROWN and not self.stage.refines

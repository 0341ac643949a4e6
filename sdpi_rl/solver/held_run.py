"""One call of the solver for an env with no Problem: in whole steps, then from guides if that falls short."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import torch

from sdpi_rl.dynamics.report import report_of
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.solver.budget import EVALUATING, ITERATING, Budget
from sdpi_rl.solver.diagnosis import judged, trial_rollout
from sdpi_rl.solver.evaluation.evaluator import Evaluator
from sdpi_rl.solver.evaluation.stages import plan
from sdpi_rl.solver.lookahead.iteration import HeldIteration
from sdpi_rl.solver.policy_iteration.training import Step
from sdpi_rl.solver.result import Result, own_copy
from sdpi_rl.solver.run import Run, against_guides, model_error
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.trials import Trial
from sdpi_rl.trajectories.optimiser import Optimiser

_STEPS, _BATCH, _HIDDEN = 600, 2048, (24,) * 3
_TRIED_AT = 0.7, 0.85, 1.0  # shares of the steps. The policy does not improve in every round, so the best one is kept.
_MEASURED = 12  # starts from which the gap is measured
_WORTH_GUIDES = 0.03  # a gap above which optimised trajectories are tried as well
_SPARE = 1.5  # times the policy's longest way to a target: a plan for the whole time limit takes far longer to find


class HeldRun:
    """Like `Run`. Trajectories are optimised only if the model `is_formula`, since on any other each takes minutes."""

    def __init__(
        self,
        problem: Problem,
        dt: float,
        settings: Settings,
        generator: torch.Generator,
        effort: float,
        is_formula: bool,
    ) -> None:
        self.report, self.budget = report_of(problem), Budget(settings.max_seconds)
        self.given, self.problem = problem, own_copy(problem, self.report)
        self.dt, self.settings, self.generator = dt, settings, generator
        self.seed, self.is_formula, self.is_final = generator.initial_seed() % 2**31, is_formula, effort == 1
        steps = max(1, round(effort * (settings.steps or _STEPS)))
        sized = replace(
            settings, steps=steps, batch_size=settings.batch_size or _BATCH, hidden=settings.hidden or _HIDDEN
        )
        stage = plan(self.problem, replace(sized, terminal_feature=False), 1.0, generator)[0]
        evaluator = Evaluator(stage, settings, model_error(self.report, generator.device), generator)
        self.iteration = HeldIteration(self.problem, dt, evaluator, self.budget.deadline(EVALUATING))
        self._judged: Result | None = None

    @property
    def result(self) -> Result:
        iteration = self.iteration
        return self._judged or Result(self.problem, iteration.solution, iteration.policy, self.dt, self.report)

    def __iter__(self) -> Iterator[Step]:
        yield from self.iteration.steps(_TRIED_AT if self.is_final else ())
        if not self.is_final:
            return
        optimiser, note = self._optimiser()
        result = replace(self.result, gap_note=note)
        self._judged = judged(result, [], _MEASURED * (optimiser is not None), optimiser, self.seed)
        is_near = self._judged.gap is not None and self._judged.gap <= _WORTH_GUIDES
        if optimiser is None or is_near or self.settings.steps or self.budget.is_spent:
            return
        if not against_guides(self.problem, self.settings):
            with contextlib.suppress(NotApplicable):
                yield from self._from_guides(self._judged, self.given.lasting(optimiser.problem.duration))

    def _optimiser(self) -> tuple[Optimiser | None, str]:
        """For the trajectories that the policy is measured against, or else why there are none."""
        if self.settings.target_gap is None:
            return None, "target_gap is None"
        if not self.is_formula:
            return None, "the learned model is rough or a network, on which trajectories take minutes to optimise"
        problem, trial = self.problem, self.iteration.trial
        if problem.stop_at_target and trial is not None and not trial.failures:
            needed = self.dt * round(_SPARE * float(trial.run.ends.max()) / self.dt + 1)
            problem = problem.lasting(min(problem.duration, needed))
        try:
            return Optimiser(problem, self.dt, self.seed), ""
        except NotApplicable as reason:
            return None, f"no trajectories could be optimised: {reason}"

    def _from_guides(self, held: Result, problem: Problem) -> Iterator[Step]:
        """Solve the problem as a written one is solved, and let rollouts decide which policy acts."""
        settings = replace(self.settings, max_seconds=self.budget.left(ITERATING))
        run = Run(problem, self.dt, settings, self.generator, None, 1.0)
        yield from run
        tried = (trial_rollout(replace(held, policy=each.policy), seed=self.seed) for each in (run.result, held))
        guided, own = (Trial.of(self.problem, each) for each in tried)
        if guided.excess_over(own) < 0:
            run.judge()
            self._judged = run.result

    def judge(self) -> None:
        """Give a run that was stopped its diagnosis. One that only gathers data needs none."""
        if self._judged is None and self.is_final:
            self._judged = judged(self.result, [self.result.diagnosis], 0, None, self.seed)

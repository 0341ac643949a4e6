"""One call of the solver, from a problem to a judged result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.dynamics.report import ModelReport, report_of
from sdpi_rl.errors import NotApplicable
from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.solver.budget import TEACHING, Budget
from sdpi_rl.solver.diagnosis import judged, start_of
from sdpi_rl.solver.evaluation.evaluator import Evaluator
from sdpi_rl.solver.evaluation.stages import MOST_DENSE, plan
from sdpi_rl.solver.guided import GuidedIteration
from sdpi_rl.solver.policy_iteration.chain_lengths import at_length
from sdpi_rl.solver.policy_iteration.training import Step, Trainer, require_same_layout
from sdpi_rl.solver.result import Result, own_copy
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.teaching import Teacher
from sdpi_rl.trajectories.optimiser import Optimiser

_MOST_RESIDUAL = 0.3  # of the rate at which cost accrues
_MEASURED, _HURRIEDLY_MEASURED = 24, 6  # starts from which the gap is measured, without and with `max_seconds`


class Run:
    """Iterate over it to train, then `judge`. `result` is always the best so far."""

    def __init__(
        self,
        problem: Problem,
        dt: float,
        settings: Settings,
        generator: torch.Generator,
        previous: Result | None,
        effort: float,
    ) -> None:
        self.report, self.budget = report_of(problem), Budget(settings.max_seconds)
        self.problem = problem = own_copy(problem, self.report)
        if previous is not None:
            require_same_layout(previous.problem, problem)
        self.dt, self.settings, self.generator, self.previous, self.effort = dt, settings, generator, previous, effort
        self.error = model_error(self.report, generator.device)
        self.seed, self.faults = generator.initial_seed() % 2**31, ["training was stopped before its schedule ended"]
        self.optimiser: Optimiser | None = None
        self.trainer: Trainer | None = None
        self._result: Result | None = None
        if obstacles := against_guides(problem, settings):
            self._without_guides(f"{' and '.join(obstacles)} rules them out")
            return
        self.evaluator = Evaluator(
            plan(problem.narrowed(), settings, 1.0, generator)[0], settings, self.error, generator
        )
        self._result = self._greedy(self.evaluator.first(problem.narrowed()))
        if previous is not None:
            solution = at_length(previous.solution, problem.narrowed(previous.solution.problem.controls))
            earlier = previous.policy
            policy = replace(earlier, problem=problem) if isinstance(earlier, FittedPolicy) else solution.policy
            self._result = replace(self._result, solution=solution, policy=policy)

    def _greedy(self, solution: Solution) -> Result:
        return Result(self.problem, solution, solution.policy, self.dt, self.report)

    def _without_guides(self, reason: str) -> None:
        """Prepare to run the paper's algorithm alone."""
        if needs := [name for name in self.problem.features() if name not in ("a discount", "parameters")]:
            raise NotApplicable(
                f"A problem with {' and '.join(needs)} is solved from optimised trajectories, but {reason}."
            )
        start = None if self.previous is None else self.previous.solution
        self.trainer = Trainer(self.problem.narrowed(), self.settings, self.generator, start, self.effort, self.error)
        self._result = None

    def __iter__(self) -> Iterator[Step]:
        if self.trainer is None:
            try:
                self.optimiser = Optimiser(self.problem, self.dt, self.seed)
                target_gap = self.settings.target_gap or Settings.target_gap or 0.0
                teacher = Teacher(self.optimiser, target_gap, self.generator, self.budget.deadline(TEACHING))
            except NotApplicable as reason:
                self._without_guides(str(reason))
        if self.trainer is None:
            iteration = GuidedIteration(self.result, teacher, self.evaluator, self.budget, self.previous is not None)
            for step in iteration:
                self._result = iteration.result
                yield step
            self._result, self.faults = iteration.result, _infeasible(teacher)
            return
        for step in self.trainer:
            self._result = None
            yield step
        self.faults = []
        if not (residual := self.trainer.checkpoints.relative_residual) <= _MOST_RESIDUAL:
            self.faults = [f"the held-out residual is {residual:.0%} of the rate at which cost accrues"]

    @property
    def result(self) -> Result:
        if self._result is None:
            assert self.trainer is not None
            self._result = self._greedy(self.trainer.solution(self.problem.narrowed()))
        return self._result

    def judge(self) -> None:
        """Measure the result's gap on fresh starts, and give it its diagnosis."""
        result, measured = self.result, _MEASURED if self.settings.max_seconds is None else _HURRIEDLY_MEASURED
        if self.settings.target_gap is None:
            result, measured = replace(result, gap_note="target_gap is None"), 0
        self._result = judged(result, self.faults, measured, self.optimiser, self.seed)


def model_error(report: ModelReport | None, device: torch.device) -> Tensor | None:
    """The held-out error of each coordinate of learned dynamics, (d,)."""
    return None if report is None else torch.tensor(report.componentwise_error, device=device).double()


def against_guides(problem: Problem, settings: Settings) -> list[str]:
    """Whatever keeps a run from starting with optimised trajectories."""
    found = {"Problem(h=)": problem.h is not None, "a chain": problem.structure is not None}
    found[f"having over {MOST_DENSE} states"] = problem.dim > MOST_DENSE
    return settings.against_guides() + [name for name, is_found in found.items() if is_found]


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

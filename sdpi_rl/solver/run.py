"""One call of the solver, from a problem to a judged result."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import torch

from sdpi_rl.dynamics.report import report_of
from sdpi_rl.problem import Problem
from sdpi_rl.solver.diagnosis import diagnose
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.training import Step, Trainer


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
        self.problem, self.dt, self.settings, self.report = problem, dt, settings, report_of(problem)
        error = (
            None
            if self.report is None
            else torch.tensor(self.report.componentwise_error, device=generator.device).double()
        )
        self.trainer = Trainer(
            problem, settings, generator, None if previous is None else previous.solution, effort, error
        )
        self._result: Result | None = None

    def __iter__(self) -> Iterator[Step]:
        for step in self.trainer:
            self._result = None
            yield step

    @property
    def result(self) -> Result:
        if self._result is None:
            solution = self.trainer.solution(self.problem)
            self._result = Result(solution, solution.policy, self.dt, self.report)
        return self._result

    def judge(self) -> None:
        """Give the result its diagnosis."""
        from sdpi_rl.agents.local_search import search_faults

        result = self.result
        found = diagnose(result.solution, self.dt, self.trainer.checkpoints.relative_residual, self.trainer.finished)
        faults, path, unseen = found.faults, found.path, 0.0
        # A search would exploit a learned model's errors, overrun a budget, and hold a chosen h against the policy.
        if not faults and self.report is None and self.settings.is_open_ended:
            faults = search_faults(self.problem, path, found.scale)
        if self.report is not None:
            unseen = self.report.unseen_fraction(path.states[:-1].cpu(), path.controls.cpu())
        self._result = dataclasses.replace(result, diagnosis="; ".join(faults), unseen_share=unseen)

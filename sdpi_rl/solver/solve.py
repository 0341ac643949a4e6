"""The solver's one loop: methods propose candidates, the incumbent keeps the best, and one rule ends each phase."""

from __future__ import annotations

import functools
import logging
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import torch

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem.functions import NonFiniteError
from sdpi_rl.solver.diagnosis import judged
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.result import Phase, Result
from sdpi_rl.solver.robust.holding import stable_hold_time
from sdpi_rl.solver.robust.verdict import judged_on_plant
from sdpi_rl.solver.task import Task

_log = logging.getLogger(__name__)


class Solver:
    """Iterate over it to train, and then call `judge`. It yields each step with the name of its phase."""

    def __init__(self, task: Task, methods: list[Method]) -> None:
        self.task = task
        self.methods = methods
        self.best = Incumbent(task.target_gap)
        self.phases: list[Phase] = []
        self.has_ended = False
        self._draft: Callable[[], Result] | None = None
        self._judged: Result | None = None

    def __iter__(self) -> Iterator[tuple[str, Step]]:
        for method in self.methods:
            if not method.is_needed(self.best) or (method.is_optional and self._is_late(method)):
                continue
            started = time.perf_counter()
            try:
                reason = yield from self._phase(method)
            except (NotApplicable, NonFiniteError, torch.linalg.LinAlgError) as error:
                if self.best.is_empty and not isinstance(error, NotApplicable):
                    raise
                reason = f"it could not go on: {error}"  # which must not cost the policy that there is
            self.phases.append(Phase(method.name, reason, time.perf_counter() - started))
            _log.debug("%s", self.phases[-1])
        if self.result is None:
            raise NotApplicable(f"No policy was found. {' '.join(map(str, self.phases))}")
        self.has_ended = True

    def _phase(self, method: Method) -> Generator[tuple[str, Step], None, str]:
        """Run one method, and return why it ended."""
        self.best = self.best.for_next_phase()
        progress = 0.0
        for proposal in method.propose(self.best):
            if isinstance(proposal, Step):
                progress = proposal.progress
                self._draft = functools.cache(proposal.draft) if proposal.draft else self._draft
                yield method.name, proposal
                continue
            self.best = self.best.or_better(proposal, method.least_gain)
            _log.debug("%s: mean cost %.6g, %s", method.name, proposal.trial.run.costs.mean(), _figures(proposal))
            yield method.name, Step(0, progress, _figures(self.best.candidate))
            if not method.is_needed(self.best):
                return "it had given what was needed"
            if self.best.has_stalled(method.patience):
                return "it made no more progress"
            if self._is_late(method):
                return "its time was spent"
        return "it had nothing more to try"

    def _is_late(self, method: Method) -> bool:
        return self.task.budget.is_spent(method.time_share)

    @property
    def result(self) -> Result | None:
        """The best so far. None until the first step."""
        if self._judged is not None:
            return self._judged
        if not self.best.is_empty:
            return self.best.result
        return None if self._draft is None else self._draft()

    def judge(self) -> None:
        """Measure the result on fresh starts, and give it its diagnosis."""
        assert self.result is not None
        faults = [fault for method in self.methods for fault in method.faults]
        if not self.has_ended:
            faults.append("training was stopped before its schedule ended")
        task = self.task
        safeguards = replace(task.safeguards, hold_time=stable_hold_time(task, self.result.policy))
        result = replace(self.result, phases=tuple(self.phases), safeguards=safeguards)
        self._judged = judged(task, result, faults) if task.plant is None else judged_on_plant(task, result, faults)


def _figures(candidate: Candidate) -> dict[str, float]:
    figures = {
        "rollout/gap": candidate.trial.gap,
        "rollout/failures": candidate.trial.failures,
        "rollout/value_error": candidate.value_error,
    }
    return {tag: value for tag, value in figures.items() if abs(value) < torch.inf}

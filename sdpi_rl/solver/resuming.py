"""Going on from an earlier call of `learn`."""

from __future__ import annotations

from collections.abc import Iterator

from sdpi_rl.policies import policy_from_tensors
from sdpi_rl.solver.chain_lengths import at_length
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.method import Method
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.task import Task


def earlier_result(task: Task) -> Result | None:
    """The earlier policy and value, for this task's problem."""
    if (previous := task.previous) is None:
        return None
    solution = at_length(previous.solution, task.problem.narrowed(previous.solution.problem.controls))
    law = previous.law
    return task.result(solution, policy_from_tensors(law.kind, law.tensors(), task.problem, solution.policy, task.dt))


class Resuming(Method):
    """Proposes the earlier policy, so that learning again never ends worse."""

    name = "resuming"
    time_share = 1.0

    def is_needed(self, best: Incumbent) -> bool:
        return self.task.previous is not None and not best.is_empty

    def propose(self, best: Incumbent) -> Iterator[Candidate]:
        result = earlier_result(self.task)
        assert result is not None
        yield Candidate.with_value(result, self.task.validation.trial(result.policy))

"""The value of the best policy, fitted once that policy is final."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from sdpi_rl.policies.midpoint import MidpointPolicy
from sdpi_rl.solver.evaluation.schedule import Pace
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.large.evaluation import TermEvaluation
from sdpi_rl.solver.large.iteration import TermIteration
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.task import Task

_STEPS = 8  # of Gauss-Newton for each candidate
_MOST_ROUNDS = 6


class TermValuation(Method):
    """Fits the value alone. The policy keeps the parameters that it has."""

    name = "evaluation"
    time_share = 0.9
    is_optional = True

    def __init__(self, task: Task, iteration: TermIteration) -> None:
        super().__init__(task)
        self.iteration = iteration

    def is_needed(self, best: Incumbent) -> bool:
        if best.is_empty or best.has_good_value or best.trial.run.diverged.all():
            return False
        return isinstance(best.result.law, MidpointPolicy)

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        setting = self.iteration.setting
        law = best.result.law
        assert isinstance(law, MidpointPolicy)
        acting = law.model.in_precision("float32")
        paths = setting.explore(acting)
        if not acting.families:  # terms start at zero, so the policy is the same with them
            acting = setting.measured(acting, paths)
            if not (kinds := list(setting.families(paths).values())):
                return
            acting = acting.with_family(kinds[0], setting.generator)
        evaluation = TermEvaluation(setting, acting, setting.solution(acting).policy, paths, is_anchored=True)
        for number in range(_MOST_ROUNDS):
            for step in evaluation.steps(Pace(_STEPS, self.deadline)):
                yield replace(step, progress=(number + step.progress) / _MOST_ROUNDS)
            result = setting.result(acting.in_precision("float64"), evaluation.model.in_precision("float64"))
            yield Candidate.with_value(result, best.trial)

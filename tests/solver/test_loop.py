"""The loop and its incumbent, driven by methods that propose given linear laws."""

import dataclasses
import functools
import math
from typing import ClassVar

import pytest
from cases import seeded, squares, untested

from sdpi_rl import Box, Problem
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem.functions import NonFiniteError
from sdpi_rl.solver.incumbent import Candidate
from sdpi_rl.solver.method import Method
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solve import Solver
from sdpi_rl.solver.task import Task


def regulator(**changes):
    """V = x^2 at all times, and the best law is u = -x."""
    return Problem(
        lambda t, x, u: u,
        lambda t, x, u: squares(x) + squares(u),
        squares,
        controls=Box(-9, 9),
        domain=Box(1, 1),
        horizon=1.0,
        **changes,
    )


@functools.cache
def any_solution():
    return untested(regulator()).result.solution


@dataclasses.dataclass(frozen=True)
class Linear:
    kind: ClassVar[str] = "linear"
    gain: float
    follows_value: bool = False

    def __call__(self, t, x):
        return -self.gain * x


class Scripted(Method):
    """Proposes each law in turn, and raises any exception among them."""

    name = "scripted"
    time_share = 1.0

    def __init__(self, task, script):
        super().__init__(task)
        self.script = script
        self.proposed = 0

    def is_needed(self, best):
        return not best.has_good_policy

    def propose(self, best):
        for entry in self.script:
            if isinstance(entry, Exception):
                raise entry
            self.proposed += 1
            law = entry if isinstance(entry, Linear) else Linear(entry)
            result = dataclasses.replace(self.task.result(any_solution()), policy=law)
            yield Candidate(result, self.task.validation.trial(law))


def solved(*scripts, problem=None, method=Scripted, **settings):
    task = Task(problem or regulator(), 0.1, Settings(**settings), seeded())
    solver = Solver(task, [method(task, script) for script in scripts])
    list(solver)
    return solver


def reasons(solver):
    return [phase.reason for phase in solver.phases]


def test_a_later_phase_cannot_lose_the_best_policy():
    solver = solved([3.0, 1.5], [4.0])
    assert solver.result.policy.gain == 1.5
    assert reasons(solver) == ["it had nothing more to try"] * 2


def test_a_run_ends_at_its_target_gap_and_passes_over_later_methods():
    solver = solved([2.0, 0.95, 1.0], [1.0])
    assert [method.proposed for method in solver.methods] == [2, 0]
    assert reasons(solver) == ["it had given what was needed"]


def test_a_method_that_makes_no_progress_is_ended():
    solver = solved([1.15, 1.149, 1.148, 1.0])
    assert solver.methods[0].proposed == 2
    assert reasons(solver) == ["it made no more progress"]


def test_a_method_that_began_behind_goes_on_while_it_catches_up():
    solver = solved([1.4], [5.0, 4.0, 3.0, 2.0, 1.5, 1.0])
    assert solver.result.policy.gain == 1.0


def test_a_cheaper_policy_that_breaks_a_constraint_does_not_win():
    problem = regulator(constraints=lambda t, x, u: x.abs() - (1.05 - 0.8 * t[:, None]))
    task = Task(problem, 0.1, Settings(), seeded())
    safe, cheap = (task.validation.trial(Linear(gain)) for gain in (3.0, 1.0))
    assert cheap.run.costs.mean() < safe.run.costs.mean()
    assert cheap.excess_over(safe) == math.inf
    assert safe.excess_over(cheap) == -math.inf


def test_a_policy_that_follows_the_value_wins_a_tie():
    class Always(Scripted):
        def is_needed(self, best):
            return True

    assert solved([0.95], [Linear(0.97, follows_value=True)], method=Always).result.policy.follows_value
    assert not solved([0.95], [Linear(1.3, follows_value=True)], method=Always).result.policy.follows_value


def test_an_undefined_model_ends_a_phase_but_keeps_its_policy():
    solver = solved([2.0, NonFiniteError("dynamics returned NaN")], [1.5])
    assert solver.result.policy.gain == 1.5
    assert "dynamics returned NaN" in reasons(solver)[0]


def test_a_run_with_no_policy_raises_with_the_reason_of_each_phase():
    with pytest.raises(NonFiniteError):
        solved([NonFiniteError("dynamics returned NaN")])
    with pytest.raises(NotApplicable, match=r"no plan.*no rest"):
        solved([NotApplicable("no plan")], [NotApplicable("no rest")])


def test_a_phase_ends_when_its_time_is_spent():
    solver = solved([3.0, 2.0, 1.0], max_seconds=1e-6)
    assert solver.methods[0].proposed == 1
    assert reasons(solver) == ["its time was spent"]

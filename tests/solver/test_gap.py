"""The gap of a finished policy, against a closed form."""

import pytest
import torch
from cases import seeded, squares

from sdpi_rl import Box, Problem
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.solver import reference
from sdpi_rl.solver.gap import measure_gap
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.task import Task

DT = 0.05


def measured(gain, domain, count=32):
    """The best law is u = -x, at a cost of x^2. Doing nothing costs 3 x^2."""
    problem = Problem(
        lambda t, x, u: u,
        lambda t, x, u: squares(x) + squares(u),
        squares,
        controls=Box(-9, 9),
        domain=domain,
        horizon=2.0,
    )
    task = Task(problem, DT, Settings(), seeded())

    def policy(t, x):
        return -gain * x

    run = rollout(task.problem, policy, problem.sample_starts(count, seeded()), DT)
    return task, policy, run


def test_the_gap_of_a_linear_law_is_its_closed_form():
    gap = measure_gap(*measured(2.0, Box(0.9, 1.0)))
    held = 5 / (4 - 4 * DT)  # less the state's motion within a step, which is 3% of this
    assert gap.mean == pytest.approx(held - 1, abs=0.04)
    assert (gap.count, gap.unsolved) == (16, 0)


def test_more_starts_are_taken_only_while_the_verdict_is_in_doubt():
    near_the_limit = measure_gap(*measured(1.23, Box(-1, 1)))
    assert near_the_limit.count > 16
    assert f"{near_the_limit.count} fresh start(s), with a standard error of" in near_the_limit.note(False)
    assert measure_gap(*measured(1.0, Box(-1, 1))).count == 16


def test_one_initial_state_is_searched_from_once_unless_a_policy_beats_the_result(monkeypatch):
    task, policy, run = measured(2.0, Box(1, 1), count=1)
    first = task.reference.best_costs(policy, run)
    monkeypatch.setattr(reference, "best_known", lambda *_, **__: 1 / 0)
    assert torch.equal(task.reference.best_costs(policy, run).costs, first.costs)
    run.costs.copy_(first.costs / 2)
    with pytest.raises(ZeroDivisionError):
        task.reference.best_costs(policy, run)

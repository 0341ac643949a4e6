"""Constraints, targets, free final times, infinite horizons and parameters, against published optima and formulas."""

import math
import time

import numpy as np
import pytest
import scipy.linalg
import torch

from benchmarks.published import CASES
from sdpi_rl import Box, ControlEnv, Finite, Problem
from sdpi_rl.envs.unwrapping import find_problem
from sdpi_rl.errors import NotApplicable
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.trajectories.feedback import local_feedback
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.search import optimise, replay
from sdpi_rl.trajectories.settling import settling_time

INF = math.inf


def rows(*values):
    return torch.tensor(values, dtype=torch.float64)


def push(t, x, u):
    return torch.cat([x[:, 1:], u], 1)


def squares(t, x, u):
    return x.square().sum(1) + u.square().sum(1)


def scalar(dynamics, running_cost, **changes):
    return Problem(
        dynamics, running_cost, **{"controls": Box([-9], [9]), "domain": Box([-1], [1]), "horizon": INF} | changes
    )


def in_numpy(function):
    """The same function, in a form that cannot be recorded."""
    return lambda t, x, u: function(t, x, u) + 0 * float(x.detach().sum().nan_to_num())


@pytest.mark.parametrize("name", ["photoreactor", "jacobson_lele", "swing_up", "zermelo", "converse"])
def test_published_optima_are_reached_within_the_constraints(name):
    problem, dt = find_problem(ControlEnv(CASES[name].problem))
    run = optimise(problem, rows(CASES[name].x0), dt)
    assert float(run.costs) == pytest.approx(CASES[name].optimum, rel=1e-3)
    assert not run.failed.any()


@pytest.mark.parametrize("limits", [(-1e6, 1e6), (-INF, INF), (-INF, 0)])
def test_limits_that_never_bind_change_nothing(limits):
    problem = scalar(lambda t, x, u: u, squares, controls=Box(limits[:1], limits[1:]), horizon=1.0)
    assert float(optimise(problem, rows([1.0]), 0.02).costs) == pytest.approx(math.tanh(1), rel=1e-4)


def test_margins_tighten_and_an_impossible_start_is_told_from_a_failure():
    problem = CASES["bryson_denham"].problem
    optimiser = Optimiser(problem, 0.005)
    plans = optimiser.solve(rows([0, 1], [0.09, 1]), margin=(0.05, 0.5))  # the second cannot brake in time
    assert plans.solved.tolist() == [True, False] and plans.infeasible.tolist() == [False, True]
    assert float(plans.states[:, 0, 0].max()) == pytest.approx(0.1 - 0.05 * 0.12, abs=1e-4)
    assert float(plans.states[-1, 0, 1]) == pytest.approx(-0.99, abs=1e-4)
    assert torch.equal((plans[[1]] + plans[:1]).costs, plans.costs.flip(0))


def test_feedback_on_a_discounted_set_point_is_the_riccati_law():
    problem = Problem(
        lambda t, x, u, p: push(t, x, u),
        lambda t, x, u, p: (x[:, 0] - p[:, 0]) ** 2 + x[:, 1] ** 2 + u[:, 0] ** 2,
        controls=Box([-9], [9]),
        domain=Box([-1, -1], [1, 1]),
        horizon=INF,
        discount=0.4,
        parameters=Box([-1], [1]),
    ).joined.lasting(6.0)
    P = scipy.linalg.solve_continuous_are([[-0.2, 1], [0, -0.2]], [[0], [1]], np.eye(2), 1)
    optimiser = Optimiser(problem, 0.01)
    plans = optimiser.solve(rows([1, 0.5, -0.5]))
    gaps, feedback = plans.states[:, 0, :2].numpy() - [-0.5, 0], local_feedback(optimiser, plans)
    np.testing.assert_allclose(plans.cost_to_go[:, 0], ((gaps @ P) * gaps).sum(1), rtol=2e-3, atol=2e-3)
    np.testing.assert_allclose(feedback.gains[:, 0, 0], np.tile([*-P[1], P[1, 0]], (len(gaps) - 1, 1)), rtol=0.08)


@pytest.mark.parametrize("name", ["mine", "chain", "zermelo"])
def test_gains_predict_the_optimal_control_from_a_nearby_start(name):
    case = CASES[name]
    optimiser, x = Optimiser(case.problem, case.problem.horizon / 200), rows(case.x0)
    plans, shift = optimiser.solve(x), 0.1 * case.problem.domain.half_width
    change = (optimiser.solve(x + shift, warm=plans).controls - plans.controls)[0, 0]
    predicted = local_feedback(optimiser, plans).gains[0, 0] @ shift
    assert (predicted - change).norm() < 0.15 * change.norm()


@pytest.mark.parametrize(("name", "least", "most"), [("bryson_denham", 0, 0.2), ("mine", 1, 1)])
def test_calm_gains_are_far_smaller_near_a_target_and_the_same_without_one(name, least, most):
    case = CASES[name]
    optimiser = Optimiser(case.problem, case.problem.horizon / 200)
    plans = optimiser.solve(rows(case.x0))
    calm, best = (local_feedback(optimiser, plans, is_calm=is_calm).gains.abs().max() for is_calm in (True, False))
    assert least <= calm / best <= most


def test_an_endless_plan_stabilises_even_where_running_away_is_free():
    problem = scalar(lambda t, x, u: x + u, lambda t, x, u: u[:, 0] ** 2).lasting(5.0)
    assert float(Optimiser(problem, 0.01).solve(rows([1.0])).costs) == pytest.approx(2.0, rel=2e-3)


def test_discounted_growth_rests_at_the_modified_golden_rule():
    limits = {"controls": Box([0.01], [5]), "domain": Box([1], [10]), "state_limits": Box([1e-3], [INF])}
    problem = scalar(lambda t, x, u: x**0.3 - 0.05 * x - u, lambda t, x, u: -u[:, 0].log(), discount=0.05, **limits)
    plans = Optimiser(problem.lasting(80.0), 0.2).solve(rows([1.0]))
    assert float(plans.states[-1]) == pytest.approx(3 ** (1 / 0.7), rel=2e-3)


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_the_settling_time_follows_the_optimal_decay(unit):
    # The optimal state is exp(-t / unit), which is down to 1% at 4.6 units.
    assert 4.6 < settling_time(scalar(lambda t, x, u: u / unit, squares)) / unit < 9


def test_a_settling_time_is_found_without_ipopt():
    assert 4.6 < settling_time(scalar(in_numpy(lambda t, x, u: u), squares)) < 12


def test_a_state_that_nothing_depends_on_need_not_rest():
    cruise = Problem(
        push,
        lambda t, x, u: squares(t, x[:, 1:] - 1, u),
        controls=Box([-9], [9]),
        domain=Box([0, 0], [1, 0]),
        horizon=INF,
    )
    problem, dt = find_problem(ControlEnv(cruise))
    assert float(optimise(problem, rows([0, 0]), dt).costs) == pytest.approx(1.0, rel=1e-3)


@pytest.mark.parametrize("written", [lambda function: function, in_numpy], ids=["recorded", "not recorded"])
def test_an_infinite_cost_is_named(written):
    with pytest.raises(ValueError, match=r"infinite.*running_cost is 0\.5.*discount"):
        settling_time(scalar(written(lambda t, x, u: u), lambda t, x, u: squares(t, x, u) + 0.5))


def test_least_time_with_three_controls_is_bang_bang():
    problem = Problem(
        push,
        lambda t, x, u: 1,
        controls=Finite([-1, 0, 1]),
        domain=Box([-1, -1], [1, 1]),
        horizon=4.0,
        target=Box([-INF, -0.05], [0, 0.05]),
        stop_at_target=True,
    )
    run = optimise(problem, rows([1, 0]), 0.02)
    assert float(run.costs) == pytest.approx(2 * math.sqrt(1 + 0.05**2 / 2) - 0.05, abs=0.03)
    assert float(run.violations) == 0 and set(run.controls.unique().tolist()) <= {-1, 0, 1}
    with pytest.raises(NotApplicable, match="stop_at_target needs IPOPT"):
        optimise(problem.replace(dynamics=in_numpy(push)), rows([1, 0]), 0.02)


def test_functions_that_cannot_be_recorded_still_reach_a_target():
    problem = scalar(in_numpy(lambda t, x, u: u), lambda t, x, u: u[:, 0] ** 2, horizon=1.0, target=Box([2], [3]))
    run = optimise(problem, rows([0.0]), 0.25)
    assert float(run.costs) == pytest.approx(4.0, rel=0.01) and not run.failed.any()


def test_keeping_a_constraint_ranks_before_a_cheaper_warm_start():
    problem = scalar(lambda t, x, u: u - 1, lambda t, x, u: u[:, 0] ** 2, horizon=2.0, constraints=Box([-1], [INF]))
    idle = rollout(problem, lambda t, x: 0 * x, rows([0.0]), 0.1)
    assert float(optimise(problem, rows([0.0]), 0.1, [idle]).costs) == pytest.approx(0.5, rel=1e-3)


def test_a_replay_holds_an_unstable_system_on_course():
    problem = scalar(lambda t, x, u: 3 * x + u, squares, horizon=10.0)
    run = optimise(problem, rows([1.0]), 0.1)
    np.testing.assert_allclose(replay(problem, run, 2), run.costs, rtol=1e-3)


def test_an_unfinished_search_is_an_error():
    with pytest.raises(TimeoutError):
        optimise(scalar(lambda t, x, u: u, squares, horizon=1.0), rows([1.0]), 0.1, deadline=time.perf_counter() - 1)

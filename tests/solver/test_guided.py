"""The default solver, against closed forms."""

import math

import numpy as np
import pytest
import torch
from cases import double_integrator, seeded, squares
from scipy.linalg import solve_continuous_are

from sdpi_rl import SDPI, Box, ControlEnv, ConvergenceWarning, Problem
from sdpi_rl.simulation.closed_loop import rollout

SEED = 0
ENDLESS = {"horizon": math.inf, "terminal_cost": None}
NO_LIMITS = Box(-math.inf, math.inf)


def trained(problem, steps=50, **settings):
    env = ControlEnv(problem) if problem.is_endless else ControlEnv(problem, problem.horizon / steps)
    return SDPI(seed=SEED, **settings).learn(env)


def played(agent, starts):
    return rollout(agent.result.problem, agent.act, torch.as_tensor(starts, dtype=torch.float64), agent.dt)


def test_a_wall_and_a_target_are_kept_at_the_cost_that_bryson_and_denham_found(tmp_path):
    problem = double_integrator(
        running_cost=lambda t, x, u: squares(u) / 2,
        terminal_cost=None,
        controls=NO_LIMITS,
        domain=Box([-0.01, 0.95], [0.01, 1.05]),
        horizon=1.0,
        constraints=Box([-math.inf] * 2, [0.125, math.inf]),
        target=Box([-0.002, -1.005], [0.002, -0.995]),
    )
    agent = trained(problem)
    run = played(agent, torch.cat([torch.tensor([[0.0, 1.0]]), problem.sample_starts(200, seeded())]))
    assert agent.converged and agent.policy_kind == "fitted" and run.failed.sum() <= 2
    assert run.costs[0] == pytest.approx(4 / (9 * 0.125), rel=0.03)
    assert agent.value(0.0, [0.0, 1.0]) == pytest.approx(float(run.costs[0]), rel=0.02)

    agent.save(tmp_path / "agent")
    loaded = SDPI.load(tmp_path / "agent")
    assert (loaded.gap, loaded.policy_kind) == (agent.gap, "fitted")
    again = played(loaded, run.states[0])
    assert torch.allclose(again.controls, run.controls) and torch.allclose(again.violations, run.violations)


def test_the_minimum_time_is_that_of_one_switch():
    problem = double_integrator(
        running_cost=lambda t, x, u: 1,
        terminal_cost=None,
        domain=Box([0.8, -0.1], [1.2, 0.1]),
        horizon=3.0,
        target=Box([-0.02, -0.02], [0.02, 0.02]),
        stop_at_target=True,
    )
    agent = trained(problem, steps=100)
    run = played(agent, [[1.0, 0.0]])
    assert agent.converged and run.violations[0] == 0
    assert run.costs[0] == pytest.approx(2 * math.sqrt(0.98 + 0.02**2 / 2) - 0.02, rel=0.025)


def test_an_endless_law_is_the_stabilising_root_of_the_riccati_equation():
    A, B = np.array([[0.0, 1], [2, 0]]), np.array([[0.0], [1]])
    problem = double_integrator(dynamics=lambda t, x, u: x @ A.T + u @ B.T, controls=NO_LIMITS, discount=0.4, **ENDLESS)
    agent, x = trained(problem), np.array([0.8, -0.3])
    P = solve_continuous_are(A - 0.2 * np.eye(2), B, np.eye(2), np.eye(1))
    assert agent.converged and agent.gap < 0.005
    assert agent.control(0.0, x) == pytest.approx(-B.T @ P @ x, rel=0.15)  # a held control is a little gentler
    assert agent.value(1e6, x) == agent.value(0.0, x) == pytest.approx(x @ P @ x, rel=0.04)


def test_a_set_point_can_move_and_leaves_no_offset(tmp_path):
    problem = Problem(
        lambda t, x, u, p: u - x**3,
        lambda t, x, u, p: squares(x - p) + 0.1 * squares(u - p**3),
        controls=Box(-3, 3),
        domain=Box(-1, 1),
        parameters=Box(-1, 1),
        horizon=math.inf,
    )
    trained(problem).save(tmp_path / "agent")
    agent, x = SDPI.load(tmp_path / "agent"), 0.0
    for p in (0.9, -0.5):
        for _ in range(600):
            x += 0.01 * (agent.control(0.0, [x], [p])[0] - x**3)
        assert x == pytest.approx(p, abs=2e-3)
    with pytest.raises(TypeError, match="pass p"):
        agent.control(0.0, [0.0])


@pytest.mark.parametrize("settings", [{}, {"guides": False, "steps": 60, "hidden": [10, 10], "batch_size": 384}])
def test_a_discount_on_a_finite_horizon_gives_the_value_in_present_terms(settings):
    # With this terminal cost V = P x^2 at all times, where P^2 + P = 2 is the discounted Riccati equation.
    problem = Problem(
        lambda t, x, u: u,
        lambda t, x, u: 2 * squares(x) + squares(u),
        squares,
        controls=Box(-1e6, 1e6) if not settings else Box(-3, 3),
        domain=Box(-1, 1),
        horizon=2.0,
        discount=1.0,
    )
    agent = trained(problem, **settings) if not settings else SDPI(seed=SEED, **settings).learn(problem)
    assert agent.converged and agent.value([0.0, 1.0], [[0.8], [0.3]]) == pytest.approx([0.64, 0.09], abs=0.01)


def test_the_fitted_policy_stays_where_the_greedy_one_is_worse():
    # The reward is linear in the control and ends on a singular arc: V's slope decides nothing there.
    mixing = lambda t, x, u: (10 * x[:, 1:] - x[:, :1]) * u * x.new_tensor([1, -1]) - (1 - u) * x * x.new_tensor([0, 1])  # noqa: E731
    problem = Problem(
        mixing, lambda t, x, u: 0, lambda x: x.sum(1), controls=Box(0, 1), domain=Box([1, 0], [1, 0]), horizon=1.0
    )
    agent = trained(problem, steps=100)
    cost = float(played(agent, [[1.0, 0.0]]).costs)
    assert 1 - cost == pytest.approx(0.048056, rel=2e-3)  # Gunn and Thomas's catalyst mixing
    assert (
        cost <= float(rollout(problem, agent.result.solution.policy, problem.domain.low[None], agent.dt).costs) + 3e-5
    )


@pytest.mark.parametrize("constant", [0.0, 1e4])
def test_a_poor_policy_owns_up_to_its_gap_whatever_constant_the_cost_has(constant):
    problem = double_integrator(running_cost=lambda t, x, u: constant + squares(x) + squares(u), horizon=4.0)
    with pytest.warns(ConvergenceWarning, match="above that of the best trajectories"):
        agent = SDPI(seed=SEED, guides=False, steps=1, hidden=[4], batch_size=16).learn(ControlEnv(problem, 0.1))
    assert not agent.converged and agent.gap > 0.05


def test_starts_with_no_solution_are_reported_with_their_share_and_an_example():
    problem = Problem(
        lambda t, x, u: u,
        lambda t, x, u: squares(u),
        controls=Box(-1, 1),
        domain=Box(0, 2),
        horizon=1.0,
        target=Box(-0.1, 0.1),
        state_names=["level"],
    )
    with pytest.warns(
        ConvergenceWarning, match=r"from [2-7]\d% of \d+ initial states .* reaches the target.* level=[12]"
    ):
        agent = trained(problem, steps=20)
    assert not agent.converged and agent.gap is None and "fails" in agent.gap_note
    assert played(agent, [[0.6]]).violations[0] == 0


def test_the_papers_algorithm_alone_refuses_what_it_cannot_keep():
    with pytest.raises(ValueError, match=r"constraints is solved from optimised trajectories, but h "):
        SDPI(h=0.01).learn(double_integrator(constraints=Box([-2, -2], [2, 2])))

"""Each baseline against something independent."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
import torch

import sdpi_rl
from benchmarks.ipopt import duffing as ipopt
from benchmarks.published import CASES
from sdpi_rl import Box, ControlEnv, Problem, make_baseline
from sdpi_rl.errors import NotApplicable


@pytest.fixture
def duffing():
    return gym.make("sdpi_rl/Duffing-v0", dt=0.1)


def episode_cost(agent, env, state):
    observation, cost, over = env.reset(options={"state": state})[0], 0.0, False
    while not over:
        observation, reward, over, _, _ = env.step(agent.predict(observation)[0])
        cost -= reward
    return cost


def test_lqr_rests_against_gravity_and_matches_scipy():
    problem = Problem(
        lambda t, x, u: torch.stack([x[:, 1], u[:, 0] - 9.8], 1),
        lambda t, x, u: (x[:, 0] - 2) ** 2 + x[:, 1] ** 2 + 0.5 * (u[:, 0] - 9.8) ** 2,
        controls=Box([0], [30]),
        domain=Box([0, -1], [3, 1]),
        horizon=10.0,
    )
    agent = make_baseline("lqr", ControlEnv(problem, 0.005))
    riccati = scipy.linalg.solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0.5)
    offsets = np.array([[0, 0], [0.3, 0], [0, 0.3], [100, 0]])
    expected = (9.8 - offsets @ riccati[1] / 0.5).clip(0, 30)
    np.testing.assert_allclose(agent.control(0.0, offsets + np.array([2, 0]))[:, 0], expected, atol=6e-3)


@pytest.mark.parametrize("name", ["SparseAllenCahn", "CoupledLQR"])
@pytest.mark.parametrize("baseline", ["lqr", "proportional"])
def test_windows_on_a_chain_match_the_dense_design(name, baseline):
    problem = gym.make(f"sdpi_rl/{name}-v0", dim=75).unwrapped.problem
    local, dense = (make_baseline(baseline, ControlEnv(p, 0.05)) for p in (problem, problem.replace(structure=None)))
    x = 0.2 * np.random.default_rng(0).normal(size=(3, 75))
    assert local._windows.is_partial and np.abs(dense.control(0.1, x)).max() > 0.05
    np.testing.assert_allclose(local.control(0.1, x), dense.control(0.1, x), atol=1e-4)


def test_proportional_finds_the_known_best_gain():
    # x' = u with L = 4 x^2 + u^2 has the optimal feedback u = -2 x, and g = 2 x^2 is its value.
    problem = Problem(
        lambda t, x, u: u,
        lambda t, x, u: 4 * x[:, 0] ** 2 + u[:, 0] ** 2,
        lambda x: 2 * x[:, 0] ** 2,
        controls=Box([-9], [9]),
        domain=Box([-1], [1]),
        horizon=1.0,
    )
    assert make_baseline("proportional", ControlEnv(problem, 0.02)).control(0.5, [1.0]) == pytest.approx(-2, rel=0.1)


def test_planners_act_through_env_step(duffing):
    optimal, mpc, best = make_baseline("optimal", duffing), make_baseline("mpc", duffing), ipopt(steps=10)
    for start in ([0.9, 0.7], [-0.4, 0.2]):  # the second episode must not inherit the first one's plan
        assert episode_cost(optimal, duffing, start) == pytest.approx(best(start), rel=1e-5)
        assert episode_cost(mpc, duffing, start) == pytest.approx(best(start), rel=1e-4)
    short_sighted = make_baseline("mpc", duffing, lookahead=0.1)
    assert episode_cost(short_sighted, duffing, [0.9, 0.7]) > 1.001 * best([0.9, 0.7])
    assert np.abs(optimal.control([0.33, 1.0], [[0.1, 0.2], [0.3, 0.4]])).max() <= 1


def test_mpc_on_a_chain_nears_the_optimum():
    env = gym.make("sdpi_rl/SparseAllenCahn-v0", dim=48, dt=0.05)
    costs = sdpi_rl.audit(make_baseline("mpc", env, intervals=5), env, ["optimal"], episodes=2).costs
    np.testing.assert_allclose(costs["mpc"], costs["optimal"], rtol=5e-3)


def set_point(**changes):
    """An unstable x' = x + u that is to rest at p for ever, which takes u = -p."""
    return Problem(
        lambda t, x, u, p: x + u,
        lambda t, x, u, p: (3 * (x - p) ** 2 + (u + p) ** 2)[:, 0],
        **{"controls": Box([-20], [20]), "domain": Box([-1], [1]), "horizon": np.inf, "parameters": Box([0], [2])}
        | changes,
    )


@pytest.mark.parametrize("name", ["lqr", "optimal", "mpc"])
@pytest.mark.parametrize("discount", [0.0, 1.0])
def test_a_set_point_is_followed_by_the_stabilising_riccati_law(name, discount):
    agent = make_baseline(name, ControlEnv(set_point(discount=discount), 0.01, episode_time=3.0))
    gain = 1 - discount / 2 + np.sqrt((1 - discount / 2) ** 2 + 3)
    for x, p in ((1.0, 0.0), (-0.5, 1.5)):
        assert agent.control(50.0, [x], [p]) == pytest.approx(-p - gain * (x - p), rel=0.05)


def test_proportional_refuses_parameters_by_name():
    with pytest.raises(NotApplicable, match="parameters"):
        make_baseline("proportional", ControlEnv(set_point(), episode_time=3.0))


@pytest.mark.parametrize("name", ["bryson_denham", "brachistochrone"])
def test_mpc_keeps_the_constraints_and_reaches_the_target(name):
    case = CASES[name]
    env = ControlEnv(case.problem, case.problem.horizon / 40)
    report = sdpi_rl.audit(make_baseline("mpc", env), env, ["lqr", "proportional"], starts=[case.x0])
    assert report.to_dict()["policies"]["mpc"]["violated"] == 0
    assert report.costs["mpc"][0] == pytest.approx(case.optimum, rel=0.01)


def test_lqr_steers_into_a_target():
    problem = Problem(
        lambda t, x, u: u,
        lambda t, x, u: u[:, 0] ** 2,
        controls=Box([-9], [9]),
        domain=Box([-1], [1]),
        horizon=1.0,
        target=Box([1.95], [2.05]),
    )
    env = ControlEnv(problem, 0.02)
    report = sdpi_rl.audit(make_baseline("lqr", env), env, [], starts=[[0.0]])
    assert report.violations["lqr"][0] == 0 and report.costs["lqr"][0] == pytest.approx(4.0, rel=0.06)

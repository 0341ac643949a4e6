import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import built_in, double_integrator, seeded, squares
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_sb3

from benchmarks.references import active_box_exact
from sdpi_rl import Box, ControlEnv, ControlVectorEnv, Finite, Problem
from sdpi_rl.envs import BUILT_IN


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", BUILT_IN)
def test_both_checkers_pass_without_a_warning(env_id):
    check_env(gym.make(env_id).unwrapped)
    check_sb3(gym.make(env_id))


@pytest.mark.parametrize("env_id", ["sdpi_rl/Duffing-v0", "sdpi_rl/Eikonal-v0", "sdpi_rl/SparseAllenCahn-v0"])
def test_the_vector_env_matches_single_ones_and_renders(env_id):
    many, one = gym.make_vec(env_id, 3, render_mode="rgb_array"), gym.make(env_id, render_mode="rgb_array")
    assert type(many).__name__ == "ControlVectorEnv"
    start = many.reset(seed=0)[0][:, :-1]
    many.reset(options={"state": start})
    one.reset(options={"state": start[1]})
    first, actions, done = one.render(), many.action_space.sample(), False
    while not done:
        observations, rewards, terminated, _, _ = many.step(actions)
        observation, reward, done, _, _ = one.step(actions[1])
        np.testing.assert_allclose(np.append(observations[1], rewards[1]), np.append(observation, reward), atol=1e-6)
    assert terminated.all()
    assert first.dtype == np.uint8 and first.shape[2] == 3 and (first != one.render()).any()
    observations, rewards, terminated, _, _ = many.step(actions)
    assert (observations[:, -1] == 1).all() and not rewards.any() and not terminated.any()


@pytest.mark.parametrize("dt", [0.01, 0.3, 2.0])
def test_the_return_is_minus_the_cost_and_ends_at_the_horizon(dt):
    env = gym.make("sdpi_rl/Saturating-v0", dt=dt)
    env.reset(options={"state": [1.0]})
    steps = [env.step(np.array([-0.5], np.float32)) for _ in range(math.ceil(1 / dt))]
    assert [step[2] for step in steps] == [False] * (len(steps) - 1) + [True]
    assert steps[-1][0].tolist() == [0.5, 0.0]
    assert -sum(step[1] for step in steps) == pytest.approx(7 / 24 + 1 / 8 + 1 / 8)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(1))


def test_actions_map_onto_the_control_set():
    for controls, action, u in ((Box([-1], [3]), [0.5], 2), (Box([-1], [3]), [7], 3), (Finite([0, 5, 9]), 1, 5)):
        env = ControlEnv(double_integrator(controls=controls), dt=0.25)
        env.reset(options={"state": [0, 0]})
        assert env.step(action)[0][1] == u * 0.25


def test_stiff_dynamics_stay_stable_at_a_long_step():
    problem = Problem(
        lambda t, x, u: -200 * x, lambda t, x, u: squares(x), controls=Box(-1, 1), domain=Box(-1, 1), horizon=1
    )
    env = ControlEnv(problem, dt=0.1)
    env.reset(options={"state": [1]})
    assert abs(env.step([0])[0][0]) < 1e-6


def test_bad_use_is_refused():
    env = ControlEnv(double_integrator())
    with pytest.raises(ValueError, match="2 finite numbers"):
        env.reset(options={"state": [1, math.nan]})
    env.reset()
    with pytest.raises(ValueError, match="An action must be"):
        env.step([math.nan])
    with pytest.raises(ValueError, match="number of steps"):
        ControlEnv(double_integrator(), dt=1e-9)
    with pytest.raises(ValueError, match="above the limit"):
        gym.make("sdpi_rl/ActiveBox-v0", dim=10**9)


def test_the_active_box_value_solves_its_equation():
    problem, h = built_in("ActiveBox", dim=7), 0.01
    t, x, _ = problem.probe(5, problem.domain, seeded())
    tau = 0.75 - t

    def value(x, tau=tau):
        return active_box_exact(tau, x)[1]

    up, down = (torch.stack([value(x + s * e) - value(x) for e in torch.eye(7).double()], 1) for s in (h, -h))
    u = active_box_exact(tau, x)[2]
    right = (problem.dynamics(t, x, u) * (up - down) / (2 * h) + 0.75 * (up + down) / h).sum(1)
    torch.testing.assert_close(value(x, tau + 1) - value(x), right + problem.running_cost(t, x, u))


def test_allen_cahn_matches_its_equation_site_by_site():
    problem = built_in("SparseAllenCahn", dim=11)
    t, x, u = problem.probe(1, problem.domain, seeded())
    z = [x[0, 0], *x[0], x[0, -1]]
    expected = [
        2 * (z[i] - 2 * z[i + 1] + z[i + 2]) + 2 * (z[i + 1] - z[i + 1] ** 3) + (u[0, i // 8] if i % 8 == 0 else 0)
        for i in range(11)
    ]
    torch.testing.assert_close(problem.dynamics(t, x, u)[0], torch.stack(expected))


def test_more_copies_than_memory_holds_are_refused():
    with pytest.raises(ValueError, match="num_envs"):
        ControlVectorEnv(double_integrator(), 10**9)

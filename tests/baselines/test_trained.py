"""`zero` and each trained baseline, against something independent."""

import math
import random
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from release.problems import PROBLEMS
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sdpi_rl
from sdpi_rl import Box, ControlEnv, Finite, Problem, load_baseline, make_baseline
from sdpi_rl.baselines import NotApplicable, sb3
from sdpi_rl.baselines.episodes import play
from sdpi_rl.baselines.fit import is_same_fit, spaces_fit
from sdpi_rl.baselines.neural import Features
from sdpi_rl.baselines.vec_env import ScaledVecEnv

TINY = {
    "direct": {"iterations": 3},
    "ppo": {"total_timesteps": 160, "n_envs": 8, "n_steps": 10, "batch_size": 40, "checkpoints": 2},
    "sac": {"total_timesteps": 160, "n_envs": 8, "learning_starts": 80, "checkpoints": 2},
    "td3": {"total_timesteps": 160, "n_envs": 8, "learning_starts": 80, "checkpoints": 2},
}


@pytest.fixture
def duffing():
    return gym.make("sdpi_rl/Duffing-v0", dt=0.1)


def test_zero_is_admissible_when_zero_is_not(duffing):
    env = ControlEnv(duffing.unwrapped.problem.replace(controls=Box([0.25], [1])))
    assert make_baseline("zero", env).control(0.0, [0.0, 0.0]) == 0.25


def test_direct_learns_and_is_local_on_a_chain():
    env = gym.make("sdpi_rl/SparseAllenCahn-v0", dim=64, dt=0.075)
    agent = make_baseline("direct", env, iterations=50)
    costs = sdpi_rl.audit(agent, env, ["optimal"], episodes=8).costs
    assert costs["direct"].mean() < 1.045 * costs["optimal"].mean()  # up to 1.024 on five seeds; untrained, 1.15
    changed = agent.control(0.0, 0.5 * np.eye(64)[35]) != agent.control(0.0, np.zeros(64))
    assert changed.nonzero()[0].tolist() == [4, 5]


def test_ppo_learns(duffing):
    agent = make_baseline("ppo", duffing, total_timesteps=6400, n_steps=10, batch_size=160, checkpoints=4)
    costs = sdpi_rl.audit(agent, duffing, ["optimal"], episodes=16).costs
    assert costs["ppo"].mean() < 1.08 * costs["optimal"].mean()  # up to 1.04 on five seeds; untrained, 1.53


def test_scaled_rewards_add_up_to_the_cost(duffing):
    problem = duffing.unwrapped.problem
    vector = ScaledVecEnv(Features(problem), 3, 0.1, repeat=3, offset=2.0, scale=5.0, plant=None)
    starts = vector.reset()[:, :2]
    total = sum(vector.step(np.zeros((3, 1)))[1] for _ in range(4))
    assert vector.env_steps == 30
    costs = np.array([play(make_baseline("zero", duffing), duffing, 0, options={"state": x}).cost for x in starts])
    np.testing.assert_allclose(5 * total, 2 + 0.5 * (starts**2).sum(1) - costs, atol=1e-5)


@pytest.mark.parametrize("name", ["ppo", "sac", "td3"])
def test_the_kept_actor_is_the_one_sb3_trained(name, duffing, monkeypatch):
    build, models = sb3._build, []
    monkeypatch.setattr(sb3, "_build", lambda *arguments: models.append(build(*arguments)) or models[0])
    agent = make_baseline(name, duffing, **TINY[name])
    observations = np.random.default_rng(0).uniform(0, 1, (5, 3)).astype(np.float32)
    features = observations * [1, 1, 2] - [0, 0, 1]
    assert type(models[0]).__module__.startswith("stable_baselines3") and models[0].gamma == 1
    np.testing.assert_allclose(
        agent.predict(observations)[0], models[0].predict(features, deterministic=True)[0], atol=1e-6
    )


@pytest.mark.parametrize("name", list(TINY))
def test_trained_baselines_log_and_come_back(name, duffing, tmp_path):
    agent = make_baseline(name, duffing, tensorboard_log=tmp_path, **TINY[name])
    logged = EventAccumulator(str(tmp_path / f"{name.upper()}_1")).Reload().Scalars("rollout/cost")
    np.testing.assert_allclose([event.value for event in logged], [point.cost for point in agent.history], rtol=1e-6)
    agent.save(tmp_path / "agent.zip")
    loaded, x = load_baseline(tmp_path / "agent.zip", duffing), np.random.default_rng(0).normal(size=(5, 2))
    np.testing.assert_array_equal(loaded.control(0.3, x), agent.control(0.3, x))
    assert (loaded.name, loaded.env_steps) == (name, 0 if name == "direct" else 160)
    with pytest.raises(ValueError, match="was trained on"):
        load_baseline(tmp_path / "agent.zip", gym.make("sdpi_rl/Saturating-v0"))


@pytest.mark.parametrize("env_id", ["Pendulum-v1", "CartPole-v1"])
def test_ppo_on_a_foreign_env_comes_back(env_id, tmp_path):
    env = gym.make(env_id, max_episode_steps=10)
    agent = make_baseline("ppo", env, **TINY["ppo"])
    agent.save(tmp_path / "agent")
    observation = env.reset(seed=0)[0]
    action = load_baseline(tmp_path / "agent", env).predict(observation)[0]
    assert action in env.action_space and action == agent.predict(observation)[0]


@pytest.mark.parametrize("name", ["ppo", "sac", "td3"])
def test_run_files_hold_the_defaults(name):
    run = tomllib.loads((Path(__file__).parents[2] / "configs" / f"{name}.toml").read_text())
    assert (run["algo"], run["settings"]) == (name, sb3.DEFAULTS[name])


def test_refusals_name_their_cause(duffing):
    finite = ControlEnv(duffing.unwrapped.problem.replace(controls=Finite([-1, 1])), 0.1)
    for name, reason in [("direct", "no gradient"), ("sac", "continuous")]:
        with pytest.raises(NotApplicable, match=reason):
            make_baseline(name, finite)
    with pytest.raises(ValueError, match="Choose from zero"):
        make_baseline("pid", duffing)
    for name in ("lqr", "ppo"):
        with pytest.raises(TypeError, match="no setting gian"):
            make_baseline(name, duffing, gian=2)


@pytest.mark.parametrize("name", list(TINY))
def test_training_neither_needs_nor_changes_global_state(name, duffing):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, x = states(), np.array([[0.3, -0.5], [0.9, 0.1]])
    usual = make_baseline(name, duffing, **TINY[name]).control(0.2, x)
    assert states() == before
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            agent = make_baseline(name, gym.make("sdpi_rl/Duffing-v0", dt=0.1), **TINY[name])
        np.testing.assert_allclose(agent.control(0.2, x), usual, atol=1e-5)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("options", [{"precision": 2}, {"sign": "+", "floatmode": "fixed"}, {"suppress": True}])
def test_print_options_do_not_decide_what_loads(options):
    saved = Path(__file__).parents[1] / "release" / "saved"
    cartpole = gym.make("CartPole-v1")
    with np.printoptions(linewidth=10, **options):
        assert load_baseline(saved / "direct_chain.zip", ControlEnv(PROBLEMS["chain"]())).name == "direct"
        assert load_baseline(saved / "ppo_cartpole.zip", cartpole).name == "ppo"
        # What the first release wrote under these options.
        old = {"observations": str(cartpole.observation_space), "actions": str(cartpole.action_space)}
    assert is_same_fit(old, spaces_fit(cartpole))
    with pytest.raises(ValueError, match="was trained on"):
        load_baseline(saved / "direct.zip", ControlEnv(PROBLEMS["box"]().replace(domain=Box([-1, -1], [1, 1.001]))))


def tracking(**changes):
    arguments = {"controls": Box(-math.inf, math.inf), "domain": Box(-1, 1), "parameters": Box(-1, 1), "horizon": 1.0}
    return Problem(lambda t, x, u, p: u, lambda t, x, u, p: ((x - p) ** 2 + u**2).sum(1), **arguments | changes)


def test_direct_learns_an_endless_law_with_a_parameter_and_no_limits(tmp_path):
    env = ControlEnv(tracking(horizon=math.inf), 0.2, episode_time=4)
    make_baseline("direct", env, iterations=60, learning_rate=5e-3, width=16).save(tmp_path / "agent")
    report = sdpi_rl.audit(load_baseline(tmp_path / "agent", env), env, [], episodes=32)
    assert report.costs["direct"].mean() < 1.1 * (np.diff(report.starts) ** 2).mean()  # V = (x - p)^2


def test_new_features_are_served_or_refused_by_name():
    agent = make_baseline("ppo", ControlEnv(tracking(discount=0.3), 0.1), **TINY["ppo"])
    assert agent.control(0.0, [0.5], [0.1]) != agent.control(0.0, [0.5], [0.9])
    endless = ControlEnv(tracking(horizon=math.inf), episode_time=1)
    for name, env, feature in [
        ("direct", tracking(constraints=Box(-2, 2)), "constraints"),
        ("td3", tracking(target=Box(0, 1)), "a target"),
        ("ppo", endless, "an infinite horizon"),
    ]:
        with pytest.raises(NotApplicable, match=f"a problem with {feature}"):
            make_baseline(name, env)


def test_direct_spans_the_controls_that_are_needed_where_they_have_no_limit(tmp_path):
    problem = Problem(
        lambda t, x, u: u,
        lambda t, x, u: 0.5 * (u * u).sum(1),
        lambda x: 1000 * ((x - 10) ** 2).sum(1),
        controls=Box([-math.inf] * 2, [math.inf] * 2),
        domain=Box([-1] * 2, [1] * 2),
        horizon=1.0,
    )
    env = ControlEnv(problem, 0.04)
    direct = make_baseline("direct", env, iterations=1)
    assert problem.typical_controls.bounds.high.min() > 1000
    assert ((direct.span.high > 11) & (direct.span.high < 50)).all()
    direct.save(tmp_path / "direct")
    point = problem.probe(3, problem.domain, torch.Generator().manual_seed(0))[:2]
    assert torch.equal(load_baseline(tmp_path / "direct", env).act(*point), direct.act(*point))

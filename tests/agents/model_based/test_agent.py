"""Learned dynamics through the SDPI class."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from dynamics.systems import corridor
from release.problems import Turntable
from stable_baselines3.common.callbacks import BaseCallback

from sdpi_rl import SDPI, Box, ControlEnv, Problem, Transitions, audit, certify, identify
from sdpi_rl.simulation.closed_loop import rollout

pytestmark = pytest.mark.filterwarnings("ignore::sdpi_rl.ConvergenceWarning")
QUICK = {"steps": 60, "hidden": [12, 12], "batch_size": 512, "target_gap": None}


def test_an_agent_that_sees_only_steps_finds_the_known_optimum(tmp_path):
    stepping, steps = [True], []

    def guarded(t, x, u):
        assert stepping[0]
        return u

    class Watched(gym.Wrapper):
        def step(self, action):
            stepping[0] = True
            steps.append(self.env.step(action))
            stepping[0] = False
            return steps[-1]

    # With x' = u, L = x^2 + u^2 and g = x^2, the value is x^2 at all times.
    problem = Problem(
        guarded,
        lambda t, x, u: (x * x + u * u).sum(1),
        lambda x: (x * x).sum(1),
        controls=Box([-2], [2]),
        domain=Box([-1], [1]),
        horizon=1,
    )
    env = Watched(ControlEnv(problem, dt=0.02))
    stepping[0] = False
    agent = SDPI(dynamics="learned", transitions=200, seed=0, steps=40).learn(env)
    agent.save(tmp_path / "agent")
    loaded = SDPI.load(tmp_path / "agent")
    assert agent.env_steps == len(steps) <= 200
    assert loaded.model_report == agent.model_report
    stepping[0] = True
    starts = torch.tensor([[-0.9], [0.5]], dtype=torch.float64)
    assert rollout(problem, loaded.control, starts, 0.02).costs.tolist() == pytest.approx([0.81, 0.25], rel=5e-3)


def test_a_foreign_env_is_controlled_after_saving_and_loading(tmp_path):
    env = gym.wrappers.TimeLimit(Turntable(), 40)
    SDPI(transitions=400, seed=0, **QUICK).learn(env).save(tmp_path / "agent")
    agent = SDPI.load(tmp_path / "agent")
    for seed in range(3):
        observation, _ = env.reset(seed=seed)
        for _ in range(40):
            action, _ = agent.predict(observation)
            assert action in env.action_space
            observation, reward, *_ = env.step(action)
        assert reward > np.cos(0.25)


@pytest.mark.parametrize("clock", [False, True])
def test_a_foreign_goal_is_reached_at_full_speed(clock, tmp_path):
    env = gym.wrappers.TimeAwareObservation(corridor()) if clock else corridor()
    SDPI(transitions=600, seed=0, **QUICK).learn(env).save(tmp_path / "agent")
    agent, (observation, _), ended, steps = SDPI.load(tmp_path / "agent"), env.reset(), [False], 0
    while not any(ended):
        observation, _, *ended, _ = env.step(agent.predict(observation)[0])
        steps += 1
    assert (agent.policy_kind, agent.problem.stop_at_target, agent.problem.is_endless) == ("lookahead", True, not clock)
    assert steps <= 12  # it takes 10 at the limit


class Coasting(gym.Env):
    """Two carts, x' = u, each paid for staying at 0.5 with little effort. One step moves them a long way."""

    observation_space = gym.spaces.Box(-3.0, 3.0, (2,), np.float64)
    action_space, dt = gym.spaces.Box(-2.0, 2.0, (2,), np.float64), 0.5

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-1, 1, 2)
        return self.place, {}

    def step(self, action):
        reward = 3 - self.dt * ((self.place - 0.5) ** 2 + action**2).sum()
        self.place = (self.place + self.dt * action).clip(-3, 3)
        return self.place, reward, False, False, {}


def test_held_steps_find_the_regulator_of_the_sampled_system():
    agent = SDPI(transitions=300, seed=0, **QUICK | {"steps": 120}).learn(gym.wrappers.TimeLimit(Coasting(), 20))
    # The model integrates the cost over a step, and discounts by one over the time limit, which is 10.
    s = np.linspace(0, 0.5, 2001)
    moments = [np.trapezoid(s**power * np.exp(-0.1 * s), s) for power in range(3)]
    value, fading = 0.0, np.exp(-0.05)
    for _ in range(200):
        cross, effort = moments[1] + 0.5 * fading * value, moments[0] + moments[2] + 0.25 * fading * value
        value = moments[0] + fading * value - cross**2 / effort
    x = np.array([[0.5, 0.5], [-0.5, 1.0], [0.9, -0.2]])
    assert agent.predict(x)[0] == pytest.approx(-cross / effort * (x - 0.5), abs=0.08)
    assert agent.value(0.0, x) == pytest.approx(-60 + value * ((x - 0.5) ** 2).sum(1), abs=0.15)


def test_guides_take_over_where_held_steps_fall_short(monkeypatch):
    monkeypatch.setattr("sdpi_rl.solver.lookahead.iteration._STEPS", 1)
    agent = SDPI(transitions=300, seed=0, target_gap=0.01).learn(gym.wrappers.TimeLimit(Coasting(), 20))
    assert agent.policy_kind != "lookahead"
    assert agent.gap < 0.02


def test_a_foreign_env_is_acted_in_during_learning_and_after_a_stop(tmp_path):
    observations = np.array([[1, 0], [0, 1], [0, -1], [-0.6, 0.8]], dtype=np.float32)

    class Stop(BaseCallback):
        def _on_step(self):
            self.actions = self.model.predict(observations)[0]
            self.model.save(tmp_path / "checkpoint")
            return self.n_calls < 3

    env = gym.wrappers.TimeLimit(Turntable(), 40)
    agent = SDPI(transitions=200, seed=0, steps=60).learn(env, callback := Stop())
    assert all(action in env.action_space for action in callback.actions)
    assert SDPI.load(tmp_path / "checkpoint").predict(observations)[0].tolist() == callback.actions.tolist()
    assert all(action in env.action_space for action in agent.predict(observations)[0])
    assert (agent.env_steps, agent.converged) == (80, False)


def test_an_agent_whose_control_does_nothing_in_its_model_has_not_converged():
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 100, 1))
    with pytest.warns(UserWarning, match="no effect"):
        model = identify(Transitions.from_labels(x, u, -x))
    problem = Problem(
        lambda t, x, u: model(t, x, 2 * u),
        lambda t, x, u: (x * x + u * u).sum(1),
        controls=Box([-1], [1]),
        domain=Box([-1], [1]),
        horizon=1,
    )
    assert "the control 'u' has no effect" in SDPI(seed=0, steps=5).learn(ControlEnv(problem, dt=0.1)).diagnosis


@pytest.mark.parametrize(
    "settings",
    [
        {"h": 0.01, "guides": False, "certifiable": True, "region": Box([-1, -1], [1, 1])},
        {"activation": "silu", "optimizer": "adam", "hidden": [8], "max_seconds": 5},
    ],
)
def test_a_foreign_env_takes_the_other_settings_and_can_be_logged_audited_and_certified(settings, tmp_path):
    env = gym.wrappers.TimeLimit(Coasting(), 20)
    agent = SDPI(transitions=100, seed=0, steps=4, batch_size=64, target_gap=None, tensorboard_log=tmp_path, **settings)
    agent.learn(env).save(tmp_path / "agent")
    loaded, x = SDPI.load(tmp_path / "agent"), np.array([[0.3, -0.8], [1.0, 0.2]])
    assert loaded.predict(x)[0] == pytest.approx(agent.predict(x)[0], abs=1e-6)
    assert loaded.predict(x[0])[0] == pytest.approx(agent.predict(x)[0][0], abs=1e-6)
    assert np.isfinite(audit(loaded, env, ["zero"], episodes=2).costs["sdpi"]).all()
    assert certify(loaded, coverage=0.9, gap=False).closed_loop.on_model

"""Learned dynamics through the SDPI class."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from sdpi_rl import SDPI, Box, ControlEnv, Problem
from sdpi_rl.simulation.closed_loop import rollout

pytestmark = pytest.mark.filterwarnings("ignore::sdpi_rl.ConvergenceWarning")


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


class Turntable(gym.Env):
    """The action sets the speed of an angle that is observed as (cos, sin). The reward is highest at a half turn."""

    observation_space = gym.spaces.Box(-1.0, 1.0, (2,))
    action_space = gym.spaces.Discrete(3, start=-1)

    def observe(self):
        return np.array([np.cos(self.angle), np.sin(self.angle)], dtype=np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.angle = self.np_random.uniform(-np.pi, np.pi)
        return self.observe(), {}

    def step(self, action):
        self.angle += 0.1 * action
        return self.observe(), -np.cos(self.angle), False, False, {}


def test_a_foreign_env_is_controlled_after_saving_and_loading(tmp_path):
    env = gym.wrappers.TimeLimit(Turntable(), 40)
    SDPI(transitions=400, seed=0, steps=60).learn(env).save(tmp_path / "agent")
    agent = SDPI.load(tmp_path / "agent")
    for seed in range(3):
        observation, _ = env.reset(seed=seed)
        for _ in range(40):
            action, _ = agent.predict(observation)
            assert action in env.action_space
            observation, reward, *_ = env.step(action)
        assert reward > np.cos(0.25)

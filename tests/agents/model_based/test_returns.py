"""Rewards paid at the end of an episode, and the model's return against the environment's own."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from dynamics.systems import corridor

from sdpi_rl import SDPI
from sdpi_rl.agents.model_based import learn_from_steps
from sdpi_rl.dynamics.report import report_of

PLACES = torch.tensor([[-1.0], [0.2], [1.0]], dtype=torch.float64)


class Batch(gym.Env):
    """x' = u for 20 steps, of which the last also pays `final(x)`. From step `surprise` of its life on, 9 less."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-2.0, 2.0, (1,), np.float64)
    dt = 0.1

    def __init__(self, final, state_weight=1.0, truncates=False, surprise=np.inf):
        self.final, self.state_weight, self.truncates, self.surprise = final, state_weight, truncates, surprise
        self.life = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform(-1, 1, 1), 0
        return self.x, {}

    def step(self, action):
        self.x = self.x + self.dt * action
        self.age += 1
        self.life += 1
        reward = -self.dt * (self.state_weight * self.x[0] ** 2 + action[0] ** 2)
        if last := self.age == 20:
            reward += self.final(self.x[0]) - 9 * (self.life > self.surprise)
        return self.x, reward, last and not self.truncates, last and self.truncates, {}


def miss(x):
    return -50 * (x - 1) ** 2


def with_clock(env):
    return gym.wrappers.TimeAwareObservation(gym.wrappers.TimeLimit(env, 20))


def learn(env, transitions=500):
    """The last model, and the fault in the returns of a fixed feedback that stands in for the solver."""
    problems = []

    def train(problem, system, effort, spent):
        problems.append(problem)
        return lambda t, x: problem.controls.project(3 * (1.2 - x))

    spent, fault = learn_from_steps(env, transitions, 0, train)
    assert spent <= transitions
    return problems[-1], fault


@pytest.mark.parametrize("options", [{}, {"truncates": True}, {"state_weight": 0.0}])
def test_the_last_reward_becomes_the_terminal_cost(options):
    problem, fault = learn(with_clock(Batch(miss, **options)))
    assert problem.terminal_cost(PLACES).tolist() == pytest.approx([200, 32, 0], abs=1e-3)
    assert (fault, report_of(problem).faults) == ("", ())


def test_a_last_reward_that_cannot_be_seen_coming_is_a_fault_unless_it_is_constant():
    assert "TimeAwareObservation" in report_of(learn(Batch(miss))[0]).faults[0]
    problem, fault = learn(Batch(lambda x: 30.0))
    assert (fault, report_of(problem).faults) == ("", ())


def test_the_prize_at_a_goal_may_depend_on_the_state():
    class Overshoot(gym.Wrapper):
        def step(self, action):
            place, reward, arrived, *rest = self.env.step(action)
            return place, reward + arrived * (20 - 100 * (place[0] - 1)), arrived, *rest

    problem, fault = learn(Overshoot(corridor()), 1000)
    assert problem.terminal_cost(PLACES.new_tensor([[1.0], [1.05]])).tolist() == pytest.approx([-20, -15], abs=0.01)
    assert fault == ""


def test_returns_are_compared_in_every_copy_of_a_vector_env():
    def copies(surprise):
        return gym.vector.SyncVectorEnv([lambda: with_clock(Batch(lambda x: 0.0, surprise=surprise))] * 2)

    assert learn(copies(np.inf))[1] == ""
    assert "the environment returned" in learn(copies(200))[1]


@pytest.mark.filterwarnings("ignore::sdpi_rl.ConvergenceWarning")
def test_an_agent_that_is_paid_less_than_its_model_promised_has_not_converged():
    agent = SDPI(transitions=200, seed=0, steps=4, batch_size=64, target_gap=None)
    agent.learn(with_clock(Batch(lambda x: 0.0, surprise=160)))
    assert "the environment returned" in agent.diagnosis

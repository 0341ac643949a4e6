"""The rounds of collecting and identifying, with a fixed feedback standing in for the solver."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from dynamics.systems import corridor, duffing, largest_error
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv

from sdpi_rl import Box, ControlEnv, Problem
from sdpi_rl.agents.model_based import Adapter, learn_from_steps
from sdpi_rl.agents.model_based.endings import boundary
from sdpi_rl.dynamics.report import report_of
from sdpi_rl.envs.duffing import duffing as duffing_problem
from sdpi_rl.graphs.graph import trace
from sdpi_rl.simulation.integrator import step
from sdpi_rl.trajectories.optimiser import Optimiser


def learn(env, transitions):
    """The last problem given to the solver, the adapter, and the steps spent."""
    calls = []

    def train(problem, system, effort, spent):
        calls.append((problem, system.adapter, effort))
        return lambda t, x: problem.controls.project(-x[:, problem.moving - 1, None])

    spent, _ = learn_from_steps(env, transitions, 0, train)
    assert [effort == 1 for *_, effort in calls] == [False] * (len(calls) - 1) + [True]
    return *calls[-1][:2], spent


class Watched(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.stepping, self.actions = False, []

    def step(self, action):
        self.stepping = True
        result = self.env.step(action)
        self.stepping = False
        self.actions.append((action[0], result[0][1]))
        return result


def test_the_true_dynamics_are_reached_only_through_step():
    truth, env = duffing_problem(), None

    def guarded(t, x, u):
        assert env is None or env.stepping
        return truth.dynamics(t, x, u)

    env = Watched(ControlEnv(truth.replace(dynamics=guarded), dt=0.02))
    problem, adapter, spent = learn(env, 301)
    assert (adapter, spent, len(env.actions)) == (None, 301, 301)
    assert largest_error(problem.dynamics.function, duffing) < 1e-3
    early, late = (np.corrcoef(np.transpose(part))[0, 1] for part in (env.actions[:150], env.actions[150:]))
    assert late < -0.7 < early  # later rounds follow the policy u = -x2


def short():
    return ControlEnv(duffing_problem(), dt=0.07)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        *(lambda m=mode: gym.vector.SyncVectorEnv([short] * 2, autoreset_mode=m) for mode in AutoresetMode),
        lambda: gym.make_vec("sdpi_rl/Duffing-v0", 3, dt=0.07),
        lambda: DummyVecEnv([short] * 2),
    ],
)
def test_no_transition_crosses_an_automatic_reset(make):
    problem, _, spent = learn(make(), 400)
    assert 397 <= spent <= 400
    assert report_of(problem).euclidean_error < 1e-4
    assert largest_error(problem.dynamics.function, duffing) < 1e-4


def test_walls_are_not_learned_as_dynamics():
    problem, _, _ = learn(ControlEnv(duffing_problem().replace(state_limits=Box([-1, -1], [1, 1])), dt=0.05), 400)
    assert report_of(problem).transitions < 400
    assert largest_error(problem.dynamics.function, duffing) < 1e-3


def cart(**changes):
    """The Duffing oscillator, with a cost that takes any parameters."""
    arguments = {
        "dynamics": duffing_problem().dynamics.function,
        "running_cost": lambda t, x, u, *p: (x * x).sum(1) + u[:, 0] ** 2,
        "controls": Box([-1], [1]),
        "domain": Box([-1, -1], [1, 1]),
        "horizon": 2.0,
    }
    return Problem(**arguments | changes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": Box([-math.inf, -1], [math.inf, 1]), "discount": 0.5, "state_names": ["place", "speed"]},
        {"target": Box([-0.4, -0.4], [0.4, 0.4]), "stop_at_target": True},
        {"horizon": math.inf, "controls": Box([-math.inf], [math.inf])},
    ],
)
def test_what_a_problem_asks_for_carries_over_to_its_model(changes):
    truth = cart(**changes)
    env = ControlEnv(truth, dt=0.05, episode_time=3.02 if truth.is_endless else None)
    problem, _, _ = learn(env, 300)
    assert (problem.features(), problem.duration) == (truth.features(), env.episode_time)
    assert (problem.stop_at_target, problem.controls) == (truth.stop_at_target, truth.controls)
    assert largest_error(problem.dynamics.function, duffing) < 1e-3
    assert report_of(problem).description.startswith(f"{truth.state_names[0]}' = 1 {truth.state_names[1]}")


def test_the_effect_of_a_parameter_is_learned_across_episodes():
    def stiffness(t, x, u, p):
        return torch.stack([x[:, 1], u[:, 0] - p[:, 0] * x[:, 0]], 1)

    truth = cart(dynamics=stiffness, parameters=Box([0.5, -1], [2, 1]))
    problem, _, _ = learn(ControlEnv(truth, dt=0.05), 300)
    point = truth.joined.probe(99, truth.joined.domain, torch.Generator().manual_seed(0))
    torch.testing.assert_close(problem.dynamics(*point), truth.joined.dynamics(*point), atol=1e-4, rtol=0)
    assert (problem.moving, problem.posed.parameters.dim) == (2, 2)
    assert report_of(problem).componentwise_error[2:] == (0, 0)


def test_a_wrapper_that_rescales_observations_is_refused():
    with pytest.raises(ValueError, match=r"env\.unwrapped"):
        learn(gym.wrappers.NormalizeObservation(short()), 100)


@pytest.fixture(scope="module")
def pendulum():
    return learn(gym.make("Pendulum-v1"), 1200)


def test_the_model_of_pendulum_predicts_its_steps_and_rewards(pendulum):
    problem, adapter, _ = pendulum
    assert (problem.dim, problem.periodic, problem.state_limits.high[1]) == (2, (0,), 8)
    assert (problem.horizon, problem.duration, problem.discount) == (math.inf, 10, 0.1)
    env = gym.make("Pendulum-v1")
    for seed in range(20):
        t, x = adapter.locate(env.reset(seed=seed)[0][None].astype(float))
        u = torch.tensor([[seed / 5 - 2.0]], dtype=torch.float64)
        _, reward, *_ = env.step(u[0].numpy())
        assert step(problem, t, x, u, 0.05)[0][0].numpy() == pytest.approx(env.unwrapped.state, abs=1e-3)
        assert 0.05 * problem.running_cost(t, x, u).item() == pytest.approx(-reward, abs=1e-4)
    point = problem.probe(12, problem.domain, torch.Generator().manual_seed(0))
    torch.testing.assert_close(trace(problem.running_cost.function, point)(*point), problem.running_cost(*point))


def test_a_trajectory_can_be_optimised_on_a_model_with_an_angle(pendulum):
    problem, _, _ = pendulum
    plans = Optimiser(problem.lasting(1.0), 0.05).solve(torch.tensor([[0.2, 0.0]], dtype=torch.float64))
    assert plans.solved.all()
    assert abs(plans.states[-1, 0, 0]) < 0.1  # left alone, it would have fallen


def test_the_adapter_survives_json_and_looks_ahead(pendulum):
    problem, adapter, _ = pendulum
    adapter = Adapter.from_record(json.loads(json.dumps(adapter.to_record(), allow_nan=False)))
    assert adapter == pendulum[1]

    def brake(t, x):
        return -2 * x[:, 1:].sign()

    assert adapter.predict(brake, [1, 0, 0.15]).tolist() == [-2]
    # Upright at speed 0.15, a torque of -1 stops it within the step, where the policy's -2 overshoots.
    held = adapter.predict(brake, [[1, 0, 0.15]] * 2, problem, lambda t, x: 1e3 * x[:, 1] ** 2)
    assert held.tolist() == [[-1], [-1]]
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        adapter.predict(brake, [1, 0])


def test_the_adapter_acts_and_looks_ahead_on_the_device_it_is_given(pendulum, monkeypatch):
    """Meta tensors stand in for a GPU's. They hold no numbers, so the controls are looked at before they leave."""
    problem, adapter, _ = pendulum
    monkeypatch.setattr("sdpi_rl.agents.model_based.adapter.to_actions", lambda space, u: u)
    gains = torch.empty(2, 1, dtype=torch.float64, device="meta")
    controls = adapter.predict(
        lambda t, x: x @ gains + t[:, None], [[1, 0, 0]] * 3, problem, lambda t, x: (x @ gains)[:, 0], "meta"
    )
    assert (controls.device.type, controls.shape) == ("meta", (3, 1))


def test_a_clock_in_the_observation_gives_the_time():
    problem, adapter, _ = learn(gym.wrappers.TimeAwareObservation(gym.make("Pendulum-v1", max_episode_steps=150)), 900)
    assert (problem.dim, problem.horizon) == (2, 7.5)
    assert adapter.locate(np.array([[1.0, 0, 0, 30]]))[0].item() == pytest.approx(1.5)


def test_early_failure_becomes_a_constraint():
    problem, adapter, _ = learn(gym.make("CartPole-v1"), 400)
    # The env ends an episode at a tilt of 0.2095.
    x = torch.tensor([[0, 0, tilt, 0] for tilt in (0, 0.19, -0.19, 0.23, -0.23)], dtype=torch.float64)
    assert (problem.constraints(x[:, 0], x, x[:, :1])[:, 0] > 0).tolist() == [False] * 3 + [True] * 2
    assert (problem.horizon, problem.duration, problem.discount) == (math.inf, 10, 0.1)
    assert problem.sample_starts(99, torch.Generator().manual_seed(0)).abs().max() <= 0.06
    assert adapter.predict(lambda t, x: (x[:, 2:3] > 0).double(), x[:3].numpy()).tolist() == [0, 1, 0]


def test_reaching_a_goal_becomes_a_target():
    problem, _, _ = learn(corridor(), 1000)
    x = torch.tensor([[-3], [0], [0.95], [1.05], [2]], dtype=torch.float64)
    assert (problem.target(x)[:, 0] < 0).tolist() == [False] * 3 + [True] * 2
    assert (problem.stop_at_target, problem.horizon) == (True, math.inf)


def test_the_edge_of_a_goal_in_two_angles_is_found():
    def height(x):  # of the tip of a double pendulum
        return -np.cos(x[:, 0]) - np.cos(x[:, 0] + x[:, 1])

    seen, fresh = np.random.default_rng(0).uniform(-math.pi, math.pi, (2, 1000, 3))
    goal = boundary(seen[height(seen) < 1], seen[height(seen) > 1], 2)
    fresh = fresh[np.abs(height(fresh) - 1) > 0.1]
    assert ((goal(torch.tensor(fresh)) < 0).numpy() == (height(fresh) > 1)).all()


def spaces(observations=None, actions=None):
    env = gym.Wrapper(gym.make("Pendulum-v1"))
    env.observation_space, env.action_space = observations, actions
    return env


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: spaces(gym.spaces.Box(0, 255, (8, 8, 3), np.uint8)), "Images are out of reach"),
        (lambda: spaces(gym.spaces.Dict(a=gym.spaces.Box(0, 1))), "FlattenObservation"),
        (lambda: spaces(actions=gym.spaces.Box(-np.inf, np.inf)), "bounded Box"),
        (lambda: gym.make("MountainCar-v0"), "the reward was always -1"),
        (lambda: gym.make("MountainCarContinuous-v0"), "the reward varied only with the action"),
    ],
)
def test_what_is_out_of_reach_is_said(make, cause):
    with pytest.raises(ValueError, match=cause):
        learn(make(), 100)

"""The controller around a hand-written law: its filter, its prediction and its enforcement, against closed forms."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from sdpi_rl import Box, ControlEnv, Plant, Problem, load_baseline, make_baseline
from sdpi_rl.agents.base import Agent
from sdpi_rl.estimation.observability import unobservable
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.sampled_plant import SampledPlant

DT = 0.05


def cart(**changes):
    arguments = {
        "dynamics": lambda t, x, u: torch.stack([x[:, 1], u[:, 0]], 1),
        "running_cost": lambda t, x, u: (x * x).sum(1) + u[:, 0] ** 2,
        "controls": Box([-10], [10]),
        "domain": Box([-1, -1], [1, 1]),
        "horizon": 8.0,
    }
    return Problem(**arguments | changes)


def on_a_slope():
    """The parameters are a set-point and a steady force."""
    return cart(
        dynamics=lambda t, x, u, p: torch.stack([x[:, 1], u[:, 0] + p[:, 1]], 1),
        running_cost=lambda t, x, u, p: (x[:, 0] - p[:, 0]) ** 2,
        parameters=Box([-1, -1], [1, 1]),
    )


def regulator(t, x):
    return -x[:, :1] - math.sqrt(3) * x[:, 1:2]


def tracker(t, x):
    return 4 * (x[:, 2:3] - x[:, :1]) - 4 * x[:, 1:2] - x[:, 3:]


class Given(Agent):
    def __init__(self, problem, law, plant=None):
        self.problem, self.law, self.plant, self.dt = problem, law, plant, DT

    def act(self, t, x):
        return self.problem.controls.project(self.law(t, x))


def starts(problem, count=64):
    return problem.joined.sample_starts(count, torch.Generator().manual_seed(0))


def run_on(agent, plant, x=None):
    x = starts(agent.problem) if x is None else x
    return rollout(agent.problem.joined, agent.feedback(plant), x, DT, plant=plant)


def position(x):
    return x[:, 0]


def test_the_filter_is_as_accurate_as_the_riccati_equation_allows():
    plant = Plant(noise=[0.1, 0.5], sensors=position, sensor_noise=0.1)
    run = run_on(Given(cart(), regulator, plant), plant, starts(cart(), 256))
    A, C, Q, R = np.array([[1, DT], [0, 1]]), np.array([[1.0, 0]]), np.diag([0.01, 0.25]) * DT, np.array([[0.01]])
    prior = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R)
    posterior = np.linalg.inv(np.linalg.inv(prior) + C.T @ C / R)
    errors = (run.estimates - run.states[:-1])[40:]
    assert errors.square().mean((0, 1)).numpy() == pytest.approx(posterior.diagonal(), rel=0.05)


@pytest.mark.parametrize("delay", [0.5, 0.52])
def test_prediction_gives_the_control_that_the_state_will_want(delay):
    plant = Plant(delay=delay)
    run = run_on(Given(cart(), regulator, plant), plant)
    later = run.states[10:-1]
    if extra := delay - 0.5:  # the control sent one step earlier acts for this long
        u = torch.cat([0 * run.controls[:1], run.controls])[: len(later), :, 0]
        later = torch.stack([later[..., 0] + extra * later[..., 1] + extra**2 / 2 * u, later[..., 1] + extra * u], 2)
    wanted = regulator(None, later.flatten(0, 1))
    assert torch.allclose(run.controls[: len(later)].flatten(0, 1), wanted, atol=1e-9)


@pytest.mark.parametrize("real", [Plant(unknown=[1], sensors=position), Plant(unknown=[1], sensors=position, bias=0.5)])
def test_an_estimated_parameter_removes_the_offset_also_of_another_fault(real):
    def offset(plant):
        x = run_on(Given(on_a_slope(), tracker, plant), real).states[-1]
        return (x[:, 0] - x[:, 2]).abs().max()

    assert offset(None) > 0.1
    assert offset(Plant(unknown=[1], sensors=position)) < 1e-3


def test_an_actuators_bias_is_undone():
    plant = Plant(bias=0.5, gain=0.2)
    assert run_on(Given(cart(), regulator), plant).states[-1].abs().max() > 0.3
    assert run_on(Given(cart(), regulator, plant), plant).states[-1].abs().max() < 0.01


@pytest.mark.parametrize("sensors", [position, lambda x: torch.stack([x[:, 0].cos(), x[:, 0].sin()], 1)])
def test_an_angle_is_followed_round_its_seam(sensors):
    wheel = cart(domain=Box([-math.pi, 2], [math.pi, 4]), periodic=[0])
    plant = Plant(sensors=sensors, sensor_noise=0.02)
    run = run_on(Given(wheel, lambda t, x: 0 * x[:, :1], plant), plant)
    assert wheel.difference(run.estimates, run.states[:-1])[20:].abs().max() < 0.1


def test_a_lost_reading_repeats_the_control_once_and_is_then_skipped():
    controller = Given(cart(), regulator, Plant(sensor_noise=0.01)).controller()
    x, controls = np.array([1.0, 0.5]), []
    for k in range(150):
        controls.append(u := controller.step([x[0], math.nan if k >= 5 else x[1]])[0])
        x = x + DT * np.array([x[1] + DT / 2 * u, u])
    assert controls[5] == controls[4] != controls[6]
    assert np.abs(x).max() < 0.01
    assert controller.estimate == pytest.approx(x, abs=0.002)


def test_without_a_filter_a_lost_reading_holds_the_control():
    controller = Given(cart(), regulator).controller()
    assert [controller.step(y)[0] for y in ([1, 0], [math.nan, 0], [2, math.inf], [2, 0])] == [-1, -1, -1, -2]


def test_a_speed_limit_is_enforced_also_from_beyond_it_and_a_wall_is_not_claimed():
    limited = cart(constraints=lambda t, x, u: torch.stack([x[:, 0] - 20, x[:, 1].abs() - 1], 1))
    agent = Given(limited, regulator)
    run = run_on(agent, None, torch.tensor([[-9.0, 0.0], [9.0, -1.7]], dtype=torch.float64))
    assert agent.controller().enforced == (1,)
    assert run.states[2:, :, 1].abs().amax(0).tolist() == pytest.approx([1, 1])
    assert rollout(limited, agent.act, run.states[0], DT).states[2:, :, 1].abs().amax(0).min() > 2


def test_what_the_sensors_cannot_reveal_is_named():
    def hidden(**plant):
        return unobservable(SampledPlant(on_a_slope().joined, Plant(**plant), DT))

    assert hidden(sensors=position, unknown=[1]) == []
    assert hidden(sensors=lambda x: x[:, 1], unknown=[1]) == ["x[0]"]
    assert hidden(unknown=[0, 1]) == ["p[0]"]


def test_predict_in_a_vector_env_and_the_controller_agree_with_the_closed_loop():
    plant = Plant(unknown=[1], sensors=position, delay=0.1)
    agent = Given(on_a_slope().replace(horizon=2.0), tracker, plant)
    x = [1.0, 0.5, -0.5, 0.7]

    class FromX(ControlEnv):
        def reset(self, **_):
            return super().reset(options={"state": x})

    run = run_on(agent, plant, torch.tensor([x], dtype=torch.float64))
    envs = DummyVecEnv([lambda: Monitor(FromX(agent.problem, DT, plant=plant))] * 2)
    returns, _ = evaluate_policy(agent, envs, 4, return_episode_rewards=True)
    assert returns == pytest.approx([-float(run.costs)] * 4, rel=1e-4)

    controller = agent.controller()
    for _ in range(2):
        controls = [controller.step(state[:, :1], p=[-0.5]) for state in run.states[:-1]]
        assert torch.allclose(torch.stack(controls), run.controls)
        assert controller.estimate[0] == pytest.approx([*run.states[-2, 0, :2].tolist(), 0.7], abs=0.01)
        controller.reset()


def test_misuse_is_explained():
    agent = Given(on_a_slope(), tracker, Plant(unknown=[1], sensors=position))
    assert agent.control(0, [0, 0], p=[0.5]) == [2.0]
    controller = agent.controller()
    with pytest.raises(TypeError, match="told 1 parameter"):
        controller.step([0.0])
    with pytest.raises(ValueError, match=r"y must have shape \(1,\)"):
        controller.step([0.0, 0.0], [0.0])
    controller.step([0.0], [0.0])
    with pytest.raises(ValueError, match="reset"):
        controller.step([[0.0], [1.0]], [0.0])
    with pytest.raises(ValueError, match=r"\[readings, p, tau / T\]"):
        agent.predict(np.zeros(5))
    with pytest.raises(ValueError, match="state must be"):
        agent.predict(np.zeros((2, 3)), agent.predict(np.zeros(3))[1])
    with pytest.warns(UserWarning, match="without its state"):
        [agent.predict(np.zeros(3)) for _ in range(10)]


@pytest.mark.parametrize("sensors", [None, position])
def test_a_reinforcement_learning_baseline_trains_on_a_plant(sensors, tmp_path):
    env = ControlEnv(on_a_slope(), 0.5, plant=Plant(unknown=[1], sensors=sensors, noise=0.1))
    trained = make_baseline("ppo", env, total_timesteps=32, n_envs=2, n_steps=16, batch_size=32, checkpoints=1)
    trained.save(tmp_path / "ppo.zip")
    seen = env.reset(seed=0)[0]
    assert trained.env_steps >= 32
    assert load_baseline(tmp_path / "ppo.zip", env).predict(seen)[0] == trained.predict(seen)[0]

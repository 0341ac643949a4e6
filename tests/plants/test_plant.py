"""A plant's faults, in the closed loop and in the environments, against closed forms."""

import copy
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_sb3_env

import sdpi_rl
from sdpi_rl import Box, ControlEnv, ControlVectorEnv, Plant, Problem
from sdpi_rl.simulation.closed_loop import rollout

INTEGRATOR = Problem(
    lambda t, x, u: u, lambda t, x, u: u[:, 0] ** 2, controls=Box([-2], [2]), domain=Box([-1], [1]), horizon=1.0
)
CART = Problem(
    lambda t, x, u, p: torch.stack([x[:, 1], u[:, 0] / p[:, 1]], 1),
    lambda t, x, u, p: (x[:, 0] - p[:, 0]) ** 2 + u[:, 0] ** 2,
    parameters=Box([-1, 0.5], [1, 1.5]),
    controls=Box([-2], [2]),
    domain=Box([-1, -1], [1, 1]),
    horizon=1.0,
)
EVERYTHING = Plant(
    noise=lambda t, x: 0.1 * x.abs(),
    unknown=[1],
    gain=0.1,
    bias=0.1,
    delay=0.15,
    sensors=lambda x: x[:, :1],
    sensor_noise=0.01,
)


def pushed(plant, count=4000, dt=0.1):
    """Where u = 1 takes the integrator from 0."""
    x = torch.zeros(count, 1, dtype=torch.float64)
    return rollout(INTEGRATOR, lambda t, x: torch.ones_like(x), x, dt, plant=plant)


@pytest.mark.parametrize("delay", [0.0, 0.04, 0.1, 0.25, 0.3])
def test_a_control_acts_after_the_delay(delay):
    run = pushed(Plant(delay=delay), 2)
    assert torch.allclose(run.states[:, 0, 0], (run.times - delay).clamp(min=0))
    assert run.costs[0] == pytest.approx(1 - delay)


@pytest.mark.parametrize("dt", [0.1, 0.02])
def test_process_noise_spreads_as_a_brownian_motion_whatever_the_step(dt):
    ends = pushed(Plant(noise=0.3), dt=dt).states[-1]
    assert ends.mean() == pytest.approx(1, abs=0.02)
    assert ends.std() == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("fault", ["gain", "bias"])
def test_an_actuators_fault_is_uniform_and_lasts_the_episode(fault):
    rates = pushed(Plant(**{fault: 0.2})).states.diff(dim=0) / 0.1 - 1
    assert torch.allclose(rates, rates[0])
    assert 0.199 < rates.abs().max() <= 0.2
    assert rates.std() == pytest.approx(0.2 / math.sqrt(3), rel=0.05)


def test_policies_with_one_seed_meet_the_same_noise():
    x = torch.zeros(8, 1, dtype=torch.float64)
    plant = Plant(noise=0.3, bias=0.1)
    idle = rollout(INTEGRATOR, lambda t, x: 0 * x, x, 0.1, plant=plant)
    assert torch.allclose(pushed(plant, 8).states[-1] - idle.states[-1], torch.ones_like(x))
    assert not torch.allclose(rollout(INTEGRATOR, lambda t, x: 0 * x, x, 0.1, plant=plant, seed=1).states, idle.states)


def test_an_observation_holds_the_readings_the_known_parameters_and_the_clock():
    env = ControlVectorEnv(CART, 2000, 0.1, plant=EVERYTHING)
    seen, _ = env.reset(seed=0, options={"state": [0.5, 0.0], "parameters": [0.25, 1.0]})
    assert seen.mean(0) == pytest.approx([0.5, 0.25, 1.0], abs=1e-3)
    assert seen.std(0) == pytest.approx([0.01, 0, 0], abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*(not having a spec|symmetric and normalized)")
def test_both_env_checkers_pass():
    check_env(ControlEnv(CART, 0.1, plant=EVERYTHING))
    check_sb3_env(ControlEnv(CART, 0.1, plant=EVERYTHING))
    check_env(gym.make("sdpi_rl/Duffing-v0", plant=Plant(delay=0.02, noise=0.1)).unwrapped, skip_render_check=True)


def test_a_seed_or_a_copy_gives_the_same_episode():
    def played(env, seed):
        return np.array([env.reset(seed=seed)[0], *(env.step([0.5])[0] for _ in range(10))])

    env = ControlEnv(CART, 0.1, plant=EVERYTHING)
    first = played(env, 3)
    for other in (env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert np.array_equal(played(other, 3), first)
    assert not np.allclose(played(env, 4), first)


def test_a_copy_that_is_reset_forgets_its_controls_and_the_others_do_not():
    env = ControlVectorEnv(INTEGRATOR, 2, 0.1, plant=Plant(delay=0.1))
    env.reset(seed=0, options={"state": [0.0]})
    env.step([[0.5], [0.5]])
    env.reset(options={"state": [0.0], "reset_mask": np.array([True, False])})
    assert env.step([[0.0], [0.0]])[0][:, 0] == pytest.approx([0.0, 0.1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": -1}, "noise must be"),
        ({"noise": [1, 2, 3]}, "noise must be one number, or 2"),
        ({"noise": lambda t, x: x[:, :1]}, r"noise\(t, x\) must return shape \(B, 2\)"),
        ({"unknown": 0}, "unknown must be a list"),
        ({"unknown": [2]}, "unknown names parameter 2"),
        ({"gain": 10}, "gain is a share"),
        ({"bias": "0.1"}, "bias must be"),
        ({"bias": [0.1, 0.1]}, "bias must be one number, or 1"),
        ({"delay": math.nan}, "delay must be"),
        ({"delay": [0.1]}, "delay must be one number"),
        ({"delay": 3}, "delay = 3 must be shorter"),
        ({"sensors": [0]}, "sensors must be a function"),
        ({"sensors": lambda x: x[0]}, r"sensors\(x\) must return shape"),
        ({"sensors": lambda x: x[:, 0], "sensor_noise": [1, 1]}, "sensor_noise must be one number, or 1"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ControlEnv(CART, 0.1, plant=sdpi_rl.Plant(**arguments))

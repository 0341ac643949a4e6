"""Small problems and quick agents that several test files share."""

import functools
import warnings

import gymnasium as gym
import numpy as np
import torch

import sdpi_rl
from sdpi_rl import SDPI, Box, Problem
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.integrator import default_dt

QUICK = {"steps": 60, "hidden": [10, 10], "batch_size": 384, "guides": False, "target_gap": None}
TINY = {"steps": 4, "hidden": [4, 4], "batch_size": 32, "guides": False, "target_gap": None}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def built_in(name, **arguments):
    return gym.make(f"sdpi_rl/{name}-v0", **arguments).unwrapped.problem


def squares(z):
    return (z * z).sum(1)


def double_integrator(**changes):
    arguments = {
        "dynamics": lambda t, x, u: torch.cat([x[:, 1:], u], 1),
        "running_cost": lambda t, x, u: squares(x) + squares(u),
        "terminal_cost": squares,
        "controls": Box([-1], [1]),
        "domain": Box([-1, -1], [1, 1]),
        "horizon": 1.5,
    }
    return Problem(**arguments | changes)


def untested(env, **settings):
    """An agent trained too briefly to converge."""
    with warnings.catch_warnings(action="ignore", category=sdpi_rl.ConvergenceWarning):
        return SDPI(**{"seed": 0} | TINY | settings).learn(env)


@functools.cache
def quick_duffing():
    return SDPI(h=0.02, N=2.1, seed=0, steps=80, hidden=[12, 12], batch_size=512, target_gap=None).learn(
        gym.make("sdpi_rl/Duffing-v0")
    )


def mean_cost(problem, policy, count=32):
    starts = problem.sample_starts(count, seeded(3))
    return float(rollout(problem, policy, starts, default_dt(problem)).costs.mean())


def gap(agent, problem, episodes=8):
    """The agent's mean cost above the best open-loop one."""
    costs = sdpi_rl.audit(agent, sdpi_rl.ControlEnv(problem, problem.horizon / 100), ["optimal"], episodes).costs
    return np.mean(costs["sdpi"]) / np.mean(costs["optimal"]) - 1

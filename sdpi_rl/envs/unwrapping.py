"""Finding the problem under wrappers and vector envs."""

from __future__ import annotations

from typing import Any

from sdpi_rl.envs.control_env import ControlEnv, ControlVectorEnv
from sdpi_rl.envs.episodes import simulated
from sdpi_rl.envs.layers import find_base_env
from sdpi_rl.envs.wrappers import Wrappers
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.plant import Plant


def find_problem(env: Any) -> tuple[Problem, float] | None:
    """The joined problem and the step `dt` behind an environment, or None when it was not built from a `Problem`."""
    if isinstance(env, Problem):
        return simulated(env)
    base = find_base_env(env)
    return (base.control_episodes.problem, base.dt) if isinstance(base, ControlEnv | ControlVectorEnv) else None


def find_plant(env: Any) -> Plant | None:
    """The plant behind an environment, or None when it does not differ from its model."""
    base = find_base_env(env)
    plant = base.plant if isinstance(base, ControlEnv | ControlVectorEnv) else None
    return plant if plant is not None and plant.faults else None


def find_measured_problem(env: Any) -> tuple[Problem, float] | None:
    """`find_problem`, but None too where a plant's sensors stand between a policy and the state."""
    plant = find_plant(env)
    return None if plant is not None and plant.sensors is not None else find_problem(env)


def plain_env(problem: Problem, dt: float, plant: Plant | None = None) -> ControlEnv:
    """The inverse of `find_problem` and `find_plant`."""
    return ControlEnv(problem.posed, dt, episode_time=problem.duration, plant=plant)


def require_plain_spaces(env: Any, learned: bool) -> None:
    """Refuse a wrapper that changes what observations or actions mean: `predict` would misread them.

    This may reset `env` and take a few steps. When the dynamics are `learned`, measurement noise and whatever a
    wrapper does inside `step` count as part of the plant.
    """
    if not isinstance(base := find_base_env(env), ControlEnv | ControlVectorEnv):
        return
    wrappers = Wrappers(env)
    observed = getattr(env, "single_observation_space", env.observation_space)
    is_plain = observed.shape == base.control_episodes.observation_space.shape and wrappers.maps_change_nothing(learned)
    if not (is_plain and ((learned and not wrappers.workers_have_maps()) or wrappers.maps_tell_all())):
        raise ValueError(
            f"{wrappers} changes the observations or actions, and this agent acts on the plain ones. Remove that "
            "wrapper, or use env.unwrapped: the agent scales its inputs itself. If it stands for part of the plant, "
            "write it into the Problem."
        )

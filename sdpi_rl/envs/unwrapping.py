"""Finding the problem under wrappers and vector envs."""

from __future__ import annotations

from typing import Any

import gymnasium as gym

from sdpi_rl.envs.control_env import ControlEnv, ControlVectorEnv
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import default_dt

_RECODING = ("NormalizeObservation", "VecNormalize", "Rescale", "TransformObservation", "TransformAction")


def find_base_env(env: Any) -> Any:
    """The innermost environment under Gymnasium's and Stable-Baselines3's wrappers and vector envs."""
    while True:
        inner = getattr(env, "unwrapped", env)
        inner = inner.envs[0] if hasattr(inner, "envs") else inner
        if inner is env:
            return env
        env = inner


def find_problem(env: Any) -> tuple[Problem, float] | None:
    """The problem and the step `dt` behind an environment, or None when it was not built from a `Problem`."""
    if isinstance(env, Problem):
        return env, default_dt(env)
    base = find_base_env(env)
    if isinstance(base, gym.vector.AsyncVectorEnv) or type(base).__name__ == "SubprocVecEnv":
        # The episodes live in other processes, but a built-in environment can be made again from its spec.
        spec = base.get_attr("spec")[0]
        base = gym.make(spec).unwrapped if spec is not None and spec.namespace == "sdpi_rl" else base
    return (base.problem, base.dt) if isinstance(base, ControlEnv | ControlVectorEnv) else None


def require_plain_spaces(env: Any) -> None:
    """Refuse a wrapper that changes what observations or actions mean: `predict` would misread them."""
    base = find_base_env(env)
    if not isinstance(base, ControlEnv | ControlVectorEnv):
        return
    layer = env
    while layer is not base:
        name = type(layer).__name__
        if name.startswith(_RECODING) and getattr(layer, "norm_obs", True):
            raise ValueError(
                f"{name} changes the observations or actions, and SDPI acts on the plain [x, tau / T]. "
                "Remove that wrapper: SDPI scales its inputs itself."
            )
        inner = getattr(layer, "env", None) or getattr(layer, "venv", None)
        layer = inner or (layer.envs[0] if hasattr(layer, "envs") else base)
    observed = getattr(env, "single_observation_space", env.observation_space)
    if observed.shape != (base.problem.dim + 1,):
        raise ValueError(f"A wrapper changes the observation to {observed}, and SDPI acts on the plain [x, tau / T].")

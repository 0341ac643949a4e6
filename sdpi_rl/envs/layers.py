"""The wrappers and vector envs round an environment, in this process or in a worker's."""

from __future__ import annotations

from typing import Any

import gymnasium as gym


def layers(env: Any) -> list[Any]:
    """`env` and all that it wraps in this process, outermost first. Of several copies, the first stands for all."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return [env, *layers(env.env)]
    own = getattr(env, "__dict__", {})  # Stable-Baselines3's wrappers also answer for what they wrap
    inner = own.get("venv") or (None if isinstance(env, gym.Env) else next(iter(own.get("envs", ())), None))
    return [env] if inner is None else [env, *layers(inner)]


def has_workers(layer: Any) -> bool:
    """Whether this is an `AsyncVectorEnv` or a `SubprocVecEnv`, whose copies live in other processes."""
    return isinstance(layer, gym.vector.AsyncVectorEnv) or hasattr(layer, "remotes")


def ask_worker(vector: Any, method: str, *arguments: Any) -> Any:
    """Call a method of the first copy in another process."""
    if isinstance(vector, gym.vector.AsyncVectorEnv):
        return vector.call(method, *arguments)[0]
    return vector.env_method(method, *arguments, indices=0)[0]


def find_base_env(env: Any) -> Any:
    """The innermost environment. For a `ControlEnv` in another process, it is a copy."""
    base = layers(env)[-1]
    # Asked first, because a worker dies on an attribute that it lacks or cannot send.
    if has_workers(base) and ask_worker(base, "has_wrapper_attr", "control_episodes"):
        return ask_worker(base, "get_wrapper_attr", "unwrapped")
    return base

"""Policies to compare against. Each is an agent with `predict`, and with `control` when there is a `Problem`."""

from __future__ import annotations

import inspect
import os
import time
from collections.abc import Callable
from typing import Any

import torch

from sdpi_rl.baselines.direct import train_direct
from sdpi_rl.baselines.lqr import LQR
from sdpi_rl.baselines.mpc import MPC
from sdpi_rl.baselines.neural import load_baseline
from sdpi_rl.baselines.optimal import Optimal
from sdpi_rl.baselines.proportional import Proportional
from sdpi_rl.baselines.sb3 import DEFAULTS, train_sb3
from sdpi_rl.baselines.zero import Zero, ZeroAction
from sdpi_rl.checks import whole_number
from sdpi_rl.envs.unwrapping import find_plant, find_problem, require_plain_spaces
from sdpi_rl.errors import NotApplicable

__all__ = ["NAMES", "TRAINED", "NotApplicable", "load_baseline", "make_baseline"]

# name -> build(problem, dt, ...), which also gets `seed` and `tensorboard_log` if it has those parameters
_MODEL_BASED: dict[str, Callable[..., Any]] = {
    "zero": Zero,
    "proportional": Proportional,
    "lqr": LQR,
    "optimal": Optimal,
    "mpc": MPC,
    "direct": train_direct,
}
NAMES = (*_MODEL_BASED, *DEFAULTS)
TRAINED = ("direct", *DEFAULTS)
"""The baselines that have `save`, and come back through `load_baseline`."""


def check_name(name: Any) -> None:
    """Refuse anything but the name of a baseline."""
    if name not in NAMES:
        raise ValueError(f"There is no baseline called {name!r}. Choose from {', '.join(NAMES)}.")


@torch.inference_mode(False)
def make_baseline(
    name: str, env: Any, seed: int = 0, tensorboard_log: str | os.PathLike[str] | None = None, **settings: Any
) -> Any:
    """The baseline called `name`, designed or trained for `env`.

    Raises `NotApplicable`, a `ValueError`, with the reason when it cannot be built for this environment.
    """
    check_name(name)
    seed = whole_number("seed", seed, 0)
    require_plain_spaces(env, learned=False)
    if name in DEFAULTS:
        return train_sb3(name, env, seed, tensorboard_log, **settings)
    build = _MODEL_BASED[name]
    found = find_problem(env)
    known = list(inspect.signature(build).parameters)[2:]
    if unknown := set(settings) - set(known):
        raise TypeError(f"{name} has no setting {', '.join(sorted(unknown))}.")
    if found is None:
        if build is Zero:
            return ZeroAction(env)
        raise NotApplicable("it needs the dynamics and the costs as functions, and this environment has no Problem")
    shared = {"seed": seed, "tensorboard_log": tensorboard_log}
    clock = time.perf_counter()
    agent = build(*found, **{key: value for key, value in shared.items() if key in known}, **settings)
    agent.dt = found[1]
    agent.observed_plant = find_plant(env)
    agent.training_seconds = agent.training_seconds or time.perf_counter() - clock
    return agent

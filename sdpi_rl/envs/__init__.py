"""Gymnasium environments. `sdpi_rl` registers those that `catalogue.py` lists."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch

from sdpi_rl import limits
from sdpi_rl.checks import whole_number
from sdpi_rl.envs.active_box import active_box
from sdpi_rl.envs.allen_cahn import sparse_allen_cahn
from sdpi_rl.envs.control_env import ControlEnv, ControlVectorEnv
from sdpi_rl.envs.coupled_lqr import coupled_lqr
from sdpi_rl.envs.duffing import bang_bang_duffing, duffing
from sdpi_rl.envs.eikonal import eikonal
from sdpi_rl.envs.saturating import saturating
from sdpi_rl.problem import Problem

__all__ = ["ControlEnv", "ControlVectorEnv"]

# id -> the function that builds the problem, and the default dt
BUILT_IN: dict[str, tuple[Callable[..., Problem], float]] = {
    "sdpi_rl/Duffing-v0": (duffing, 0.01),
    "sdpi_rl/BangBangDuffing-v0": (bang_bang_duffing, 0.01),
    "sdpi_rl/Eikonal-v0": (eikonal, 0.005),
    "sdpi_rl/Saturating-v0": (saturating, 0.01),
    "sdpi_rl/CoupledLQR-v0": (coupled_lqr, 0.01),
    "sdpi_rl/ActiveBox-v0": (active_box, 0.01),
    "sdpi_rl/SparseAllenCahn-v0": (sparse_allen_cahn, 0.005),
}


@torch.inference_mode(False)
def built_in_problem(env_id: str, **arguments: Any) -> Problem:
    """The problem behind a built-in id. It remembers the id, so that a saved agent can rebuild it."""
    build = BUILT_IN[env_id][0]
    if unknown := set(arguments) - set(inspect.signature(build).parameters):
        raise TypeError(f"{env_id} takes no argument {', '.join(sorted(unknown))}.")
    if "dim" in arguments:
        arguments["dim"] = whole_number("dim", arguments["dim"])
        limits.require_at_most("dim", arguments["dim"], limits.MAX_DIM, "Use fewer states.")
    problem = build(**arguments)
    problem.origin = env_id, arguments
    return problem


def _make(kind: Any, env_id: str, **arguments: Any) -> Any:
    arguments.setdefault("dt", BUILT_IN[env_id][1])
    own = {name: arguments.pop(name) for name in inspect.signature(kind).parameters if name in arguments}
    return kind(built_in_problem(env_id, **arguments), **own)


# The entry points that are registered.
_make_single = functools.partial(_make, ControlEnv)
_make_vector = functools.partial(_make, ControlVectorEnv)
# Seeing this, gym.make adds the render modes "human" and "rgb_array_list".
vars(_make_single)["metadata"] = ControlEnv.metadata

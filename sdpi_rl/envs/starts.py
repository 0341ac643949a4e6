"""Initial states and parameters that a user gives, checked and joined."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Problem

_ROUNDING = 1e-6  # a parameter that passed through float32 may lie this share outside its box


def as_rows(what: str, given: Any, widths: tuple[int, ...], count: int | None = None) -> Tensor:
    """`given` as a float64 batch: one row or `count`, of any of `widths`."""
    try:
        rows = np.atleast_2d(np.array(given.tolist() if isinstance(given, Tensor) else given, dtype=np.float64))
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    fits = rows.ndim == 2 and rows.shape[1] in widths and len(rows) in (1, count or max(1, len(rows)))
    if not (fits and np.isfinite(rows).all()):
        batch = "" if count == 1 else f", or a batch of shape ({count or 'B'}, {widths[0]})"
        shown = f"shape {rows.shape}" if rows.size > 2 * widths[0] else repr(given)
        raise ValueError(f"{what} must be {widths[0]} finite numbers{batch}; got {shown}.")
    return torch.from_numpy(rows)


def with_state(problem: Problem, drawn: Tensor, what: str, state: Any) -> Tensor:
    """`drawn` (B, d) with the user's state in place, and the parameters too if they follow it."""
    x = drawn.clone()
    rows = as_rows(what, state, (problem.moving, problem.dim), len(drawn))
    x[:, : problem.moving] = rows[:, : problem.moving]
    if problem.state_limits is not None and not problem.state_limits.contains(problem.wrap(x)).all():
        raise ValueError(f"{what} must lie inside the state limits, {problem.posed.state_limits}.")
    return x if rows.shape[1] == problem.moving else with_parameters(problem, x, what, rows[:, problem.moving :])


def with_parameters(problem: Problem, drawn: Tensor, what: str, parameters: Any) -> Tensor:
    """`drawn` (B, d) with the user's parameters in place."""
    if (box := problem.posed.parameters) is None:
        raise ValueError(f"{what} were given, but the problem has no parameters.")
    p = as_rows(what, parameters, (box.dim,), len(drawn))
    if not torch.allclose(p, box.project(p), rtol=_ROUNDING, atol=0.0):
        raise ValueError(f"{what} must lie inside the problem's parameters, {box}.")
    return torch.cat([drawn[:, : problem.moving], p.expand(len(drawn), -1)], 1)

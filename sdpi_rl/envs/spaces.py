"""A joined problem's observations and actions."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import DIVERGED
from sdpi_rl.simulation.sampled_plant import SampledPlant

_FAR = 1e3  # half-widths from zero, beyond which float32 leaves fewer than four digits across the domain


def observation_space(problem: Problem, plant: SampledPlant | None = None) -> gym.spaces.Box:
    """Of `[x, p, tau / T]`, with no clock for an infinite horizon. A `plant` shows its readings and the known p."""
    size = problem.dim if plant is None else plant.readings + len(plant.known)
    domain = problem.domain
    is_far = (domain.center.abs() > _FAR * domain.half_width) & (domain.half_width > 0)
    dtype: Any = np.float64 if is_far.any() else np.float32
    # Gymnasium's checker objects to infinite bounds.
    ends = [[end] * size + [clock] * (not problem.is_endless) for end, clock in ((-DIVERGED, 0), (DIVERGED, 1))]
    return gym.spaces.Box(np.array(ends[0], dtype), np.array(ends[1], dtype), dtype=dtype)


def observations(problem: Problem, t: np.ndarray, x: np.ndarray, dtype: Any) -> np.ndarray:
    """Times (B,) and joined states (B, d), or a plant's y, as observations."""
    return (x if problem.is_endless else np.column_stack([x, 1 - t / problem.horizon])).astype(dtype)


def action_dtype(problem: Problem) -> type[np.number]:
    """float32, unless one limit is so loose that the controls worth using are a sliver at one end of [-1, 1]."""
    if isinstance(problem.controls, Finite):
        return np.int64
    if problem.typical_controls is problem.controls:
        return np.float32
    limits = problem.controls.bounds
    typical = problem.typical_controls.bounds
    is_far = (limits.center - typical.center).abs() > _FAR * typical.half_width
    return np.float64 if (is_far & limits.half_width.isfinite()).any() else np.float32


def action_space(problem: Problem) -> gym.Space:
    """[-1, 1] for a control with two limits. Stable-Baselines3 needs finite ends, so others get their typical range."""
    if isinstance(problem.controls, Finite):
        return gym.spaces.Discrete(len(problem.controls.points))
    has_limits = problem.controls.bounds.half_width.isfinite()
    typical = problem.typical_controls.bounds
    low, high = typical.low.where(~has_limits, -1.0), typical.high.where(~has_limits, 1.0)
    dtype: Any = action_dtype(problem)
    return gym.spaces.Box(low.numpy().astype(dtype), high.numpy().astype(dtype), dtype=dtype)


def controls_of(problem: Problem, actions: np.ndarray) -> Tensor:
    """Actions (B, ...) as controls (B, m). NaN passes through."""
    controls = problem.controls
    rows = torch.tensor(actions, dtype=torch.float64).reshape(len(actions), -1)
    if isinstance(controls, Finite):
        if rows.shape[1] != 1 or not np.isin(actions, np.arange(len(controls.points))).all():
            raise ValueError(f"An action must be an index below {len(controls.points)}, got {actions.tolist()}.")
        return controls.from_action(rows[:, 0].long())
    if rows.shape[1] != controls.dim:
        raise ValueError(f"An action must be {controls.dim} number(s), got {rows.shape[1]}.")
    return controls.from_action(rows)

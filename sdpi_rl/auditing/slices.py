"""Cuts through a policy and its value at t = 0, for the page."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.problem.locality import controls_per_actuator
from sdpi_rl.trajectories.scales import state_scale

VALUE = "cost to go"
_LINE, _SQUARE, _COARSE_SQUARE = 201, 41, 15  # points along an axis
_MANY_STATES = 64  # above this, each point is slow enough to call for the coarse square
_BATCH = 256  # states asked about at once, to bound the memory


@dataclass(frozen=True)
class Slices:
    """Functions of one or two state coordinates, with the others at the domain's centre."""

    axes: dict[str, np.ndarray]
    surfaces: dict[str, np.ndarray]  # title -> values, with one array axis for each of `axes`


def take_slices(
    problem: Problem, law: Callable[[Tensor, Tensor], Tensor], value: Callable[[Tensor], np.ndarray] | None
) -> Slices:
    """Vary the first two coordinates, or on a chain those at its middle actuator."""
    first = control = 0
    if (structure := problem.structure) is not None:
        each = controls_per_actuator(problem)
        actuator = problem.controls.dim // each // 2
        first, control = actuator * structure.actuator_period * structure.states_per_site, actuator * each
    varied = sorted({first, (first + 1) % problem.dim})
    centre, scale = problem.domain.center, state_scale(problem)
    points = _LINE if len(varied) == 1 else _SQUARE if problem.dim <= _MANY_STATES else _COARSE_SQUARE
    steps = torch.linspace(-1, 1, points, dtype=torch.float64)
    axes = [centre[i] + scale[i] * steps for i in varied]
    x = centre.repeat(len(steps) ** len(varied), 1)
    x[:, varied] = torch.cartesian_prod(*axes).view(len(x), -1)
    x = problem.admit(x)
    with torch.no_grad():
        surfaces = {} if value is None else {VALUE: np.concatenate([value(part) for part in x.split(_BATCH)])}
        surfaces[problem.control_names[control]] = torch.cat(
            [law(0 * part[:, 0], part)[:, control] for part in x.split(_BATCH)]
        ).numpy()
    return Slices(
        {problem.state_names[i]: axis.numpy() for i, axis in zip(varied, axes)},
        {title: values.reshape([len(steps)] * len(varied)) for title, values in surfaces.items()},
    )

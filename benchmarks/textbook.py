"""Hard published problems: tight targets in the least time, and a moving constraint that is not convex.

Each optimum is IPOPT's from x0, for a control held over 400 steps and with the target's width as here.
"""

import functools
import math

import torch
from torch import Tensor

from benchmarks import features, harness
from benchmarks.published import Case
from sdpi_rl import Box, Problem

STEPS = 400


def _around(centre: list[float], half_widths: list[float]) -> Box:
    middle = torch.tensor(centre, dtype=torch.float64)
    return Box(middle - middle.new_tensor(half_widths), middle + middle.new_tensor(half_widths))


def ducted_fan() -> Problem:
    """Graichen and Petit's planar fan moves 1 m sideways, and may tilt by 30 degrees."""

    def dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        _, speed, _, climb, tilt, spin = x.unbind(1)
        side, lift = u.unbind(1)
        across = (side * tilt.cos() - lift * tilt.sin()) / 2.2
        upwards = (side * tilt.sin() + lift * tilt.cos() - 4) / 2.2
        return torch.stack([speed, across, climb, upwards, spin, 4 * side], 1)

    return Problem(
        dynamics,
        lambda t, x, u: 1000 + 2 * u[:, 0] ** 2 + u[:, 1] ** 2,
        controls=Box([-5, 0], [5, 17]),
        domain=_around([0] * 6, [0.05, 0.05, 0.05, 0.05, 0.03, 0.05]),
        horizon=3.0,
        constraints=lambda t, x, u: x[:, 4].abs() - math.radians(30),
        target=_around([1, 0, 0, 0, 0, 0], [0.02, 0.05] * 3),
        stop_at_target=True,
    )


def reorientation() -> Problem:
    """Betts's satellite turns by 150 degrees in the least time. The states are a quaternion and three rates."""
    inertia = torch.tensor([5621.0, 4547, 2364], dtype=torch.float64)

    def dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        vector, real, rates = x.split([3, 1, 3], 1)
        vector_rate = (real * rates + vector.cross(rates, 1)) / 2
        real_rate = -(vector * rates).sum(1, keepdim=True) / 2
        return torch.cat([vector_rate, real_rate, (u - rates.cross(inertia * rates, 1)) / inertia], 1)

    half_turn = math.radians(75)
    return Problem(
        dynamics,
        lambda t, x, u: 1.0,
        controls=Box([-50] * 3, [50] * 3),
        domain=_around([0, 0, 0, 1, 0, 0, 0], [0.02] * 3 + [0.001] + [0.002] * 3),
        horizon=45.0,
        target=_around([math.sin(half_turn), 0, 0, math.cos(half_turn), 0, 0, 0], [0.01] * 4 + [0.002] * 3),
        stop_at_target=True,
    )


def alp_rider() -> Problem:
    """Betts's stiff system must stay outside a sphere whose radius has four peaks in time."""
    drift = torch.block_diag(torch.tensor([-10, -2]).diag(), torch.tensor([[-3, 5], [5, -3]])).double()
    inputs = torch.tensor([[1.0, 1, 1, 1], [1, 2, -1, 3]], dtype=torch.float64)
    heights, sharpness, times = torch.tensor([[3.0, 3, 3, 8], [12, 10, 6, 4], [3, 6, 10, 15]], dtype=torch.float64)

    def terrain(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (-sharpness * (t[:, None] - times) ** 2).exp() @ heights + 0.01 - (x * x).sum(1)

    return Problem(
        lambda t, x, u: x @ drift + u @ inputs,
        lambda t, x, u: 100 * (x * x).sum(1) + 0.01 * (u * u).sum(1),
        controls=Box([-500] * 2, [500] * 2),
        domain=_around([2, 1, 2, 1], [0.1, 0.05, 0.1, 0.05]),
        horizon=20.0,
        constraints=terrain,
        target=_around([2, 3, 1, -2], [0.03] * 4),
    )


CASES = {
    "ducted_fan": Case("D", ducted_fan, [0.0] * 6, 1842.743),
    "reorientation": Case("D", reorientation, [0.0, 0, 0, 1, 0, 0, 0], 28.30621),
    "alp_rider": Case("B", alp_rider, [2.0, 1, 2, 1], 2058.617),
}

if __name__ == "__main__":
    harness.main({name: functools.partial(features.case, known, steps=STEPS) for name, known in CASES.items()}, __doc__)

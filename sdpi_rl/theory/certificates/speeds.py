"""How fast any control can push a tube's faces outward, enclosed."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from sdpi_rl.problem import Box
from sdpi_rl.scheme.tube import Speeds
from sdpi_rl.scheme.tube_shapes import Cuboid
from sdpi_rl.scheme.tube_speeds import near_faces
from sdpi_rl.theory.enclosures.functions import stack
from sdpi_rl.theory.enclosures.intervals import Interval, up
from sdpi_rl.theory.enclosures.monomials import monomials
from sdpi_rl.theory.enclosures.taylor import Taylor

_CUTS, _SIDE_CUTS = 2, 12  # along each axis. A rectangle's faces are whole sides, and need more than a polygon's


def enclosed_speeds(drift: Callable[[Taylor, Taylor, Taylor], Taylor], controls: Box) -> Speeds:
    """Upper bounds, from Taylor models of `drift` over boxes that cover each face."""

    def speeds(
        shape: Cuboid, times: tuple[float, float], before: np.ndarray, after: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        low, high = (end[..., None, :] for end in near_faces(shape, before, after, noise))
        basis = monomials(shape.dim, 2)
        count = _CUTS if len(before[0]) > 4 else _SIDE_CUTS
        cells = np.array(list(itertools.product(range(count), repeat=shape.dim)))
        low, high = low + cells / count * (high - low), low + (cells + 1) / count * (high - low)
        normals = np.broadcast_to(shape.normals[:, None, None], low.shape).reshape(-1, shape.dim)
        sides = zip(low.reshape(normals.shape).T, high.reshape(normals.shape).T)
        x = stack([Taylor.spanning(basis, Interval.outward(*side), j) for j, side in enumerate(sides)])
        t = Taylor.spanning(basis, Interval.outward(*np.array(times)[:, None])).broadcast(x.shape[:1])
        u = Taylor.spanning(basis, Interval(controls.low.numpy(), controls.high.numpy()))
        outward = (drift(t, x, u.broadcast((len(normals), controls.dim))) * normals).sum(1).span.high
        return up(outward.reshape(*before.shape, -1).max(-1))

    return speeds

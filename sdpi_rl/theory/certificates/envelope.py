"""A proof that |f| <= 2N on the tubes. Without it, a bound would be about a clipped drift and not the user's."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from sdpi_rl.problem import Ball, Finite
from sdpi_rl.problem.sets import ControlSet
from sdpi_rl.scheme.tube import Tube
from sdpi_rl.theory.certificates.stencils import cube
from sdpi_rl.theory.enclosures.monomials import monomials
from sdpi_rl.theory.enclosures.taylor import Taylor

TOLERANCE = 1e-9
"""Relative. An enclosure is rounded outward, so it could never show that f = u with |u| <= 1 keeps to N = 0.5."""
_MOST_CELLS = 20_000  # open at once. So many mean that |f| touches 2N along a whole surface
_FEWEST_ROUNDS, _MOST_ROUNDS = 12, 120  # of halving. The first few are cheap, and are run even past the deadline


@np.errstate(all="ignore")
def tubes_within_envelope(
    drift: Callable[[Taylor, Taylor, Taylor], Taylor], N: np.ndarray, controls: ControlSet, tube: Tube, deadline: float
) -> int:
    """On how many tubes, from the innermost, |drift(t, x, u)| <= 2N is proved for all controls. N is (k,)."""
    dim = tube.shape.dim
    horizon = tube.taus[-1]
    proved = len(tube.tails)
    ends = (controls.points,) * 2 if isinstance(controls, Finite) else (controls.bounds.low, controls.bounds.high)
    pieces = [end.numpy().reshape(-1, controls.dim) for end in ends]
    slab, piece = (index.ravel() for index in np.indices((len(tube.taus) - 1, len(pieces[0]))))
    low, high = (
        np.column_stack([tube.taus[slab + side], box[slab], pieces[side][piece]])
        for side, box in enumerate(tube.shape.bounding(tube.offsets[-1]))
    )
    basis = monomials(low.shape[1], 2)
    limit = 2 * N * (1 + TOLERANCE)
    extent = np.maximum(high.max(0) - low.min(0), 1e-300)

    def level(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The first tube that each cell may touch. A cell outside the control set touches none."""
        found = tube.level(slab, low[:, 1 : 1 + dim], high[:, 1 : 1 + dim])
        nearest = np.linalg.norm(np.clip(0.0, low, high)[:, 1 + dim :], axis=1)
        outside = isinstance(controls, Ball) and nearest > controls.radius * (1 + TOLERANCE)
        return np.where(outside, len(tube.tails), found)

    for done in range(_MOST_ROUNDS):
        points = cube(basis, low, high)
        speeds = drift(-points[:, 0] + horizon, points[:, 1 : 1 + dim], points[:, 1 + dim :])
        center = (low + high) / 2
        too_fast = (np.abs(speeds.coefficients[0]) - speeds.error[0] > limit).any(1)
        proved = int(level(center, center)[too_fast].min(initial=proved))
        unproved = ~(speeds.span.magnitude <= limit)
        (left,) = np.nonzero(unproved.any(1) & (level(low, high) < proved))
        if not 0 < len(left) <= _MOST_CELLS or (done >= _FEWEST_ROUNDS and time.monotonic() > deadline):
            break
        # Mostly the axis along which f varies most, but in the end every one, since the tubes' edges cut cells too.
        blame = np.nan_to_num(((speeds.size + speeds.error)[1:] / limit * unproved).sum(2).T, nan=0.0, posinf=0.0)
        axis = (blame + 0.1 * (high - low) / extent).argmax(1)
        cut = np.arange(low.shape[1]) == axis[left, None]
        slab = np.tile(slab[left], 2)
        low = low[left]
        high = high[left]
        center = center[left]
        low, high = np.vstack([low, np.where(cut, center, low)]), np.vstack([np.where(cut, center, high), high])
        left = np.arange(len(low))
    return int(level(low, high)[left].min(initial=proved))

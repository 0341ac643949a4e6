"""Nested tubes that hold the jump chain with given probabilities, whatever the policy. docs/theory.md has the proof.

The chain is Y = Z + M: Z moves with the drift, and the martingale M stays within a known allowance with high
probability. So Z stays in a set whose every face moves outward at least as fast as any control can push it.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from sdpi_rl.scheme.equation import Equation
from sdpi_rl.scheme.tube_shapes import Boxes, Cuboid, Polygon

Speeds = Callable[[Cuboid, tuple[float, float], np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""(shape, times, offsets before, offsets after, allowance (K, d)) -> the greatest n_j . f near each face, (K, F)."""

_FEWEST_STEPS = 64  # each step widens the tube by its own length
_MOST_STEPS = 512  # each costs a call of `speeds`
_MARGIN = 1e-10  # relative; it covers the rounding of the geometry, which is some 1e-14, many times over


@dataclass(frozen=True)
class Tube:
    """Tube k holds the chain from the domain, over the whole horizon, except with probability `tails[k]`."""

    shape: Cuboid
    tails: np.ndarray  # (K,), falling
    taus: np.ndarray  # (S + 1,), rising: the ends of the slabs of time-to-go
    offsets: np.ndarray  # (K, S, F)

    @property
    def boxes(self) -> Boxes:
        """A box (K, d) around each tube."""
        return self.shape.bounding(self.offsets.max(1))

    def level(self, slab: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The first tube that each box (B, d) may touch in its slab (B,), or K for none."""
        return (self.shape.support(high, low) > self.offsets[:, slab]).any(-1).sum(0)

    def weights(self, last: int) -> np.ndarray:
        """How much each tube's supremum counts in an expectation along a chain stopped on leaving tube `last`."""
        outside = np.concatenate([[1.0], self.tails[:last], [0.0]])
        return outside[:-1] - outside[1:]

    def expectation(self, suprema: np.ndarray, last: int) -> float:
        """A bound on the expected integral along that chain of a function with these suprema (K, S) on the tubes."""
        return float(self.weights(last) @ suprema[: last + 1] @ np.diff(self.taus))


def noise_allowance(equation: Equation, tails: np.ndarray) -> Callable[[float], np.ndarray]:
    """elapsed time -> (K, d): some |M_i| exceeds its line at some time with probability at most `tails[k]`."""
    problem = equation.problem
    h = equation.h.cpu().numpy()
    N = equation.N.cpu().numpy()
    surprise = np.log(2 * problem.dim / tails)[:, None]
    tilt = 1 / (1 / 3 + np.sqrt(N * problem.horizon / (h * surprise)))
    scale = (1 + 1e-6) * ~problem.is_periodic.numpy()
    return lambda elapsed: scale * (h * surprise / tilt + elapsed * N * tilt / (1 - tilt / 3))


@np.errstate(all="ignore")
def grow_tube(
    equation: Equation,
    tails: Sequence[float],
    slabs: int,
    speeds: Speeds,
    proved: bool,
    deadline: float = math.inf,
    drift_error: Tensor | None = None,
) -> Tube:
    """Move the faces out from the domain. With `proved`, `speeds` are upper bounds and each step is checked on them.

    After the `deadline`, a `time.monotonic()`, faces move at the envelope's speed, which needs no check.
    `drift_error` (d,) is how far the true drift may be from a learned one.
    """
    problem = equation.problem
    horizon = equation.problem.horizon
    low = problem.domain.low.numpy()
    high = problem.domain.high.numpy()
    moves = ~problem.is_periodic.numpy()
    fastest = 2 * equation.N.cpu().numpy() * moves
    allowance = noise_allowance(equation, np.array(tails))
    reach = np.maximum(-low, high) + horizon * fastest + allowance(horizon).max(0)
    turns = problem.dim == 2 and moves.all()
    shape = Polygon((high - low) / 2 + horizon * fastest / 4 + allowance(0)[0]) if turns else Cuboid(problem.dim)
    start = shape.support(low, high)
    limit = shape.support(-fastest, fastest)
    margin = _MARGIN * reach
    error = 0 * margin if drift_error is None else drift_error.cpu().numpy()
    slack = shape.support(-margin, margin)
    unknown = shape.support(-error, error)
    per_slab = math.ceil(min(_MOST_STEPS, max(_FEWEST_STEPS, 3 * horizon * problem.fastest_rate)) / slabs)
    dt = horizon / (slabs * per_slab)

    offsets = np.tile(start + slack, (len(tails), 1))
    held = np.full((len(tails), slabs, len(start)), -np.inf)
    guess = 0 * offsets
    found = 0 * offsets
    for k in range(slabs * per_slab):
        noise = allowance((k + 1) * dt)
        # Episodes may start at any time, so the set never lets go of the domain.
        slowest = np.minimum((start + slack - offsets) / dt, limit) * (limit > 0)
        slope = np.clip(guess, slowest, limit)
        previous = found
        for attempt in range(len(start) * len(tails) + 8):
            if time.monotonic() > deadline:
                slope = found = limit + 0 * offsets
                break
            found = speeds(shape, (k * dt, (k + 1) * dt), offsets, offsets + dt * slope, noise + 1e4 * margin * moves)
            found = np.clip(np.where(np.isnan(found), limit, found + unknown), slowest, limit)
            if not proved or (found <= slope).all():
                break
            hopeful = np.minimum(found + (found - slope) * (0.3 if k else 0.1) + 1e-3 * limit, limit)
            slope = np.where(found > slope, hopeful if attempt < 6 else limit, slope)
        guess = found + proved * (1.3 * np.abs(found - previous) * (k > 0) + 2e-3 * limit)
        after = offsets + dt * (slope if proved else found)
        slab = slabs - 1 - k // per_slab
        held[:, slab] = np.maximum(held[:, slab], np.maximum(offsets, after) + shape.support(-noise, noise) + slack)
        offsets = shape.tightened(after) + slack * (limit > 0)
    return Tube(shape, np.array(tails), np.linspace(0, horizon, slabs + 1), np.maximum.accumulate(held))

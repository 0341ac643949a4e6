"""Branch and bound for a function's supremum on every tube and slab. It can stop at any time with valid bounds."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdpi_rl.scheme.tube import Tube
from sdpi_rl.theory.certificates.residuals import Sizes

_MOST_CELLS = 4_000_000
_PATIENCE = 10_000  # the search ends when four times the cells, and this many more, have not gained 5%
_LOOSENESS = 0.025  # each tube may add this share of the attained total before its cells are cut further
_THINNEST = 2.0**-40  # of the tube's width


@dataclass(frozen=True)
class Found:
    """Proved suprema, the cells they took, and whether more time would have been used."""

    suprema: np.ndarray  # (K, S)
    cells: int
    finished: bool


def _first_cells(tube: Tube) -> np.ndarray:
    dim = tube.shape.dim
    slabs = len(tube.taus) - 1
    kinds = [("low", float, 1 + dim), ("high", float, 1 + dim), ("bound", float)]
    kinds += [(name, np.int16) for name in ("slab", "level", "cuts", "axis")]  # type: ignore[misc]
    edges = np.linspace(*tube.shape.bounding(tube.offsets[-1]), 4, axis=1)  # (S, 4, d)
    places = np.array(list(itertools.product(range(3), repeat=dim)))
    cells = np.zeros((slabs, len(places)), dtype=kinds)
    for end, name in enumerate(("low", "high")):
        cells[name][..., 0], cells[name][..., 1:] = (
            tube.taus[end : end + slabs, None],
            edges[:, places + end, range(dim)],
        )
    cells["slab"], cells["bound"] = np.arange(slabs)[:, None], np.inf
    return cells.ravel()


def _halved(cells: np.ndarray) -> np.ndarray:
    """Each cell cut in two along its axis. Past the last axis, the cell stays and its control set is cut."""
    finer = cells[cells["axis"] == cells["low"].shape[1]]
    first = cells[cells["axis"] < cells["low"].shape[1]]
    finer["cuts"] += 1
    second = first.copy()
    place = (np.arange(len(first)), first["axis"])
    first["high"][place] = second["low"][place] = (first["low"][place] + first["high"][place]) / 2
    return np.concatenate([finer, first, second])


def _by_tube(tube: Tube, level: np.ndarray, slab: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    table = np.zeros((len(tube.tails) + 1, len(tube.taus) - 1))
    np.maximum.at(table, (level, slab), sizes)
    return np.maximum.accumulate(table[:-1])


def maximise(
    enclose: Callable[[np.ndarray, np.ndarray, np.ndarray], Sizes],
    tube: Tube,
    attained: np.ndarray,
    payoffs: np.ndarray,
    negligible: float,
    deadline: float,
    block: int,
) -> Found:
    """Cut first the cells that add most to `tube.expectation`, until none adds much or `time.monotonic()` is up.

    `attained` (K, S) holds sizes that the function is known to reach. With the `edge_payoffs`, it tells which
    tubes are worth the work. It never enters a bound. `block` cells are enclosed at once.
    """
    weights = tube.weights(len(tube.tails) - 1)
    cells = _first_cells(tube)
    extent = cells["high"].max(0) - cells["low"].min(0)

    def enclosed(new: np.ndarray) -> np.ndarray:
        nonlocal attained
        new["level"] = tube.level(new["slab"], new["low"][:, 1:], new["high"][:, 1:])
        if not len(new := new[new["level"] < len(weights)]):
            return new
        with np.errstate(all="ignore"):
            sizes = enclose(new["low"], new["high"], new["cuts"].astype(int))
        new["bound"] = np.fmin(new["bound"], sizes.bound)  # a NaN leaves the parent's bound, at first infinity
        width = ((new["high"] - new["low"]) / extent).T
        blame = np.nan_to_num(sizes.blame, nan=1e100, posinf=1e100)
        blame[:-1] = np.where((width > _THINNEST) & (blame[:-1] >= 0), (blame[:-1] + 1e-200) * width**0.1, -1.0)
        blame[-1] = np.where(np.isfinite(sizes.bound), blame[-1], -1.0)
        new["axis"] = blame.argmax(0)
        # A cell that cannot usefully be cut again sets a floor, below which no other is worth refining.
        stuck = (width.min(0) <= _THINNEST) | (np.isinf(new["bound"]) & (width[1:].max(0) <= _THINNEST**0.5))
        reached = np.where(stuck, new["bound"], np.nan_to_num(sizes.attained, nan=0.0, posinf=0.0))
        center = (new["low"] + new["high"])[:, 1:] / 2
        level = np.where(stuck, new["level"], tube.level(new["slab"], center, center))
        attained = np.maximum(attained, _by_tube(tube, level, new["slab"], reached))
        return new

    cells = enclosed(cells)
    finished = False
    best = np.inf
    enough = _PATIENCE
    while not finished and len(cells) < _MOST_CELLS and time.monotonic() < deadline:
        totals = [tube.expectation(attained, k) for k in range(len(payoffs))]
        last = int(np.argmin(totals + tube.tails[: len(payoffs)] * payoffs))
        tolerance = _LOOSENESS * totals[last] / tube.taus[-1] + negligible
        with np.errstate(invalid="ignore"):
            excess = weights[cells["level"]] * (cells["bound"] - attained[cells["level"], cells["slab"]])
        # Unbounded cells go depth first, so that a real singularity is soon known for one.
        unbounded = np.flatnonzero(excess == np.inf)
        excess[unbounded] = 1e300 / (1 + ((cells["high"][unbounded] - cells["low"][unbounded]) / extent).sum(1))
        loose = np.flatnonzero((excess > tolerance) & (cells["level"] <= last))
        total = tube.expectation(_by_tube(tube, cells["level"], cells["slab"], cells["bound"]), last)
        if total < 0.95 * best:
            best = total
            enough = 4 * len(cells) + _PATIENCE
        finished = not len(loose) or len(cells) > enough
        loose = loose[np.argsort(-excess[loose], kind="stable")][: max(block // 2, len(cells) // 16)]
        children = []
        done = 0
        while done < len(loose) and time.monotonic() < deadline:
            # Fewer at a time where the control set is cut finely, so that the deadline is looked at as often.
            count = max(8, block >> max(1, int(cells["cuts"][loose[done : done + block]].max()) - 1))
            children.append(enclosed(_halved(cells[loose[done : done + count]])))
            done += count
        cells = np.concatenate([np.delete(cells, loose[:done]), *children])

    return Found(_by_tube(tube, cells["level"], cells["slab"], cells["bound"]), len(cells), finished)

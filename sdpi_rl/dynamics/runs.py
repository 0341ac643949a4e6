"""Which logged row follows which."""

from __future__ import annotations

import numpy as np

# A gap, in long steps of its run. On a steady clock one lost row shows; an unsteady one makes long steps itself.
_STEADY_GAP = 1.7
_UNSTEADY_GAP = 8.0


def _split_at_restarts(t: np.ndarray, run: np.ndarray) -> np.ndarray:
    """New run numbers, for rows grouped by run. A clock that goes back and stays back begins another run."""
    same = run[1:] == run[:-1]
    step = np.diff(t)
    back, forward = (int((same & moves).sum()) for moves in (step < 0, step > 0))
    if back > 3 * forward:  # newest first
        t = -t
        step = -step
    elif 3 * back > 2 * forward and back > 4:  # in no order: only sorting can help
        return run
    # One misplaced row also steps back, but without it the clock would run on.
    padded = np.concatenate([[-np.inf], t, [np.inf]])
    before = np.where(np.append(False, same[:-1]), padded[:-3], -np.inf)
    after = np.where(np.append(same[1:], False), padded[3:], np.inf)
    restarts = (step < 0) & (t[1:] <= before) & (after <= t[:-1])
    return np.append(0, np.cumsum(~same | restarts))


def _gaps(step: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Steps so much longer than the others of their run that rows, and so controls, must be missing."""
    import pandas as pd

    grouped = pd.Series(np.where(step > 0, step, np.nan)).groupby(run)
    short, long = (grouped.transform("quantile", share).to_numpy() for share in (0.2, 0.8))
    return step > long * np.where(long < 1.2 * short, _STEADY_GAP, _UNSTEADY_GAP)


def consecutive_rows(
    t: np.ndarray, values: np.ndarray, run: np.ndarray, drop_gaps: bool
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """The rows at which each transition starts and ends, and how many were dropped, by cause.

    `t` (n,) may hold NaN: such a row keeps its place in its run. `values` (n, k) tell a row logged twice
    from two rows that share a time.
    """
    order = np.argsort(run, kind="stable")
    known = np.isfinite(t[order])
    if known.sum() < 2:
        return order[:0], order[:0], {"a missing time": int((~known).sum())}
    # A row with no time goes with the row before it, or after it when it opens its run.
    source = np.maximum(np.cumsum(known) - 1, 0)
    labels = run[order][known]
    source = np.minimum(source + (labels[source] != run[order]), len(labels) - 1)
    piece = _split_at_restarts(t[order][known], labels)[source]
    sorting = np.lexsort((t[order][known][source], piece))
    order = order[sorting]
    piece = piece[sorting]

    same = (piece[1:] == piece[:-1]) & (run[order[1:]] == run[order[:-1]])
    start = order[:-1][same]
    end = order[1:][same]
    piece = piece[1:][same]
    step = t[end] - t[start]
    instant = step == 0
    first = values[start[instant]]
    second = values[end[instant]]
    clashes = int((~((first == second) | np.isnan(first) | np.isnan(second))).any(1).sum())
    if clashes > max(2, 0.2 * len(step)):
        raise ValueError(
            f"{clashes:,} of {len(t):,} rows repeat a time with other values, such as t={t[start[instant][0]]:g}. "
            "If they belong to different runs, name the column that tells them apart with episode=. "
            "If the clock is too coarse, give the step as dt= in place of time=."
        )
    gap = _gaps(step, piece) if drop_gaps and len(step) else np.zeros_like(instant)
    kept = ~instant & ~gap
    return start[kept], end[kept], {"a repeated time": clashes, "a gap in time": int(gap.sum())}

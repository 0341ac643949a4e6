"""Paired statistics. A diverged episode has infinite cost: it loses every comparison and is never left out."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

_RESAMPLES = 4000  # the ends of an interval then move by about 1% of its width between seeds
_NO_SAVING = 1e-9  # a saving below this share of the cost is rounding
_BATCH = 250  # resamples held in memory at once


@dataclass(frozen=True)
class Comparison:
    """The audited policy against one baseline. Intervals are 95% percentile bootstraps over episodes."""

    win_rate: float
    """The share of episodes in which the audited policy keeps the constraints, and the baseline breaks them or costs
    more. A tie counts as half. The other figures cover the episodes in which both keep them."""
    difference: float | None
    """Of the mean costs, audited minus baseline. None when both diverged somewhere."""
    difference_interval: tuple[float, float] | None
    ratio: float | None
    """Of the mean costs, audited over baseline. None unless costs are positive, for it would then mislead."""
    ratio_interval: tuple[float, float] | None


def compare(audited: np.ndarray, baseline: np.ndarray, seed: int, kept: tuple[Any, Any] = (True, True)) -> Comparison:
    """Compare two policies' costs (B,) on the same initial states. `kept` says where each kept the constraints."""
    tied = np.isclose(audited, baseline, rtol=1e-12, atol=0.0)
    both = np.broadcast_to(kept[0] & kept[1], audited.shape)
    win_rate = float(np.where(both, np.where(tied, 0.5, audited < baseline), kept[0]).mean())
    if not both.any():
        return Comparison(win_rate, None, None, None, None)
    audited = audited[both]
    baseline = baseline[both]
    ours, theirs = float(audited.mean()), float(baseline.mean())
    if math.isinf(ours) and math.isinf(theirs):
        return Comparison(win_rate, None, None, None, None)
    positive = min(audited.min(), baseline.min()) >= -1e-9 * min(ours, theirs) and theirs > 0
    ratio = ours / theirs if positive else None
    if math.isinf(ours - theirs) or len(audited) < 2:
        return Comparison(win_rate, ours - theirs, None, ratio, None)

    from scipy.stats import bootstrap  # slow to import

    def statistic(a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        a = a.mean(axis)
        b = b.mean(axis)
        return np.stack([a - b, a / b])

    # A resample whose baseline costs nothing has no ratio, and SciPy warns of that.
    with warnings.catch_warnings(action="ignore"):
        settings = {"n_resamples": _RESAMPLES, "batch": _BATCH, "method": "percentile", "random_state": seed % 2**32}
        result = bootstrap((audited, baseline), statistic, paired=True, **settings)
    differences, ratios = zip(*(end.tolist() for end in result.confidence_interval))
    has_ratios = positive and np.isfinite(result.bootstrap_distribution).all()
    return Comparison(win_rate, ours - theirs, differences, ratio, ratios if has_ratios else None)


def share_of(part: float, whole: float) -> float:
    """`part / whole` for sizes, where nothing is 0 of any whole, and anything is infinitely more than nothing."""
    if part == 0:
        return 0.0
    return part / whole if 0 < whole < math.inf else math.inf


def gaps(costs: np.ndarray, best: np.ndarray, resting: np.ndarray) -> dict[str, float | None]:
    """How far `costs` (B,) lie above the `best`. A figure is None where its yardstick is zero or infinite.

    The yardstick is a mean: dividing episode by episode would let one start of almost no cost decide the result.
    """
    size = abs(float(best.mean())) if len(best) else 0.0
    if not 0 < size < math.inf:
        return dict.fromkeys(("gap", "worst_gap", "lost_saving"))
    excess = costs - best
    saving = float((resting - best).mean())
    # A constant in the cost shrinks the gap, but leaves the saving as it is.
    lost = float(excess.mean()) / saving if _NO_SAVING * size < saving < math.inf else None
    return {"gap": float(excess.mean()) / size, "worst_gap": float(excess.max()) / size, "lost_saving": lost}

"""Paired statistics. A diverged episode has infinite cost: it loses every comparison and is never left out."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np

_RESAMPLES = 4000  # the ends of an interval then move by about 1% of its width between seeds
_BATCH = 250  # resamples held in memory at once


@dataclass(frozen=True)
class Comparison:
    """The audited policy against one baseline. Intervals are 95% percentile bootstraps over episodes."""

    win_rate: float
    """The share of episodes in which the audited policy costs less. A tie counts as half."""
    difference: float | None
    """Of the mean costs, audited minus baseline. None when both diverged somewhere."""
    difference_interval: tuple[float, float] | None
    ratio: float | None
    """Of the mean costs, audited over baseline. None unless costs are positive, for it would then mislead."""
    ratio_interval: tuple[float, float] | None


def compare(audited: np.ndarray, baseline: np.ndarray, seed: int) -> Comparison:
    """Compare two policies' costs (B,) on the same initial states."""
    tied = np.isclose(audited, baseline, rtol=1e-12, atol=0.0)
    win_rate = float(np.where(tied, 0.5, audited < baseline).mean())
    ours, theirs = float(audited.mean()), float(baseline.mean())
    if math.isinf(ours) and math.isinf(theirs):
        return Comparison(win_rate, None, None, None, None)
    positive = min(audited.min(), baseline.min()) >= -1e-9 * min(ours, theirs) and theirs > 0
    ratio = ours / theirs if positive else None
    if math.isinf(ours - theirs) or len(audited) < 2:
        return Comparison(win_rate, ours - theirs, None, ratio, None)

    from scipy.stats import bootstrap  # slow to import

    def statistic(a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        a, b = a.mean(axis), b.mean(axis)
        return np.stack([a - b, a / b])

    # A resample whose baseline costs nothing has no ratio, and SciPy warns of that.
    with warnings.catch_warnings(action="ignore"):
        settings = {"n_resamples": _RESAMPLES, "batch": _BATCH, "method": "percentile", "random_state": seed % 2**32}
        result = bootstrap((audited, baseline), statistic, paired=True, **settings)
    differences, ratios = zip(*(end.tolist() for end in result.confidence_interval))
    has_ratios = positive and np.isfinite(result.bootstrap_distribution).all()
    return Comparison(win_rate, ours - theirs, differences, ratio, ratios if has_ratios else None)


def relative_excess(costs: np.ndarray, reference: np.ndarray) -> np.ndarray | None:
    """Each cost's excess over its reference, as a share of the reference's mean size; None if that is 0 or infinite.

    Dividing episode by episode would let one start of almost no cost decide the result.
    """
    size = abs(float(reference.mean()))
    return (costs - reference) / size if 0 < size < math.inf else None

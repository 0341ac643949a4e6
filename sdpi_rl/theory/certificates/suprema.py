"""The quantities that a certificate is made of, whether they were sampled or proved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sdpi_rl.theory.enclosures.intervals import Interval


@dataclass(frozen=True)
class Suprema:
    """Sizes on each tube (K,), or on each tube and slab (K, S). Infinity means that something may be undefined."""

    residual: np.ndarray  # (K, S), of the Bellman residual
    trained_residual: np.ndarray  # (K, S), of the same where the candidate was trained
    envelope: np.ndarray  # (K, S), of the drift's part beyond 2N times the gradient
    model: np.ndarray  # (K, S), of the drift's error times the gradient
    gap: np.ndarray  # (K, S), of the policy's greedy gap
    initial: np.ndarray  # (K,), of |W(0, x) - g(x)|
    value: Interval  # (K,), the range of W - floor tau
    running_cost: Interval  # (K,), of L - floor
    terminal_cost: Interval  # (K,)

    def cost_range(self, horizon: float) -> float:
        """The most by which two paths in the first tube can differ in cost."""
        running, terminal = (float(span.high[0] - span.low[0]) for span in (self.running_cost, self.terminal_cost))
        return float(np.nan_to_num(terminal + horizon * running, nan=np.inf, posinf=np.inf))


@np.errstate(all="ignore")
def edge_payoffs(terminal: Interval, running: Interval, value: Interval, horizon: float) -> np.ndarray:
    """The most that |W - V*| can be at the edge of each tube, from the ranges (K,) of g, L and W.

    The list ends at the last tube on which the costs are bounded. Beyond that tube they are held within their range.
    """
    least = terminal.low + horizon * np.minimum(running.low, 0)
    most = terminal.high + horizon * np.maximum(running.high, 0)
    last = max(0, int(np.isfinite(most - least).cumprod().sum()) - 1)
    sizes = np.maximum(value.high - least[last], most[last] - value.low)
    sizes = sizes + 1e-14 * (terminal.magnitude + horizon * running.magnitude)[last]
    return np.where(np.isnan(sizes), np.inf, sizes)[: last + 1]

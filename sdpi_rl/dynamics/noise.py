"""Measurement noise on the states, and the weighting that undoes it.

An error e in the states enters step k as e[k + 1] - e[k], so along a run the errors of the steps cancel.
Their covariance is tridiagonal, and least squares weighted by its inverse compares the model with whole
stretches of a run, where a difference quotient alone would drown in noise.
"""

from __future__ import annotations

import numpy as np

_RATIOS = (0.0, 1.0, 10.0, 1e2, 1e3, 1e4, 1e5)  # the fit barely changes within a factor of ten


class Weighting:
    """Whitens errors in the rates, when the variance of e is `ratio` times that of the other errors of a step.

    `dt` (n,) holds the steps, in units of a typical one. `linked` (n,) says which continue the row before.
    """

    def __init__(self, dt: np.ndarray, linked: np.ndarray, ratio: float) -> None:
        from scipy.linalg import cholesky_banded

        self.dt = dt
        self.ratio = ratio
        # The floor keeps a very short step, whose quotient is mostly rounding, from weighing as much as the rest.
        bands = np.stack([np.maximum(dt, 0.5) ** 2 + 2 * ratio, -ratio * np.append(linked[1:], False)])
        self.factor = cholesky_banded(bands, lower=True)

    def _solve(self, values: np.ndarray, transposed: str) -> np.ndarray:
        from scipy.linalg.lapack import dtbtrs

        if not self.ratio or not len(values):
            return values / self.factor[0]
        return dtbtrs(self.factor, values.T, uplo="L", trans=transposed)[0].T

    def __call__(self, rates: np.ndarray) -> np.ndarray:
        """(k, n) -> (k, n), with independent errors of equal variance."""
        return self._solve(rates * self.dt, "N")

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of the same linear map."""
        return self._solve(values, "T") * self.dt


def likeliest_ratios(errors: np.ndarray, dt: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """For each row of `errors` (k, n), the ratio of `Weighting` under which it is most likely."""
    if not linked.any():
        return np.zeros(len(errors))
    scores = []
    for ratio in _RATIOS:
        weighting = Weighting(dt, linked, ratio)
        spread = np.square(weighting(errors)).mean(1) + 1e-300
        scores.append(np.log(spread) / 2 + np.log(weighting.factor[0]).mean())
    return np.array(_RATIOS)[np.argmin(scores, axis=0)]


def averaged(errors: np.ndarray, dt: np.ndarray, linked: np.ndarray, window: int) -> np.ndarray:
    """Time averages of `errors` (k, n) over every `window` linked steps, or over fewer if no run is as long."""
    run = np.cumsum(~linked)
    window = min(window, int(np.bincount(run).max()))
    if window == 1:
        return errors
    whole = run[window - 1 :] == run[: len(run) - window + 1]
    sums = np.pad(np.cumsum(np.vstack([errors * dt, dt]), axis=1), ((0, 0), (1, 0)))
    spans = (sums[:, window:] - sums[:, :-window])[:, whole]
    return spans[:-1] / spans[-1]

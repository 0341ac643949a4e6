"""Weights for the errors of a free run, so that a slow disturbance is not mistaken for dynamics.

The error e is taken to be white noise plus a disturbance that keeps a share `memory` of itself from row to row.
Then e[j] - memory e[j - 1] has a tridiagonal covariance, whose Cholesky factor whitens it.
"""

from __future__ import annotations

import itertools

import numpy as np

EXACT = 1e-4  # an error, in deviations of a logged state, that is not worth lowering
_TIME_CONSTANTS = (4.0, 16.0, 64.0, 256.0, 1024.0)  # in rows
_RATIOS = (0.3, 1.0, 3.0, 10.0, 1e2, 1e3)  # of the disturbance's variance to the noise's


class Whitening:
    """For one logged state. `linked` (n,) says which rows follow the one before."""

    def __init__(self, linked: np.ndarray, time_constant: float = 1.0, ratio: float = 0.0) -> None:
        from scipy.linalg import cholesky_banded

        self._memory = linked * np.exp(-1 / time_constant)
        variances = 1 + self._memory**2 + ratio * (1 - self._memory**2)
        self._factor = cholesky_banded(np.stack([variances, -np.roll(self._memory, -1)]), lower=True)
        self._log_scale = np.log(self._factor[0]).mean()

    @classmethod
    def options(cls, linked: np.ndarray) -> list[Whitening]:
        """White noise alone, and disturbances of each speed and size."""
        return [cls(linked), *(cls(linked, *each) for each in itertools.product(_TIME_CONSTANTS, _RATIOS))]

    def __call__(self, errors: np.ndarray) -> np.ndarray:
        """(P, n) -> (P, n)."""
        from scipy.linalg.lapack import dtbtrs

        changes = errors.copy()
        changes[:, 1:] -= self._memory[1:] * errors[:, :-1]
        return dtbtrs(self._factor, changes.T, uplo="L", overwrite_b=True)[0].T

    def surprise(self, errors: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood per row of each of `errors` (P, n), but for a constant."""
        return np.log(np.square(self(errors)).mean(1) + EXACT**2) / 2 + self._log_scale

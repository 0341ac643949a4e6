"""Where a run starts, from its first rows: the states that the log lacks, and any slow disturbance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sdpi_rl.dynamics.free_run import Integrator
from sdpi_rl.dynamics.transitions import Transitions

ROWS_READ = 10
_WIDER = 2.0  # than the states that were seen: where another run may start
_NUDGE = 1e-3  # of a state's deviation, for differences


@dataclass(frozen=True)
class Disturbance:
    """What the model leaves out of each logged state: white noise, plus parts that fade with various time constants."""

    noise: np.ndarray  # (k,): variances
    variances: np.ndarray  # (k, parts)
    time_constants: np.ndarray  # (parts,)

    @classmethod
    def of(cls, errors: np.ndarray, run: np.ndarray, step: float, least: np.ndarray) -> Disturbance:
        """From a free run's `errors` (N, k), by how much they differ between rows 1, 2, 4, ... steps apart.

        `run` (N,) tells the runs apart, and `least` (k,) is the smallest error that is taken seriously.
        """
        from scipy.optimize import nnls

        lags = 2 ** np.arange(int(np.log2(np.bincount(run).max())))
        time_constants = np.append(2.0 * lags, np.inf)
        spreads = [np.square(errors[lag:] - errors[:-lag])[run[lag:] == run[:-lag]].mean(0) / 2 for lag in lags]
        # The last row is for rows that are infinitely far apart, and so shows an offset that lasts for a whole run.
        spreads.append(np.maximum(np.square(errors).mean(0), spreads[-1]))
        shapes = np.ones((len(spreads), 1 + len(time_constants)))
        shapes[:-1, 1:] = -np.expm1(-lags[:, None] / time_constants)
        seen = (np.array(spreads) + least**2).T
        parts = np.array([nnls(shapes / each[:, None], np.ones(len(each)))[0] for each in seen])
        return cls(np.maximum(parts[:, 0], seen[:, 0] / 10), parts[:, 1:], step * time_constants)

    def covariance(self, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        """Of the fading parts, between two lists of times, (k, these, those)."""
        fading = np.exp(-np.abs(these[:, None] - those)[..., None] / self.time_constants)
        return (fading @ self.variances.T).transpose(2, 0, 1)


@dataclass(frozen=True)
class Start:
    """The likeliest first state, given the states that the model was seen in and how it errs."""

    mean: np.ndarray  # (d,)
    covariance: np.ndarray  # (d, d)
    disturbance: Disturbance

    def of_run(self, integrator: Integrator, run: Transitions) -> tuple[np.ndarray, np.ndarray]:
        """The first state (d,), and the disturbance (n, k) that is expected to remain at the end of each step."""
        from scipy.linalg import block_diag

        ends = np.cumsum(run.dt + run.gaps) - run.gaps
        is_read = np.cumsum(1 + np.round(run.gaps / run.dt)) < ROWS_READ  # lost rows count too
        head = run.take(slice(int(is_read.sum())))
        times = np.append(0, ends[: len(head)])
        readings = np.vstack([run.states[:1], head.next_states]).T  # (k, rows)
        width = len(readings)
        dim = len(self.mean)
        errors = self.disturbance.covariance(times, times) + self.disturbance.noise[:, None, None] * np.eye(len(times))
        prior = _WIDER**2 * self.covariance
        nudges = np.diag(_NUDGE * np.sqrt(prior.diagonal()))

        state = np.append(readings[:, 0], self.mean[width:])
        for _ in range(2):  # steps of the Gauss-Newton method, of which a linear model needs one
            starts = np.vstack([state, state + nudges])
            paths = integrator.follow(head, np.zeros(dim + 1, dtype=int), np.full(dim + 1, len(head)), starts)
            paths = np.hstack([starts[:, None], paths.reshape(dim + 1, len(head), dim)])
            expected, *nudged = paths[:, :, :width].transpose(0, 2, 1).reshape(dim + 1, -1)
            slopes = (nudged - expected).T / nudges.diagonal()
            surprise = readings.ravel() - expected + slopes @ (state - self.mean)
            weights = np.linalg.solve(slopes @ prior @ slopes.T + block_diag(*errors), surprise)
            state = self.mean + prior @ slopes.T @ weights
        return state, np.einsum("knr,kr->nk", self.disturbance.covariance(ends, times), weights.reshape(width, -1))

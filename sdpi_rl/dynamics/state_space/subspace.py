"""A first linear model by the subspace method N4SID: the state is what the past of a log tells of its future."""

from __future__ import annotations

import numpy as np

from sdpi_rl.dynamics.state_space.even_log import EvenLog

_HORIZON = 12  # strides into the past and into the future, if the log is long enough
_FASTEST = 2.0  # of the poles, per stride
_CUT = 1e-7  # singular values below this share of the largest are rounding


def _regress(targets: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(columns, targets, rcond=_CUT)[0]


class Subspace:
    """Of the log read at every `stride` steps, with its inputs late by `delays`. It serves every number of states."""

    def __init__(self, log: EvenLog, delays: np.ndarray, stride: int) -> None:
        from scipy.ndimage import uniform_filter1d

        self.delays = delays
        self.stride = stride
        count, self.width = log.outputs.shape
        inputs = uniform_filter1d(log.delayed(delays), stride, axis=0, mode="nearest", origin=-(stride // 2))
        channels = self.width + inputs.shape[1]
        horizon = max(2, min(_HORIZON, log.longest // (6 * stride), count // (8 * channels)))
        reach = horizon * stride
        now = np.arange(reach, count - reach)
        now = now[log.run[now - reach] == log.run[now + reach]]
        ahead = stride * np.arange(horizon)

        def window(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return values[rows].reshape(len(rows), -1)

        both = np.hstack([log.outputs, inputs])
        past, later_past = (window(both, now[:, None] + shift - stride - ahead) for shift in (0, stride))
        coming = np.column_stack([window(inputs, now[:, None] + ahead), np.ones(len(now))])
        future = window(log.outputs, now[:, None] + ahead)
        from_past = _regress(future, np.hstack([past, coming]))[: past.shape[1]]
        # The logged states are the present outputs as the past predicts them, which leaves out their noise. The
        # others are the leading directions of what the past tells of the future beyond that.
        foretold = past @ from_past
        known = np.hstack([foretold[:, : self.width], coming])
        explained = _regress(foretold, known)
        _, sizes, directions = np.linalg.svd(foretold - known @ explained, full_matrices=False)
        beyond = from_past - from_past[:, : self.width] @ explained[: self.width]
        hidden = beyond @ directions.T * np.sqrt(len(now)) / np.maximum(sizes, _CUT * sizes[0] + 1e-12)
        to_states = np.hstack([from_past[:, : self.width], hidden])
        self._before, self._after = past @ to_states, later_past @ to_states
        self._acting = np.column_stack([inputs[now], np.ones(len(now))])

    def matrix(self, extra_states: int) -> np.ndarray | None:
        """A, per step of the log, with its poles made stable. None if the log is too short for so many states."""
        n = self.width + extra_states
        if n > self._before.shape[1] - self.width:
            return None
        transition = _regress(self._after[:, :n], np.hstack([self._before[:, :n], self._acting]))[:n].T
        factors, modes = np.linalg.eig(transition)
        decay = np.abs(np.log(np.abs(factors) + 1e-12)).clip(1e-4, _FASTEST)
        # A single pole on the negative axis has no match in continuous time, so it only keeps its decay.
        turn = np.where(factors.imag == 0, 0.0, np.angle(factors))
        return ((modes * (1j * turn - decay)) @ np.linalg.pinv(modes)).real / self.stride

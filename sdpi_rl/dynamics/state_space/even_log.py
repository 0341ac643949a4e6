"""A log on an even clock, in standard units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sdpi_rl.dynamics.transitions import Transitions

SHORTEST_RUN = 30  # steps: in a shorter one the unknown first state explains too much
_MOST_RUNS = 40  # each adds its first state to the unknowns
_MOST_ROWS = 6_000  # with up to four logged states, and fewer with more
_ROWS_PER_RESPONSE = 20  # kept when a long log is thinned


@dataclass(frozen=True)
class Units:
    """value = centre + scale * standard value."""

    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Units:
        """The mean and the deviation of each column. The mean is rounded, since it is printed in the equations."""
        scale = np.where(np.ptp(values, axis=0) > 0, values.std(0), 1.0)
        digits = 1 - np.floor(np.log10(scale)).astype(int)
        return cls(np.array([round(mean, each) for mean, each in zip(values.mean(0).tolist(), digits)]), scale)

    def standard(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) / self.scale

    def physical(self, values: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * values


@dataclass(frozen=True)
class EvenLog:
    """N rows, run after run. A row's input is the mean over the step that follows it."""

    outputs: np.ndarray  # (N, k): the logged states
    inputs: np.ndarray  # (N, m): the controls, then the parameters
    measured: np.ndarray  # (N,): false where the outputs only fill a gap
    held_out: np.ndarray  # (N,)
    run: np.ndarray  # (N,), counting from 0
    step: float  # in the data's unit of time
    row: float  # the steps from one logged row to the next. It is 0 if the data say which input acted in which step.
    control_count: int
    output_units: Units
    input_units: Units

    @classmethod
    def of(cls, data: Transitions, held_out: np.ndarray) -> EvenLog:
        """From the longest runs of `data`, of whose steps those marked in `held_out` (n,) are not to be fitted."""
        most = _MOST_ROWS * 4 // max(4, data.states.shape[1])
        runs = sorted(np.split(np.arange(len(data)), np.flatnonzero(data.starts)[1:]), key=len, reverse=True)
        runs = [rows for rows in runs[:_MOST_RUNS] if len(rows) >= SHORTEST_RUN]
        excess = sum(map(len, runs)) / most
        stride = max(1, min(int(np.ceil(excess)), response_steps(data.states[runs[0]]) // _ROWS_PER_RESPONSE))
        step = stride * float(np.median(data.dt))
        if excess > stride:  # still too long, so only the middle of each run is kept
            kept = [max(SHORTEST_RUN * stride, int(len(rows) * stride / excess)) for rows in runs]
            runs = [rows[max(0, len(rows) - count) // 2 :][:count] for rows, count in zip(runs, kept)]
        parts = [_resampled(data.take(rows), held_out[rows], step) for rows in runs]
        outputs, inputs, measured, held = map(np.concatenate, zip(*parts))
        output_units = Units.of(outputs)
        input_units = Units.of(inputs)
        return cls(
            output_units.standard(outputs),
            input_units.standard(inputs),
            measured,
            held,
            np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts]),
            step,
            1 / stride if data.logged else 0.0,
            data.controls.shape[1],
            output_units,
            input_units,
        )

    @property
    def firsts(self) -> np.ndarray:
        """The row at which each run begins."""
        return np.flatnonzero(np.diff(self.run, prepend=-1))

    @property
    def longest(self) -> int:
        """The rows of the longest run."""
        return int(np.bincount(self.run).max())

    def delayed(self, delays: np.ndarray) -> np.ndarray:
        """The inputs (N, m) that act after `delays` (m,) steps. A run's first and last stand in for those beyond it."""
        rows = np.arange(len(self.run))
        firsts = self.firsts
        lasts = np.append(firsts[1:], len(rows)) - 1
        sent = (rows - delays[:, None]).clip(firsts[self.run], lasts[self.run])
        return np.column_stack([np.interp(when, rows, values) for when, values in zip(sent, self.inputs.T)])


def response_steps(outputs: np.ndarray) -> int:
    """The least power of two of steps over which one of `outputs` (N, k) changes by about its deviation."""
    lag = 1
    while 4 * lag < len(outputs) and ((outputs[lag:] - outputs[:-lag]).std(0) <= outputs.std(0)).all():
        lag *= 2
    return lag


def _spikes(values: np.ndarray) -> np.ndarray:
    """Which rows of `values` (n, k) stand far off their neighbours on both sides, as a wrong reading does."""
    from scipy.ndimage import median_filter

    off = np.abs(values - median_filter(values, size=(5, 1), mode="nearest"))
    return (off > np.maximum(8 * np.quantile(off, 0.95, axis=0), values.std(0) / 2)).any(1)


def _resampled(run: Transitions, held_out: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """One run's outputs and inputs on an even clock, and which rows were measured and which are held out."""
    begins = np.append(0, np.cumsum(run.dt[:-1] + run.gaps[:-1]))
    ends = begins + run.dt
    clock = step * np.arange(int(ends[-1] / step + 1e-6) + 1)
    # A step's end is a row of its own only before a gap.
    alone = np.append(run.gaps[:-1] > 0, True)
    order = np.argsort(times := np.append(begins, ends[alone]))
    times = times[order]
    states = np.vstack([run.states, run.next_states[alone]])[order]
    sound = ~_spikes(states)
    outputs = np.column_stack([np.interp(clock, times[sound], values) for values in states[sound].T])

    knots = np.append(begins, ends[-1] + 2 * step)
    integrals = np.pad(np.cumsum(run.inputs.T * np.diff(knots), axis=1), ((0, 0), (1, 0)))
    edges = np.append(clock, clock[-1] + step)
    inputs = np.column_stack([np.diff(np.interp(edges, knots, integral)) / step for integral in integrals])
    inputs = inputs.clip(run.inputs.min(0), run.inputs.max(0))  # rounding must not make a constant vary

    within = np.maximum(np.searchsorted(begins, clock - 1e-6 * step) - 1, 0)
    is_near_a_row = np.minimum(clock - ends[within], np.append(begins, np.inf)[within + 1] - clock) < step / 2
    return outputs, inputs, is_near_a_row & (np.interp(clock, times, sound) > 0.5), held_out[within]

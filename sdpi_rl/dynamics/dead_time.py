"""Estimate how long each input takes to act."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import Form, Library
from sdpi_rl.dynamics.samples import Source, stretches
from sdpi_rl.dynamics.terms import SparseSum, Term, Terms
from sdpi_rl.dynamics.transitions import Transitions

_SAMPLES = 4_000
_MOST_INPUTS = 16  # each is scanned alone, so many would take longer than the fit
_MOST_LAGS = 300  # whole steps tried: all of them up to half as many, and longer ones more sparsely
_LONGEST = 1 / 3  # of a run: a longer delay leaves too little to fit
_TIE = 0.9  # a periodic input fits at several delays, so the shortest with this share of the best gain wins
_LEAST_EVIDENCE = 10.0  # in log-likelihood, for one input's delay
_WHOLE = 2.0  # in log-likelihood: what a fraction of a step must gain over the nearest whole number


class _History:
    """The inputs as held over time, with each run's first value standing in for what came before it."""

    def __init__(self, data: Transitions) -> None:
        starts = data.starts
        self.dt = data.dt
        self.inputs = data.inputs
        spans = np.where(starts[1:] | (not data.logged), data.dt[:-1], np.diff(data.times))
        self.clock = np.append(0, np.cumsum(spans))  # it runs on from run to run
        self.first = np.flatnonzero(starts)[np.cumsum(starts) - 1]
        self.age = self.clock - self.clock[self.first]
        self.knots = np.append(self.clock, self.clock[-1] + data.dt[-1])
        self.mean = self.inputs.mean(0)  # taken off, so that the integral stays small and its differences exact
        self.integrals = np.pad(np.cumsum((self.inputs - self.mean).T * np.diff(self.knots), axis=1), ((0, 0), (1, 0)))

    def known(self, delays: np.ndarray) -> np.ndarray:
        """Which steps' inputs were sent within the run, and not at a lost row across which they changed."""
        known = self.age >= delays.max() - 1e-6 * self.dt
        ends = np.column_stack([self.clock, np.minimum(self.clock + self.dt, self.knots[1:])]).ravel()
        for column in np.flatnonzero(delays):
            lost = np.diff(ends)[1::2] * (np.diff(self.inputs[:, column]) != 0)
            so_far = np.append(0, np.cumsum(lost)).repeat(2)
            before, after = np.interp(ends - delays[column], ends, so_far).reshape(-1, 2).T
            known &= after - before < 1e-3 * self.dt
        return known

    def arriving(self, column: int, delays: np.ndarray | float, rows: np.ndarray | slice) -> np.ndarray:
        """The mean of an input over each step, as it was sent `delays` (..., 1) earlier: (..., rows)."""
        first = self.first[rows]
        ends = []
        for t in (self.clock[rows] - delays, self.clock[rows] + self.dt[rows] - delays):
            inside = np.maximum(t, self.clock[first])
            before = (t - inside) * (self.inputs[first, column] - self.mean[column])
            ends.append(np.interp(inside, self.knots, self.integrals[column]) + before)
        return self.mean[column] + (ends[1] - ends[0]) / self.dt[rows]


def arrived(data: Transitions, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs (n, m + k) that act in each step after these `delays`, and for which steps they are known."""
    history = _History(data)
    inputs = data.inputs
    for column in np.flatnonzero(delays).tolist():
        values = history.arriving(column, delays[column], slice(None))
        sent = np.unique(inputs[:, column])
        # Rounding must not turn a switch's two values into many.
        nearest = sent[np.searchsorted((sent[1:] + sent[:-1]) / 2, values)]
        inputs[:, column] = np.where(np.abs(values - nearest) < 1e-7 * np.ptp(sent), nearest, values)
    return inputs, history.known(delays)


class _Fit:
    """Least squares on a model's terms and the linear ones, as a function of the delays."""

    def __init__(
        self, data: Transitions, layout: Layout, model: SparseSum, history: _History, rows: np.ndarray
    ) -> None:
        self.history = history
        self.rows = rows
        self.samples = Source(data.take(rows), layout).samples(model)
        self.weightings = self.samples.weightings(model)
        linear = Library(layout.variables, self.samples.middle.numpy(), Form(linear=True)).tiers[0]
        self.terms = list(dict.fromkeys([*linear, *model.terms]))
        self.places = [k for k, variable in enumerate(layout.variables) if variable.kind in ("control", "parameter")]

    def surprise(self, delays: np.ndarray, terms: list[Term], extra: np.ndarray | None = None) -> np.ndarray:
        """Minus the log-likelihood with these `terms`, or with each row of `extra` (L, n) added to them."""
        nodes = [node.clone() for node in self.samples.nodes]
        for column in np.flatnonzero(delays).tolist():
            for node in nodes:
                node[self.places[column]] = torch.from_numpy(self.history.arriving(column, delays[column], self.rows))
        columns = replace(self.samples, nodes=nodes).mean_of(Terms(terms))
        total = np.zeros(1)
        for outputs, weighting in self.weightings:
            whitened = weighting(columns)
            targets = weighting(self.samples.targets[outputs])
            lengths = np.linalg.norm(whitened, axis=1, keepdims=True) + 1e-150
            _, sizes, basis = np.linalg.svd(whitened / lengths, full_matrices=False)
            basis = basis[sizes > 1e-9]
            left = targets - targets @ basis.T @ basis
            squares = np.square(left).sum(1, keepdims=True)
            if extra is not None:
                added = weighting(extra)
                own = np.square(added).sum(1)
                fresh = np.maximum(own - np.square(added @ basis.T).sum(1), 1e-9 * own + 1e-300)
                squares = np.maximum(squares - np.square(left @ added.T) / fresh, 0)
            floor = 1e-8 * np.square(targets).sum(1, keepdims=True) + 1e-300  # an exact fit's rounding must not count
            total = total + len(self.rows) / 2 * np.log(squares + floor).sum(0)
        return total

    def scan(self, delays: np.ndarray, column: int, trials: np.ndarray) -> int:
        """The index of the best of `trials` for one input, taken to act linearly."""
        others = [term for term in self.terms if all(factor.variable != self.places[column] for factor in term)]
        gains = -self.surprise(delays, others, self.history.arriving(column, trials[:, None], self.rows))
        gains -= gains[0]
        peaks = (gains >= np.append(gains[1:], -np.inf)) & (gains >= _TIE * gains.max())
        return int(peaks.argmax())

    def refined(self, delays: np.ndarray, column: int, bounds: tuple[float, float], step: float) -> float:
        """The best delay of one input within `bounds`, or 0 if it gains too little."""
        from scipy.optimize import minimize_scalar

        def surprise(delay: float) -> float:
            return float(self.surprise(np.where(np.arange(len(delays)) == column, delay, delays), self.terms)[0])

        found = minimize_scalar(surprise, bounds=bounds, method="bounded", options={"xatol": step / 200})
        whole = step * round(found.x / step)
        delay = whole if surprise(whole) < found.fun + _WHOLE else float(found.x)
        return delay if surprise(0.0) > found.fun + _LEAST_EVIDENCE and delay > step / 10 else 0.0


def likeliest_delays(
    data: Transitions, layout: Layout, model: SparseSum, guess: np.ndarray, at_rest: bool
) -> np.ndarray:
    """The dead time of each input, improved from `guess` one at a time. `at_rest`: the runs' first inputs had held."""
    history = _History(data)
    delays = guess.copy()
    step = float(np.median(data.dt))
    longest = int(_LONGEST * np.median(np.bincount(history.first)[history.first]))
    if longest < 2 or len(delays) > _MOST_INPUTS:
        return delays
    every = np.arange(min(longest, _MOST_LAGS // 2) + 1)
    trials = step * np.union1d(every, np.geomspace(len(every) - 1, longest, _MOST_LAGS // 2).round())

    def fit(known: np.ndarray) -> _Fit:
        rows = np.flatnonzero(known | at_rest | (known.mean() < _LONGEST))
        return _Fit(data, layout, model, history, rows[stretches(len(rows), _SAMPLES)])

    whole = fit(history.known(0 * delays))
    for column in np.flatnonzero(np.ptp(history.inputs, axis=0)).tolist():
        best = whole.scan(delays, column, trials)
        bounds = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
        known = [history.known(np.where(np.arange(len(delays)) == column, each, delays)) for each in bounds]
        delays[column] = fit(known[0] & known[1]).refined(delays, column, bounds, step)
    return delays

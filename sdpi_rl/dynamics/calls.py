"""Find the models that a user's function calls, and carry their errors and their data's range through it."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from sdpi_rl.dynamics.coverage import Coverage, as_array

Point = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class Call:
    """A model's `ModelReport`, and the x, u and p that it was called with."""

    report: Any
    arguments: list[np.ndarray]


_WATCHING: ContextVar[tuple[list[Call], dict[int, np.ndarray]] | None] = ContextVar("watching", default=None)


def announce(report: object, arguments: Point, rates: Tensor) -> Tensor:
    """A model passes its result through here. It is unchanged unless `watch` asked for a shift."""
    if report is None or (watching := _WATCHING.get()) is None:
        return rates
    calls, shifts = watching
    shift = shifts.get(len(calls))
    calls.append(Call(report, [np.array(argument.tolist()) for argument in arguments]))
    return rates if shift is None else rates + rates.new_tensor(shift)


def watch(
    function: Callable[..., Tensor], point: Point, shifts: dict[int, np.ndarray] | None = None
) -> tuple[np.ndarray, list[Call]]:
    """The function's value and its calls of models. `shifts[k]` is added to what call k returns."""
    calls: list[Call] = []
    token = _WATCHING.set((calls, shifts or {}))
    try:
        return as_array(function(*point)), calls
    finally:
        _WATCHING.reset(token)


def error_gains(function: Callable[..., Tensor], point: Point, calls: list[Call], k: int) -> tuple[np.ndarray, float]:
    """The largest change of each output (d,), and of their norm, that the errors of call k make at these points."""
    report = calls[k].report
    plain = watch(function, point)[0]
    errors = np.resize(report.componentwise_error, calls[k].arguments[0].shape[1])  # a chain may be of any length
    changes = np.zeros_like(plain)
    row_sums = np.zeros_like(plain)
    column_sum = 0.0
    for i in np.flatnonzero(errors):
        shift = errors * (np.arange(len(errors)) == i)
        change = np.nan_to_num(np.abs(watch(function, point, {k: shift})[0] - plain))
        changes += change
        row_sums += change / errors[i]
        column_sum = max(column_sum, change.sum(1).max() / errors[i])
    # A matrix stretches a vector by at most the geometric mean of its largest row sum and column sum.
    return changes.max(0), float(np.sqrt(row_sums.max() * column_sum) * report.euclidean_error)


def ranges_seen(values: np.ndarray, calls: list[Call]) -> Coverage:
    """Where the models had data, in the coordinates of `values` (B, n).

    A coordinate is limited when it reaches a model as it is, or in other units.
    """
    low, high = np.full(values.shape[1], -np.inf), np.full(values.shape[1], np.inf)
    centred = values - values.mean(0)
    for call in calls:
        coverages = call.report.states_seen, call.report.controls_seen, call.report.parameters_seen
        for seen, given in zip(coverages, call.arguments):
            if seen is None or len(given) != len(values):
                continue
            if len(calls) == 1 and np.array_equal(given, values):
                return seen
            moved = given - given.mean(0)
            products = centred.T @ moved
            squares = np.square(centred).sum(0)
            for i, j in np.argwhere(np.square(products) > (1 - 1e-9) * np.outer(squares, np.square(moved).sum(0))):
                slope = products[i, j] / squares[i]
                own = j % len(seen.centre)
                if not seen.periods[own]:
                    centre = values[:, i].mean() + (seen.centre[own] - given[:, j].mean()) / slope
                    half = seen.half_width[own] / abs(slope)
                    low[i], high[i] = max(low[i], centre - half), min(high[i], centre + half)
    return Coverage.between(low, high)

"""Before models are compared: data that determine none, steps that are not real, and how controls were logged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.samples import Regressor, Source, split, stretches
from sdpi_rl.dynamics.sparse_fit import fit_sparse
from sdpi_rl.dynamics.terms import SparseSum
from sdpi_rl.dynamics.transitions import Transitions

_JUMP_ERROR, _JUMP_RATE = 6, 4  # in units of their 90th percentiles: Gaussian noise never gets there
_LONGEST_JUMP = 4  # steps: what goes on for longer is a response, such as to a step after a dead time


class UnidentifiableError(ValueError):
    """The data do not determine a model. More or richer data may."""


def least_transitions(dim: int, control_dim: int) -> int:
    """The fewest from which a linear model of so many states and controls can be fitted and tested."""
    return max(20, 4 * (dim + control_dim + 1))


def check_identifiable(data: Transitions, layout: Layout) -> None:
    """Refuse too few data, and controls whose effect cannot be told from the drift."""
    least = least_transitions(layout.width, layout.control_width)
    if len(data) < least:
        raise UnidentifiableError(f"Identification needs at least {least} transitions, got {len(data)}.")
    names = layout.names["control"]
    controls = data.controls.reshape(-1, layout.control_width)
    for name, values in zip(names, controls.T):
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise UnidentifiableError(
                f"The control {name!r} never varies (it is always {values[0]:g}), so its effect is "
                "unidentifiable. Record data in which it changes."
            )
    if layout.structure is not None:
        return
    rows = stretches(len(data), 200_000)
    table = np.hstack([data.states[rows], data.parameters[rows], controls[rows]])
    table -= table.mean(0)
    lengths = np.linalg.norm(table, axis=0)
    # In R of a QR factorisation, the diagonal is the part of each column that those before it do not explain.
    unexplained = np.abs(np.linalg.qr(table / np.maximum(lengths, 1e-150)).R.diagonal())
    for name, share, length in zip(names, unexplained[-len(names) :], lengths[-len(names) :]):
        if share < 1e-4 and length > 0:
            raise UnidentifiableError(
                f"The control {name!r} is a fixed linear function of the states and the other inputs, so its "
                "effect is unidentifiable. Record data with a random signal added to it."
            )


def _find_jumps(source: Source, regressor: Regressor) -> np.ndarray:
    """Which transitions (n,) move far more than the others, in a way that `regressor` does not explain."""
    data = source.data
    layout = source.layout
    size = max(1, 200_000 * layout.width // data.states.shape[1])
    errors: list[np.ndarray] = []
    rates: list[np.ndarray] = []
    for start in range(0, len(data), size):
        part = data.take(slice(start, start + size))
        samples = Source(part, layout).samples(None)
        for store, values in ((errors, samples.errors(regressor)), (rates, samples.targets)):
            store.append(np.abs(values).reshape(len(values), -1, len(part)).max(1))
    error = np.hstack(errors)
    rate = np.hstack(rates)
    usual_error, usual_rate = (np.quantile(values, 0.9, axis=1, keepdims=True) for values in (error, rate))
    unusual = (error > _JUMP_ERROR * usual_error) & (rate > _JUMP_RATE * usual_rate)
    jumps = (unusual & (error > rate / 2) & (usual_rate > 0)).any(0)
    stretch = np.cumsum(~jumps)
    return jumps & (np.bincount(stretch, jumps)[stretch] <= _LONGEST_JUMP)


def without_jumps(data: Transitions, layout: Layout, form: Form) -> tuple[Transitions, SparseSum]:
    """The data without unmarked resets and wrong values, and a first model of them."""
    first = fit_sparse(split(data, layout)[0], form)
    for _ in range(3):
        jumps = _find_jumps(Source(data, layout), first)
        if not jumps.any():
            break
        why = "a jump that the other steps contradict (a reset or a wrong value)"
        data = replace(data.take(~jumps), dropped=data.dropped | {why: data.dropped.get(why, 0) + int(jumps.sum())})
        first = fit_sparse(split(data, layout)[0], form)
    return data, first

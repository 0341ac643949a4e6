"""Observed steps of a controlled system."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdpi_rl.checks import positive_number
from sdpi_rl.dynamics.csv_files import read_columns
from sdpi_rl.dynamics.report import as_array
from sdpi_rl.dynamics.runs import consecutive_rows


def _table(name: str, values: Any, rows: Sequence[int] | None = None) -> np.ndarray:
    """`values` as (n, width), where n is one of `rows`. A flat list is one column."""
    try:
        array = as_array(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from error
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.shape[1] or (rows is not None and len(array) not in rows):
        count = "n" if rows is None else " or ".join(map(str, rows))
        raise ValueError(f"{name} must have {count} rows of numbers, one per time, got shape {array.shape}.")
    return array


def _like(x: np.ndarray, name: str, values: Any) -> np.ndarray:
    if (array := _table(name, values, [len(x)])).shape != x.shape:
        raise ValueError(f"{name} must have the shape of states, {x.shape}, got {array.shape}.")
    return array


def _column(name: str, values: Any, count: int) -> np.ndarray:
    array = _table(name, np.full(count, values) if np.ndim(values) == 0 else values, [count])
    if array.shape[1] != 1:
        raise ValueError(f"{name} must hold one number per row, got shape {array.shape}.")
    return array[:, 0]


@dataclass(frozen=True, eq=False, repr=False)
class Transitions:
    """n steps of a system, each with its control held. Build them with one of the `from_` methods."""

    times: np.ndarray  # (n,), when each step began
    states: np.ndarray  # (n, d)
    controls: np.ndarray  # (n, m)
    next_states: np.ndarray  # (n, d)
    dt: np.ndarray  # (n,), zero for vector-field labels
    rates: np.ndarray | None = None  # (n, d), vector-field labels
    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    dropped: dict[str, int] = field(default_factory=dict)
    """How many transitions were left out, by cause."""
    _logged: bool = False  # made from rows, so that which control acted in a step is an assumption

    @classmethod
    def from_arrays(cls, states: Any, controls: Any, next_states: Any, dt: Any, times: Any = 0.0) -> Transitions:
        """One row per step: states (n, d), controls (n, m), next_states (n, d), and dt a number or (n,)."""
        x = _table("states", states)
        u, moved = _table("controls", controls, [len(x)]), _like(x, "next_states", next_states)
        steps = _column("dt", dt, len(x))
        if (steps <= 0).any():
            raise ValueError(f"dt must be above 0, got {steps[steps <= 0][0]:g}.")
        return _complete(cls(_column("times", times, len(x)), x, u, moved, steps))

    @classmethod
    def from_labels(cls, states: Any, controls: Any, rates: Any, times: Any = 0.0) -> Transitions:
        """Values of the vector field: `rates` (n, d) is dx/dt at `states` (n, d) under `controls` (n, m)."""
        x = _table("states", states)
        u, labels = _table("controls", controls, [len(x)]), _like(x, "rates", rates)
        return _complete(cls(_column("times", times, len(x)), x, u, x, np.zeros(len(x)), labels))

    @classmethod
    def from_trajectories(cls, times: Any, states: Any, controls: Any) -> Transitions:
        """Lists with one array per run: times (k,), states (k, d), and controls (k - 1, m) or (k, m).

        Control j is held from time j to time j + 1. Runs may differ in length.
        """
        if len(times) and np.ndim(times[0]) == 0:
            times, states, controls = [times], [states], [controls]
        if not len(times) == len(states) == len(controls) > 0:
            raise ValueError(
                "times, states and controls must list the same runs, at least one, but have "
                f"{len(times)}, {len(states)} and {len(controls)}."
            )
        runs: list[tuple[np.ndarray, ...]] = []
        for k, (t, x, u) in enumerate(zip(times, states, controls)):
            x = _table(f"states[{k}]", x)
            u = _table(f"controls[{k}]", u, [len(x) - 1, len(x)])
            if runs and (x.shape[1], u.shape[1]) != (runs[0][1].shape[1], runs[0][2].shape[1]):
                raise ValueError(
                    f"Run {k} has {x.shape[1]} states and {u.shape[1]} controls, but run 0 has "
                    f"{runs[0][1].shape[1]} and {runs[0][2].shape[1]}."
                )
            u = np.pad(u, ((0, len(x) - len(u)), (0, 0)), constant_values=np.nan)
            runs.append((_column(f"times[{k}]", t, len(x)), x, u, np.full(len(x), k)))
        return _complete(cls._from_rows(*map(np.concatenate, zip(*runs)), drop_gaps=False))

    @classmethod
    def from_episodes(cls, episodes: Iterable[Any], dt: float) -> Transitions:
        """Minari-style episodes: objects or dicts with `observations` (k + 1, d) and `actions` (k, m).

        Observations are taken as states and actions as controls. A step marked in `terminations` or
        `truncations` ends its run, so the one after it, a reset, is left out.
        """
        dt, times, states, controls = positive_number("dt", dt), [], [], []
        for k, episode in enumerate(episodes):
            x, u, *flags = (
                episode.get(name) if isinstance(episode, Mapping) else getattr(episode, name, None)
                for name in ("observations", "actions", "terminations", "truncations")
            )
            if x is None or u is None or isinstance(x, Mapping | tuple):
                raise ValueError(
                    f"Episode {k} must have arrays called observations and actions. "
                    "Flatten dict or tuple observations into one array of states."
                )
            x = _table(f"The observations of episode {k}", x)
            u = _table(f"The actions of episode {k}", u, [len(x) - 1, len(x)])
            # With one action per observation, the observation after a last step was never recorded.
            shift = 1 + len(x) - len(u)
            cuts = sorted({int(j) + shift for ends in flags if ends is not None for j in np.flatnonzero(ends)})
            for start, end in zip([0, *cuts], [*cuts, len(x)]):
                if end > start:
                    times.append(dt * np.arange(len(x[start:end])))
                    states.append(x[start:end])
                    controls.append(u[start:end])
        return cls.from_trajectories(times, states, controls)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        *,
        states: Sequence[str],
        controls: Sequence[str],
        time: str | None = None,
        episode: str | None = None,
        dt: float | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        time_format: str | None = None,
    ) -> Transitions:
        """A log with one row per sample, whose control is held until the next row of the same run.

        Args:
            states, controls: column names. Case and spaces do not matter.
            time: a column of numbers, or of dates or times of day, which become seconds. Or give `dt`.
            episode: a column that names the run. A run also ends where the time starts again.
            encoding, decimal, time_format: only for a file that is ambiguous, such as "cp1251", "," or
                "%d/%m/%Y %H:%M". The error says when one is needed.
        """
        if (time is None) == (dt is None):
            raise ValueError("Give either time, the name of the time column, or dt, the step between rows.")
        x_names, u_names = ((names,) if isinstance(names, str) else tuple(names) for names in (states, controls))
        if not x_names or not u_names:
            raise ValueError(f"Name at least one state and one control, got {states!r} and {controls!r}.")
        values, t, run = read_columns(path, [*x_names, *u_names], time, episode, encoding, decimal, time_format)
        t = t if dt is None else t * positive_number("dt", dt)
        data = cls._from_rows(t, values[:, : len(x_names)], values[:, len(x_names) :], run, drop_gaps=True)
        return _complete(replace(data, state_names=x_names, control_names=u_names))

    @classmethod
    def _from_rows(
        cls, t: np.ndarray, x: np.ndarray, u: np.ndarray, run: np.ndarray, *, drop_gaps: bool
    ) -> Transitions:
        start, end, dropped = consecutive_rows(t, np.hstack([x, u]), run, drop_gaps)
        return cls(t[start], x[start], u[start], x[end], t[end] - t[start], dropped=dropped, _logged=True)

    @property
    def logged(self) -> bool:
        return self._logged

    @property
    def losses(self) -> str:
        counts = ", ".join(f"{count:,} for {why}" for why, count in self.dropped.items())
        return f"Transitions left out: {counts}." if counts else ""

    def take(self, rows: np.ndarray | slice) -> Transitions:
        arrays: dict[str, Any] = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        sizes = f"{len(self):,} rows, {self.states.shape[1]} states, {self.controls.shape[1]} controls"
        return f"Transitions({sizes}{f', dropped={self.dropped}' if self.dropped else ''})"


def _complete(data: Transitions) -> Transitions:
    """Without the steps that touch a missing value, and with a warning that counts all left out."""
    parts = [part for part in vars(data).values() if isinstance(part, np.ndarray)]
    whole = np.all([np.isfinite(part).all(tuple(range(1, part.ndim))) for part in parts], axis=0)
    dropped = {why: n for why, n in ({"a missing value": int((~whole).sum())} | data.dropped).items() if n}
    data = replace(data.take(whole), dropped=dropped)
    if not len(data):
        raise ValueError(f"There are no transitions: each needs two complete rows of a run. {data.losses}")
    if dropped:
        warnings.warn(f"{data.losses} {len(data):,} remain.", stacklevel=3)
    return data

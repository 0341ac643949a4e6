"""Observed steps of a controlled system."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdpi_rl.dynamics.arrays import as_column, as_parameters, as_table, shaped_like
from sdpi_rl.dynamics.csv_files import read_columns
from sdpi_rl.dynamics.frames import read_frame
from sdpi_rl.dynamics.runs import consecutive_rows
from sdpi_rl.dynamics.times import read_step, read_steps, read_times

_MOST_LOST = 10  # rows: after a longer gap, nothing is known of the inputs that came before


def _names(states: Any, controls: Any, parameters: Any) -> list[tuple[Any, ...]]:
    names = [
        (each,) if isinstance(each, str | int) else tuple(each)
        for each in (states, controls, () if parameters is None else parameters)
    ]
    if not names[0] or not names[1]:
        raise ValueError(f"Name at least one state and one control, got {states!r} and {controls!r}.")
    return names


@dataclass(frozen=True, eq=False, repr=False)
class Transitions:
    """n steps of a system, each with its control held. Build them with one of the `from_` methods.

    In all of them, times and steps are numbers, or dates and durations, which become seconds. `parameters` act on
    the system but are not chosen, such as the weather: the model then takes them as p.
    """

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
    parameters: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (n, k)
    parameter_names: tuple[str, ...] = ()
    _runs: np.ndarray | None = None  # (n,): of a log, the run that each step was said to belong to
    places: np.ndarray | None = None
    """(n,): where each step stood in the data given to `identify`, which sets it to keep track of them."""

    def __post_init__(self) -> None:
        if not self.parameters.shape[1]:
            object.__setattr__(self, "parameters", np.empty((len(self), 0)))

    @classmethod
    def from_arrays(
        cls, states: Any, controls: Any, next_states: Any, dt: Any, times: Any = 0.0, *, parameters: Any = None
    ) -> Transitions:
        """One row per step: states (n, d), controls (n, m), next_states (n, d), and dt a number or (n,)."""
        x = as_table("states", states)
        u = as_table("controls", controls, [len(x)])
        moved = shaped_like(x, "next_states", next_states)
        t = as_column(read_times, "times", times, len(x))
        steps = as_column(read_steps, "dt", dt, len(x))
        if (steps <= 0).any():
            raise ValueError(f"dt must be above 0, got {steps[steps <= 0][0]:g}.")
        return _complete(cls(t, x, u, moved, steps, parameters=as_parameters(parameters, len(x))))

    @classmethod
    def from_labels(
        cls, states: Any, controls: Any, rates: Any, times: Any = 0.0, *, parameters: Any = None
    ) -> Transitions:
        """Values of the vector field: `rates` (n, d) is dx/dt at `states` (n, d) under `controls` (n, m)."""
        x = as_table("states", states)
        u = as_table("controls", controls, [len(x)])
        labels = shaped_like(x, "rates", rates)
        t = as_column(read_times, "times", times, len(x))
        return _complete(cls(t, x, u, x, np.zeros(len(x)), labels, parameters=as_parameters(parameters, len(x))))

    @classmethod
    def from_trajectories(cls, times: Any, states: Any, controls: Any, *, parameters: Any = None) -> Transitions:
        """Lists with one array per run: times (k,), states (k, d), and controls (k - 1, m) or (k, m).

        Control j is held from time j to time j + 1. Runs may differ in length. A run's parameters have a row for
        each control, or one row for the whole run.
        """
        if len(times) and np.ndim(next(iter(times))) == 0:
            times = [times]
            states = [states]
            controls = [controls]
            parameters = [parameters]
        parameters = [None] * len(times) if parameters is None else parameters
        if not len(times) == len(states) == len(controls) == len(parameters) > 0:
            raise ValueError(
                "times, states, controls and any parameters must list the same runs, at least one, but have "
                f"{len(times)}, {len(states)}, {len(controls)} and {len(parameters)}."
            )
        runs: list[tuple[np.ndarray, ...]] = []
        for k, (t, x, u, p) in enumerate(zip(times, states, controls, parameters)):
            x = as_table(f"states[{k}]", x)
            u = as_table(f"controls[{k}]", u, [len(x) - 1, len(x)])
            p = as_parameters(p, len(x), spare=1)
            widths = [[part.shape[1] for part in parts] for parts in ((x, u, p), runs[0][1:4] if runs else (x, u, p))]
            if widths[0] != widths[1]:
                raise ValueError(f"Run {k} has {widths[0]} states, controls and parameters, but run 0 has {widths[1]}.")
            u = np.pad(u, ((0, len(x) - len(u)), (0, 0)), constant_values=np.nan)
            runs.append((as_column(read_times, f"times[{k}]", t, len(x)), x, u, p, np.full(len(x), k)))
        return _complete(_from_rows(*map(np.concatenate, zip(*runs)), drop_gaps=False))

    @classmethod
    def from_episodes(cls, episodes: Iterable[Any], dt: Any) -> Transitions:
        """Minari-style episodes: objects or dicts with `observations` (k + 1, d) and `actions` (k, m).

        Observations are taken as states and actions as controls. A step marked in `terminations` or
        `truncations` ends its run, so the one after it, a reset, is left out.
        """
        dt = read_step(dt)
        times = []
        states = []
        controls = []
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
            x = as_table(f"The observations of episode {k}", x)
            u = as_table(f"The actions of episode {k}", u, [len(x) - 1, len(x)])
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
        parameters: Sequence[str] | None = None,
        time: str | None = None,
        episode: str | None = None,
        dt: Any = None,
        encoding: str | None = None,
        decimal: str | None = None,
        time_format: str | None = None,
    ) -> Transitions:
        """A log with one row per sample, whose control is held until the next row of the same run.

        Args:
            states, controls, parameters: column names. Case and spaces do not matter.
            time: a column of numbers, or of dates, times of day or durations, which become seconds. Or give `dt`.
            episode: a column that names the run. A run also ends where the time starts again.
            encoding, decimal, time_format: only for a file that is ambiguous, such as "cp1251", "," or
                "%d/%m/%Y %H:%M". The error says when one is needed.
        """
        if (time is None) == (dt is None):
            raise ValueError("Give either time, the name of the time column, or dt, the step between rows.")
        names = _names(states, controls, parameters)
        columns = read_columns(path, [*sum(names, ())], time, episode, encoding, decimal, time_format)
        return _complete(_from_log(names, *columns, dt))

    @classmethod
    def from_dataframe(
        cls,
        frame: Any,
        *,
        states: Sequence[Any],
        controls: Sequence[Any],
        parameters: Sequence[Any] | None = None,
        time: Any = None,
        episode: Any = None,
        dt: Any = None,
        decimal: str | None = None,
        time_format: str | None = None,
    ) -> Transitions:
        """The same as `from_csv`, for a pandas DataFrame or a dict of columns: Excel and Parquet logs come in here.

        A level of the index counts as a column. Without `time` or `dt`, an index of dates is the time.
        """
        if time is not None and dt is not None:
            raise ValueError("Give either time, the name of the time column, or dt, the step between rows.")
        names = _names(states, controls, parameters)
        columns = read_frame(frame, [*sum(names, ())], time, episode, dt is None, decimal, time_format)
        return _complete(_from_log(names, *columns, dt))

    @property
    def inputs(self) -> np.ndarray:
        """The controls, then the parameters, (n, m + k)."""
        return np.hstack([self.controls, self.parameters])

    def with_inputs(self, inputs: np.ndarray) -> Transitions:
        width = self.controls.shape[1]
        return replace(self, controls=inputs[:, :width], parameters=inputs[:, width:])

    @property
    def linked(self) -> np.ndarray:
        """Which steps (n,) begin where the one before ended."""
        return np.append(False, (self.states[1:] == self.next_states[:-1]).all(1))

    @property
    def starts(self) -> np.ndarray:
        """Which steps (n,) begin a run. A log's run goes on across a few lost rows."""
        if not self._logged:
            return ~self.linked
        lost = np.diff(self.times) / self.dt[:-1] - 1
        is_another = False if self._runs is None else np.diff(self._runs) != 0
        return np.append(True, (lost < -1e-3) | (lost > _MOST_LOST) | is_another)

    @property
    def gaps(self) -> np.ndarray:
        """The time (n,) that lost rows leave between each step and the next of its run."""
        gaps = np.diff(self.times) - self.dt[:-1]
        return np.append(np.where(self._logged & ~self.starts[1:] & (gaps > 1e-3 * self.dt[:-1]), gaps, 0.0), 0.0)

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


def _from_rows(
    t: np.ndarray, x: np.ndarray, u: np.ndarray, p: np.ndarray, run: np.ndarray, *, drop_gaps: bool
) -> Transitions:
    start, end, dropped = consecutive_rows(t, np.hstack([x, u, p]), run, drop_gaps)
    steps = t[start], x[start], u[start], x[end], t[end] - t[start]
    return Transitions(*steps, dropped=dropped, _logged=True, parameters=p[start], _runs=run[start])


def _from_log(names: list[tuple[Any, ...]], values: np.ndarray, t: np.ndarray, run: np.ndarray, dt: Any) -> Transitions:
    """`values` holds the columns that `names` lists. With a `dt`, `t` counts rows."""
    x, u, p = np.split(values, np.cumsum([len(each) for each in names[:2]]), axis=1)
    data = _from_rows(t if dt is None else t * read_step(dt), x, u, p, run, drop_gaps=True)
    states, controls, parameters = (tuple(map(str, each)) for each in names)
    return replace(data, state_names=states, control_names=controls, parameter_names=parameters)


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

"""The one way to read time: numbers stand as they are, and dates and durations become seconds."""

from __future__ import annotations

import contextlib
import datetime
import re
import warnings
from typing import Any

import numpy as np
from torch import Tensor

from sdpi_rl.checks import positive_number
from sdpi_rl.dynamics.coverage import as_array
from sdpi_rl.dynamics.csv_cells import Column, decimal_mark, is_missing, read_number, read_numbers

_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d*)?)")
_DATE = re.compile(r"\d:\d|\d\D+\d+\D+\d|\d{8}T\d|[A-Za-z]{3}.*\d{4}")
_DURATION = re.compile(r"-?\d+ days?\b.*|P\d*D?T[\d.,HMS]+|([\d.,]+ ?(d|h|min|s|sec|ms|us|ns) ?)+")
_DAY_NUMBERS = (32_874, 55_000)  # the years 1990 to 2050, as a spreadsheet counts days
_SAMPLING_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)  # usual in seconds, and never chosen in days


def read_step(dt: Any) -> float:
    """A step that is a number or a duration."""
    is_duration = isinstance(dt, datetime.timedelta | np.timedelta64)
    return positive_number("dt", float(read_steps("dt", [dt])[0]) if is_duration else dt)


def read_steps(name: str, values: Any) -> np.ndarray:
    """Numbers or durations (n,), as floats."""
    import pandas as pd

    series = _series(name, values)
    if series.dtype.kind == "m":
        return (series / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan)
    if series.dtype.kind not in "iufb":
        raise ValueError(f"{name} must hold numbers or durations, got {series.iloc[0]!r}.")
    return series.to_numpy(float, na_value=np.nan)


def read_times(name: str, values: Any, run: np.ndarray | None = None, time_format: str | None = None) -> np.ndarray:
    """Numbers, durations, dates or their spellings (n,), as floats. Dates count from the start of their `run`."""
    series = _series(name, values)
    run = np.zeros(len(series), dtype=int) if run is None else run
    if series.dtype.kind == "M":
        return read_steps(name, series - series.groupby(run).transform("min"))
    if series.dtype.kind == "m":
        return read_steps(name, series)
    if series.dtype.kind in "iufb" and time_format is None:
        return _warn_of_day_numbers(name, read_steps(name, series))
    cells = ["" if gap else str(cell) for cell, gap in zip(series, series.isna())]
    column = Column("The times", name, cells, range(len(cells)), "row")
    return read_written_times(column, decimal_mark([column], ","), time_format, run)


def _series(name: str, values: Any) -> Any:
    """One column for pandas, which recognises dates and durations of every library."""
    import pandas as pd

    if not isinstance(values, pd.Series | pd.Index):
        values = as_array(values) if isinstance(values, Tensor) else np.asarray(values)
        if values.ndim == 0 or values.size != len(values):
            raise ValueError(f"{name} must hold one number per row, got shape {values.shape}.")
        values = values.ravel()
    return pd.Series(values).reset_index(drop=True).infer_objects()


def _warn_of_day_numbers(name: str, times: np.ndarray) -> np.ndarray:
    """A spreadsheet saves an unformatted date as days since 1900, which nothing tells from a count of seconds."""
    known = np.unique(times[np.isfinite(times)])
    in_range = len(known) > 1 and _DAY_NUMBERS[0] < known[0] and known[-1] < _DAY_NUMBERS[1]
    if in_range and not np.isclose(np.median(np.diff(known)), _SAMPLING_STEPS, rtol=1e-4).any():
        warnings.warn(
            f"The times in {name!r}, such as {known[0]:.6f}, look like a spreadsheet's dates. They are used as they "
            "stand, so if they are, rates are per day. For seconds, format the column as a date.",
            stacklevel=5,
        )
    return times


def _durations(column: Column, cells: list[str | None]) -> np.ndarray:
    import pandas as pd

    text = pd.Series(cells, dtype=object).str.replace(r"(?<=\d),(?=\d)", ".", regex=True)
    # pandas would take a bare number for nanoseconds. Python writes a duration under one day as a clock.
    spelled = text.str.fullmatch(f"{_DURATION.pattern}|\\d+:\\d+:[\\d.]+", na=False)
    with warnings.catch_warnings(action="ignore"):
        seconds = read_steps(column.name, pd.to_timedelta(text.where(spelled), errors="coerce"))
    if (wrong := np.isnan(seconds) & text.notna().to_numpy()).any():
        raise column.error(int(wrong.argmax()), "is not a duration like the others. Correct it, or leave it empty.")
    return seconds


def _readings(cells: Any, time_format: str | None) -> list[Any]:
    """The cells as dates, in each format that the first of them could be in."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    with warnings.catch_warnings(action="ignore"):
        if time_format is not None:
            return [pd.to_datetime(cells, format=time_format, utc=True, errors="coerce")]
        cells = cells.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
        first = cells.dropna().iloc[0]
        if re.match(r"\d{4}-\d\d-\d\d", first):
            dates = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
            if dates.count() == cells.count():
                return [dates]
        readings = []
        for dayfirst in [False] if re.match(r"\d{4}", first) else [False, True]:
            form = guess_datetime_format(first, dayfirst=dayfirst) or "mixed"
            dates = pd.to_datetime(cells, format=form, dayfirst=dayfirst, utc=True, errors="coerce")
            # Loggers leave the fraction off a whole second.
            other = form.replace(".%f", "") if "%f" in form else form.replace("%S", "%S.%f")
            rest = pd.to_datetime(cells.where(dates.isna()), format=other, utc=True, errors="coerce")
            readings.append(dates.dt.as_unit("ns").fillna(rest.dt.as_unit("ns")))
        return readings


def read_written_times(column: Column, mark: str, time_format: str | None, run: np.ndarray) -> np.ndarray:
    """`read_times` for text, whose decimal mark is `mark`."""
    import pandas as pd

    first = next((" ".join(cell.split()) for cell in column.cells if not is_missing(cell)), "")
    if time_format is None:
        with contextlib.suppress(ValueError):
            read_number(first, mark)
            first = ""
        if not (_DATE.search(first) or _DURATION.fullmatch(first)):
            return _warn_of_day_numbers(column.name, read_numbers(column, mark))
    cells = [None if is_missing(cell) else " ".join(cell.split()) for cell in column.cells]
    if time_format is None and (_DURATION.fullmatch(first) or any(" day" in cell for cell in column.cells)):
        return _durations(column, cells)
    if time_format is None and _CLOCK.fullmatch(first):
        clocks = (_CLOCK.fullmatch(cell or "") for cell in cells)
        seconds = [
            3600 * int(c[1] or 0) + 60 * int(c[2]) + float(c[3].replace(",", ".")) if c else np.nan for c in clocks
        ]
        if first.count(":") == 1 and not re.search("[.,]", first):
            raise column.error(0, 'may be hours or minutes. Give time_format="%H:%M" or "%M:%S".')
        readings = [pd.Series(seconds)]
    else:
        dates = _readings(pd.Series(cells, dtype=object), time_format)
        readings = [(each - each.groupby(run).transform("min")).dt.total_seconds() for each in dates]
    present = np.array([cell is not None for cell in cells])
    whole = [each for each in readings if each[present].notna().all()]
    if not whole:
        row = max(int((each.isna() & present).argmax()) for each in readings)
        raise column.error(row, 'is not a time like the others. Correct it, or give time_format="%d.%m.%Y %H:%M".')
    if len({each.diff().abs().median() for each in whole}) > 1:
        raise column.error(0, 'may be day first or month first. Give time_format="%d/%m/%Y" or "%m/%d/%Y".')
    # Both readings agree on the step, and the wrong one jumps by a month at midnight.
    best = min(whole, key=lambda each: each.max())
    return (best - best.groupby(run).transform("min")).to_numpy(dtype=float)

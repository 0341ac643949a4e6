"""Named columns of a pandas DataFrame, read by the rules for a CSV file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sdpi_rl.dynamics.csv_cells import Column, decimal_mark, read_numbers
from sdpi_rl.dynamics.csv_files import places_of, run_numbers
from sdpi_rl.dynamics.times import read_times


def _series(frame: Any, name: Any) -> Any:
    """The column, or else the level of the index, of that name."""
    import pandas as pd

    for labels in (frame.columns, frame.index.names):
        found = [k for k, label in enumerate(labels) if label == name] or places_of(list(map(str, labels)), str(name))
        if len(found) > 1:
            raise ValueError(f"The frame has {len(found)} columns called {name!r}.")
        if found and labels is frame.columns:
            return frame.iloc[:, found[0]].infer_objects()
        if found:
            return pd.Series(frame.index.get_level_values(found[0]), index=frame.index)
    raise ValueError(f"The frame has no column called {name!r}. It has {list(frame.columns[:30])}.")


def _as_text(series: Any, name: Any) -> Column:
    cells = ["" if gap else str(cell) for cell, gap in zip(series, series.isna())]
    return Column("The frame", str(name), cells, series.index, "row")


def _numbers(series: Any, name: Any, decimal: str | None) -> np.ndarray:
    if series.dtype.kind in "iufb":
        return series.to_numpy(float, na_value=np.nan)
    # A spreadsheet's column may mix numbers with text, and only the text is spelled with its decimal mark.
    is_number = np.array([isinstance(cell, int | float) for cell in series])
    text = _as_text(series[~is_number], name)
    values = np.empty(len(series))
    values[is_number] = series[is_number].to_numpy(float)
    values[~is_number] = read_numbers(text, decimal or decimal_mark([text], ","))
    return values


def read_frame(
    frame: Any, names: list[Any], time: Any, episode: Any, timed: bool, decimal: str | None, time_format: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values (n, len(names)), the times (n,) and the run numbers (n,). Unless `timed`, time counts the rows."""
    import pandas as pd

    if isinstance(frame, Mapping):  # scipy.io.loadmat gives each column as a matrix, beside entries of its own
        wanted = [str(name) for name in (*names, time, episode) if name is not None]
        keys = [key for key in frame if any(places_of([str(key)], name) for name in wanted)] or list(frame)
        frame = pd.DataFrame({key: np.ravel(frame[key]) for key in keys})
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"from_dataframe needs a pandas DataFrame or a dict of columns, got {type(frame).__name__}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}.')
    if len(set(names)) < len(names):
        raise ValueError(f"A column is named twice among the states, controls and parameters: {names}.")
    if not len(frame):
        raise ValueError("The frame has no rows.")
    values = np.column_stack([_numbers(_series(frame, name), name, decimal) for name in names])
    run = (
        np.zeros(len(frame), dtype=int) if episode is None else run_numbers(_as_text(_series(frame, episode), episode))
    )
    if not timed:
        t = pd.Series(run).groupby(run).cumcount().to_numpy(dtype=float)
    elif time is not None:
        t = read_times(str(time), _series(frame, time), run, time_format)
    elif frame.index.dtype.kind in "mM":
        t = read_times("index", frame.index, run)
    else:
        raise ValueError("Give time, the name of the time column, or dt, the step between rows, or index by date.")
    return values, np.where(run < 0, np.nan, t), run

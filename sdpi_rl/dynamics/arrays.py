"""Arrays that a user gives for transitions, checked for their shapes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from sdpi_rl.dynamics.coverage import as_array


def as_table(name: str, values: Any, rows: Sequence[int] | None = None) -> np.ndarray:
    """`values` as (n, width), where n is one of `rows`. A flat list is one column."""
    try:
        if not isinstance(values, Tensor) and np.asarray(values).dtype.kind in "mM":
            raise TypeError("it holds dates or durations")
        array = as_array(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from error
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.shape[1] or (rows is not None and len(array) not in rows):
        count = "n" if rows is None else " or ".join(map(str, rows))
        raise ValueError(f"{name} must have {count} rows of numbers, one per time, got shape {array.shape}.")
    return array


def shaped_like(x: np.ndarray, name: str, values: Any) -> np.ndarray:
    if (array := as_table(name, values, [len(x)])).shape != x.shape:
        raise ValueError(f"{name} must have the shape of states, {x.shape}, got {array.shape}.")
    return array


def as_column(read: Callable[[str, Any], np.ndarray], name: str, values: Any, count: int) -> np.ndarray:
    """`count` times or steps, from as many or from one."""
    column = np.repeat(read(name, [values]), count) if np.ndim(values) == 0 else read(name, values)
    return as_table(name, column, [count])[:, 0]


def as_parameters(values: Any, count: int, spare: int = 0) -> np.ndarray:
    """(count, k), from one row for all, or a row for each but perhaps the last `spare`."""
    if values is None:
        return np.empty((count, 0))
    table = as_table("parameters", values, sorted({1, count - spare, count}))
    return np.pad(table, ((0, count - len(table)), (0, 0)), "edge")

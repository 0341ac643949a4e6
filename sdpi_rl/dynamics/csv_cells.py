"""Numbers and times as people and spreadsheets spell them."""

from __future__ import annotations

import contextlib
import re
import unicodedata
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

_MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "missing", "<na>", "?", ".", "-", "--"]
) | {"\u2013", "\u2014", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"}
_SPELLINGS = str.maketrans({"\u2212": "-", "\u2013": "-", "'": None, "\u2019": None, "\u200b": None})
_SPACED_THOUSANDS = re.compile(r"(?<=\d) (?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[-+\u2212]?[\d.,]+([eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand or so, or about one
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{2,3}})*[{other}]\d{{3}}([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d*)?)")


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the usual ways to say so."""
    return cell.strip().casefold() in _MISSING


@dataclass(frozen=True)
class Column:
    """The cells under one name, and the line of the file that each is on."""

    path: str
    name: str
    cells: list[str]
    lines: list[int]

    def error(self, row: int, complaint: str) -> ValueError:
        """An error that points at one cell."""
        place = f"{self.path}, line {self.lines[row]}, column {self.name!r}"
        return ValueError(f"{place}: {self.cells[row][:60]!r} {complaint}")


def decimal_mark(columns: list[Column], separator: str) -> str:
    """The file's decimal mark, from the first number that can be read in only one way."""
    doubtful: dict[str, tuple[Column, int]] = {}
    for column in columns:
        for row, cell in enumerate(column.cells):
            if ("," in cell or "." in cell) and _NUMBER.fullmatch(cell := cell.strip()):
                last = max(",.", key=cell.rfind)
                if cell.count(last) == 1 and cell != last and not _EITHER.fullmatch(cell):
                    return last
                doubtful.setdefault(last, (column, row))
    if found := doubtful.get(",") or (separator == ";" and doubtful.get(".")):
        raise found[0].error(found[1], 'can be read in two ways. Give decimal="." or decimal=",".')
    return "."


def _number(cell: str, mark: str) -> float:
    if is_missing(cell):
        return np.nan
    text = _SPACED_THOUSANDS.sub("", unicodedata.normalize("NFKC", cell).translate(_SPELLINGS).strip())
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(text):
        text = text.replace(other, "")
    if other in text or "\u00b2" in cell or "\u00b3" in cell:
        raise ValueError(cell)
    return float({"true": "1", "false": "0"}.get(text.casefold(), text.replace(mark, ".")))


def read_numbers(column: Column, mark: str) -> np.ndarray:
    """The cells as floats, NaN where missing. `mark` is the decimal mark."""
    swap = str.maketrans(",.", ".,")
    values = np.empty(len(column.cells))
    for row, cell in enumerate(column.cells):
        try:
            values[row] = float(cell if mark == "." else cell.translate(swap))
        except ValueError:
            try:
                values[row] = _number(cell, mark)
            except ValueError:
                raise column.error(
                    row, f"is not a number with the decimal mark {mark!r}. Correct it, or leave the cell empty."
                ) from None
    return values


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


def _warn_of_serial_dates(column: Column, times: np.ndarray) -> np.ndarray:
    """A spreadsheet saves an unformatted date as days since 1900, which nothing tells from a count of seconds."""
    known = times[np.isfinite(times)]
    if len(known) > 1 and 36_500 < known.min() < known.max() < 55_000 and np.median(np.abs(np.diff(known))) < 9e-4:
        warnings.warn(
            f"{column.path}: the times in {column.name!r}, such as {known[0]:.6f}, look like a spreadsheet's dates. "
            "They are used as they stand, so rates are per day. For seconds, save the column formatted as a date.",
            stacklevel=5,
        )
    return times


def read_times(column: Column, mark: str, time_format: str | None, run: np.ndarray) -> np.ndarray:
    """Numbers as they stand. Dates and times of day become seconds since the start of their run."""
    import pandas as pd

    first = next((cell.strip() for cell in column.cells if not is_missing(cell)), "")
    if time_format is None:
        with contextlib.suppress(ValueError):
            _number(first, mark)
            first = ""
        if not re.search(r"\d:\d|\d\D+\d+\D+\d|\d{8}T\d|[A-Za-z]{3}.*\d{4}", first):
            return _warn_of_serial_dates(column, read_numbers(column, mark))
    cells = [None if is_missing(cell) else cell.strip() for cell in column.cells]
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

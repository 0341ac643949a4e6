"""Numbers as people and spreadsheets spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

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


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the usual ways to say so."""
    return cell.strip().casefold() in _MISSING


@dataclass(frozen=True)
class Column:
    """The cells under one name, and the line of the file, or the row of the table, that each is on."""

    path: str
    name: str
    cells: list[str]
    lines: Sequence[object]
    unit: str = "line"

    def error(self, row: int, complaint: str) -> ValueError:
        """An error that points at one cell."""
        place = f"{self.path}, {self.unit} {self.lines[row]}, column {self.name!r}"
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


def read_number(cell: str, mark: str) -> float:
    """One cell, NaN if it is missing. Raises ValueError for other text."""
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
                values[row] = read_number(cell, mark)
            except ValueError:
                raise column.error(
                    row, f"is not a number with the decimal mark {mark!r}. Correct it, or leave the cell empty."
                ) from None
    return values

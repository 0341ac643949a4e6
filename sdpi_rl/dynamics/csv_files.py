"""Named columns of a delimited text file, whatever its encoding, separator and preamble."""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from sdpi_rl import limits
from sdpi_rl.dynamics.csv_cells import Column, decimal_mark, is_missing, read_numbers
from sdpi_rl.dynamics.times import read_written_times
from sdpi_rl.text_files import binary_format, declared_encoding, decode

_SEPARATORS = ",;\t| "
_PREAMBLE = 200  # lines searched for the header
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1257 cp932 gbk cp949 cp950 mac-roman cp850 cp437 cp866 latin-1"
_DIGIT = re.compile(r"\d")


def _key(name: str) -> str:
    """A column's name without case, spaces and underscores."""
    return re.sub(r"[\s_\u200b]+", "", unicodedata.normalize("NFKC", name).casefold()).strip("#'\"")


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    lines = (line.strip() + "\n" for line in lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def places_of(cells: list[str], name: str) -> list[int]:
    """Where `name` stands in a header. An exact match comes first, so that t and T can be two columns."""
    exact = [k for k, cell in enumerate(cells) if cell.strip() == name]
    return exact or [k for k, cell in enumerate(cells) if _key(cell) == _key(name)]


def _best_header(text: str, names: list[str]) -> tuple[list[str], int, str, list[str]]:
    """The names it lacks, line index, separator and cells of the line that holds the most of `names`."""
    best: tuple[list[str], int, str, list[str]] = names, 0, ",", []
    for index, line in enumerate(text[: 1 << 22].split("\n", _PREAMBLE)[:_PREAMBLE]):
        for separator in _SEPARATORS:
            try:
                cells = next(_split([line.lstrip("# ")], separator), [])
            except csv.Error:
                continue
            lacking = [name for name in names if not places_of(cells, name)]
            if len(lacking) < len(best[0]) or not best[3]:
                best = lacking, index, separator, cells
            if not lacking:
                return best
    return best


def _open(path: str, names: list[str], encoding: str | None) -> tuple[str, int, str, list[str]]:
    """The text, and its header's line index, separator and cells.

    A legacy code page is known by the names: the right one spells them in the header.
    """
    remedy = "Read the rows that you need with pandas, and give them to Transitions.from_dataframe."
    limits.require_at_most(f"The size of {path} in bytes", Path(path).stat().st_size, limits.MAX_LOG_BYTES, remedy)
    raw = Path(path).read_bytes()
    if binary := binary_format(raw, path):
        raise ValueError(
            f"{path} is {binary[0]}, not text. Read it with {binary[1]}, and give the columns to "
            "Transitions.from_dataframe."
        )
    known = encoding or declared_encoding(raw)
    failures: list[tuple[list[str], list[str]] | ValueError] = []
    # UTF-8 with a stray byte comes first. The byte matters only in a wanted cell, which then is no number.
    for page in [known] if known else ["utf-8", *_CODE_PAGES.split()]:
        try:
            text = decode(raw, page, path, "backslashreplace" if page == "utf-8" and not encoding else "strict")
        except ValueError as error:
            failures.append(error)
            continue
        lacking, index, separator, cells = _best_header(text, names)
        if not lacking:
            return text, index, separator, cells
        failures.append((lacking, cells))
    failure = next((each for each in failures if isinstance(each, tuple)), failures[0])
    if isinstance(failure, ValueError):
        raise failure
    lacking, cells = failure
    found = f"The nearest to a header is {[cell[:40] for cell in cells[:30]]}." if cells else "It is empty."
    advice = "" if known else ' The file is not UTF-8: name its code page, as in encoding="cp1251".'
    raise ValueError(f"{path} has no column called {', '.join(map(repr, lacking))}. {found}{advice}")


def _cells(path: str, names: list[str], numeric: int, encoding: str | None) -> tuple[list[Column], str]:
    """The named columns, of which the first `numeric` hold numbers, and the separator."""
    text, index, separator, header = _open(path, names, encoding)
    places = []
    for name in names:
        found = places_of(header, name)
        if len(found) > 1 or found[0] in places:
            raise ValueError(f"{path}: the column {name!r} is named twice, in the header or in the arguments.")
        places.append(found[0])
    stream = io.StringIO(text)
    for _ in range(index + 1):
        stream.readline()
    reader = _split(stream, separator)
    width = len(header)
    titles = [_key(header[k]) for k in places]
    lines: list[int] = []
    flat: list[str] = []
    try:
        for row in reader:
            line, size = index + 1 + reader.line_num, len(row)  # type: ignore[attr-defined]
            if size < width:
                row += [""] * (width - size)
            cells = [row[k] for k in places]
            if row[0].startswith("#") and not is_missing(row[0]) and (size != width or 0 in places[:numeric]):
                continue
            if size < width or not _DIGIT.search(cells[0]) or cells[0][0].isalpha():
                # Blank rows, units, footers and repeated headers are not samples. A row of gaps is one.
                has_number = any(_DIGIT.match(cell.lstrip("+-\u2212.,'( ")) for cell in cells[:numeric])
                has_gaps = size == width and any(cells) and all(map(is_missing, cells[:numeric]))
                has_gaps = has_gaps and (numeric == len(cells) or any(map(_DIGIT.search, cells[numeric:])))
                if not (has_number or has_gaps) or list(map(_key, cells)) == titles:
                    continue
            if (size > width and any(cell.strip() for cell in row[width:])) or (separator == " " and size < width):
                raise ValueError(
                    f"{path}, line {line} has {size} cells, but the header has {width}. "
                    "If the numbers have decimal commas, separate the cells with semicolons."
                )
            lines.append(line)
            flat += cells
    except csv.Error as error:
        raise ValueError(
            f"{path}, after line {lines[-1] if lines else index + 1}: {error}. Is a quote open?"
        ) from error
    if not lines:
        raise ValueError(f"{path} has a header on line {index + 1} but no rows of numbers below it.")
    return [Column(path, name, flat[k :: len(names)], lines) for k, name in enumerate(names)], separator


def run_numbers(column: Column) -> np.ndarray:
    """One number per run. A row with no label is -1, unless labels are written only where a run begins."""
    import pandas as pd

    spelled, spellings = pd.factorize(np.array(column.cells, dtype=object))
    rare = np.bincount(spelled) <= max(1, len(spelled) / 100)  # a whole run may well be called NA
    labels = [None if few and is_missing(s) else " ".join(s.split()) or None for s, few in zip(spellings, rare)]
    run = pd.factorize(np.array(labels, dtype=object))[0][spelled]
    blank = run < 0
    above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(run))))
    if blank.mean() > 0.5:
        return run[above]
    below = np.minimum.accumulate(np.where(blank, len(run) - 1, np.arange(len(run)))[::-1])[::-1]
    return np.where(run[above] == run[below], run[above], -1)


def read_columns(
    path: str | os.PathLike[str],
    names: list[str],
    time: str | None,
    episode: str | None,
    encoding: str | None,
    decimal: str | None,
    time_format: str | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values (n, len(names)), the times (n,) and the run numbers (n,). Missing cells are NaN.

    With no `time` column, the time counts the rows of each run.
    """
    import pandas as pd

    wanted = [*names, *(name for name in (time, episode) if name is not None)]
    if not all(isinstance(name, str) and _key(name) for name in wanted):
        raise ValueError(f"Columns are chosen by their names in the header, got {wanted!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}.')
    columns, separator = _cells(os.fspath(path), wanted, len(names), encoding)
    mark = decimal or decimal_mark(columns[: len(names) + (time is not None)], separator)
    values = np.column_stack([read_numbers(column, mark) for column in columns[: len(names)]])
    run = np.zeros(len(values), dtype=int) if episode is None else run_numbers(columns[-1])
    if time is None:
        t = pd.Series(run).groupby(run).cumcount().to_numpy(dtype=float)
    else:
        t = read_written_times(columns[len(names)], mark, time_format, run)
    return values, np.where(run < 0, np.nan, t), run

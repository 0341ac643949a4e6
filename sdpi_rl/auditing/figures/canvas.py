"""What the figures share: panels, colours, and the finished picture."""

from __future__ import annotations

import base64
import io
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

from matplotlib.figure import Figure

WIDTH = 11  # inches, which fill the page
_COLUMNS = 4
# No red and no green, which mark constraints and targets. The first is the audited policy's.
_PALETTE = ("#0072b2", "#e69f00", "#9467bd", "#56b4e9", "#8c564b", "#e377c2", "#bcbd22", "#17becf")
_RESERVED = {"optimal": "#000000", "zero": "#999999"}


class Picture(NamedTuple):
    """A figure, as a PNG in base64."""

    title: str
    caption: str
    png: str


def colours_of(names: Iterable[str]) -> dict[str, str]:
    """The one colour that each policy has throughout the page."""
    palette = itertools.cycle(_PALETTE)
    return {name: _RESERVED.get(name) or next(palette) for name in names}


def panels(count: int, height: float = 2.9, columns: int = _COLUMNS) -> tuple[Figure, list[Any]]:
    """A figure with `count` panels, in rows that are as full as they can be."""
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = Figure(figsize=(min(WIDTH, 4.4 * columns), height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def picture(title: str, caption: str, figure: Figure) -> Picture:
    """The figure, rendered."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return Picture(title, caption, base64.b64encode(image.getvalue()).decode())

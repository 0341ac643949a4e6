"""Lists of positions as C expressions: a formula where they follow one, and a table where they do not."""

from __future__ import annotations

import numpy as np

from sdpi_rl.graphs.c.unit import Unit


def position(unit: Unit, positions: np.ndarray, i: str) -> str:
    """An expression for `positions[i]`."""
    positions = positions.astype(np.int64)
    first = int(positions[0])
    if len(positions) == 1:
        return str(first)
    if i.isdigit():
        return str(positions[int(i)])
    stride = int(positions[1]) - first
    is_regular = positions == first + stride * np.arange(len(positions))
    if is_regular.all():
        return _affine(str(first), stride, i)
    # Rows of one length and one stride, as in a slice, a transpose or a broadcast.
    length = int(is_regular.argmin())
    if len(positions) % length == 0 and (np.diff(positions.reshape(-1, length)) == stride).all():
        return _affine(position(unit, positions[::length], f"({i} / {length})"), stride, f"({i} % {length})")
    return f"{unit.table(positions)}[{i}]"


def _affine(start: str, stride: int, i: str) -> str:
    if stride == 0:
        return start
    scaled = i if stride == 1 else f"{stride} * {i}"
    return scaled if start == "0" else f"{start} + {scaled}"

"""A recorded function of a chain, rewritten exactly as a sum of terms that each read a few neighbouring sites.

A formula refers to sites by their offset, and equal formulas get one number. So two sites have the same number only
if they compute the same thing. No sample is taken, and no constant is rounded.
"""

from __future__ import annotations

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sdpi_rl.graphs.program import ELEMENTWISE, Program

WIDEST = 3
"""The most sites that one term may read."""


class NotLocal(ValueError):
    """A function is no sum of terms that are narrow enough. The message says what it does instead."""


class Place(NamedTuple):
    """A term reads `span` sites from `first` on, and the control at the offset `control`, if that is not -1."""

    first: int
    span: int
    control: int = -1


class Formula(NamedTuple):
    """An input, a constant, a "linear" combination with the weights `data`, or an elementwise primitive."""

    operation: str
    data: Any
    operands: tuple[tuple[int, int], ...] = ()  # the number of each one's formula, and the offset of its first site


Sum = dict[Place, int]
"""One number of a program: the sum of these formulas at these places."""
NOWHERE = Place(0, 0)
"""The place of what depends on time alone."""


class Terms:
    """The formulas of one chain, and a back end for programs whose vectors are lists of `Sum`s."""

    def __init__(self, sites: int, closed: bool) -> None:
        self.sites = sites
        self.closed = closed
        self.formulas: list[Formula] = []
        self._numbers: dict[Formula, int] = {}

    def read(self, program: Program, takes: str) -> list[Sum]:
        """The result of a program whose arguments are the letters of "txu" that it `takes`."""
        inputs = {
            "t": [{NOWHERE: self._number("t", None)}],
            "x": [{Place(site, 1): self._number("x", None)} for site in range(self.sites)],
            "u": [{Place(site, 1, 0): self._number("u", None)} for site in range(self.sites)],
        }
        back_end: dict[str, Callable[..., list[Sum]]] = {
            **{name: functools.partial(self._elementwise, name) for name in ELEMENTWISE},
            "constant": lambda values: [{NOWHERE: self._number("constant", value)} for value in values.tolist()],
            "gather": _gather,
            "sum": self._sums,
            "norm": lambda x, width: self._elementwise("sqrt", self._sums(self._elementwise("square", x), width)),
            "matmul": self._matmul,
            "take": _refuse_tables,
        }
        return program.run(back_end, [inputs[letter] for letter in takes])

    def offset(self, site: int, origin: int) -> int:
        """How far `site` is past `origin`: on a ring, the short way round."""
        half = self.sites // 2
        return (site - origin + half) % self.sites - half if self.closed else site - origin

    def _number(self, operation: str, data: Any, operands: Iterable[tuple[int, int]] = ()) -> int:
        formula = Formula(operation, data, tuple(operands))
        if (number := self._numbers.setdefault(formula, len(self.formulas))) == len(self.formulas):
            self.formulas.append(formula)
        return number

    def _constant(self, value: Sum) -> float | None:
        formula = self.formulas[value[NOWHERE]] if value.keys() == {NOWHERE} else None
        return formula.data if formula is not None and formula.operation == "constant" else None

    def _linear(self, weights: Iterable[float], values: Iterable[Sum]) -> Sum:
        """Terms at different places stay apart."""
        gathered: dict[Place, list[tuple[float, int]]] = defaultdict(list)
        for weight, value in zip(weights, values):
            for place, number in value.items():
                gathered[place].append((weight, number))
        return {place: self._combined(parts) for place, parts in gathered.items()}

    def _combined(self, parts: list[tuple[float, int]]) -> int:
        if len(parts) == 1 and parts[0][0] == 1:
            return parts[0][1]
        if len(parts) > WIDEST and all(weight == 1 for weight, _ in parts):
            # Every site may add the same constant. Counting is exact, and keeps the formula's size apart from d.
            parts = [(float(count), number) for number, count in Counter(number for _, number in parts).items()]
        weights, numbers = zip(*parts)
        return self._number("linear", weights, ((number, 0) for number in numbers))

    def _joined(self, name: str, values: Sequence[Sum]) -> Sum:
        """A primitive of whole sums, as one term that reads all of their sites."""
        places = [place for value in values for place in value if place.span]
        origin = places[0].first if places else 0
        offsets = {place: self.offset(place.first, origin) for place in places}
        first = min(offsets.values(), default=0)
        span = max((offset + place.span for place, offset in offsets.items()), default=0) - first
        controls = {offset + place.control - first for place, offset in offsets.items() if place.control >= 0}
        if span > WIDEST:
            raise NotLocal(f"has a term that joins {span} sites, and the most is {WIDEST}")
        if len(controls) > 1:
            raise NotLocal("has a term that joins the controls of two sites")
        operands = []
        for value in values:
            parts = sorted((number, offsets.get(place, first) - first) for place, number in value.items())
            operands.append(parts[0] if len(parts) == 1 else (self._number("linear", (1.0,) * len(parts), parts), 0))
        return {Place((origin + first) % self.sites, span, *controls): self._number(name, None, operands)}

    def _apply(self, name: str, *values: Sum) -> Sum:
        if name in ("add", "sub", "neg"):
            return self._linear({"add": (1.0, 1.0), "sub": (1.0, -1.0), "neg": (-1.0,)}[name], values)
        if name == "mul" and values[1].keys() != {NOWHERE}:
            values = values[::-1]
        if name not in ("mul", "div") or values[1].keys() != {NOWHERE}:
            return self._joined(name, values)
        if name == "mul" and (weight := self._constant(values[1])) is not None:
            return self._linear([weight], values[:1])
        factor = values[1][NOWHERE], 0
        return {place: self._number(name, None, [(number, 0), factor]) for place, number in values[0].items()}

    def _elementwise(self, name: str, *vectors: list[Sum]) -> list[Sum]:
        size = max(map(len, vectors))
        return [self._apply(name, *values) for values in zip(*(z if len(z) == size else z * size for z in vectors))]

    def _sums(self, x: list[Sum], width: int) -> list[Sum]:
        return [self._linear([1.0] * width, x[start : start + width]) for start in range(0, len(x), width)]

    def _matmul(self, a: list[Sum], b: list[Sum], sizes: tuple[int, int, int]) -> list[Sum]:
        _, inner, width = sizes
        rows, columns = [a[i : i + inner] for i in range(0, len(a), inner)], [b[j::width] for j in range(width)]
        weights = [[w for w in map(self._constant, column) if w is not None] for column in columns]
        if all(len(column) == inner for column in weights):
            return [self._linear(column, row) for row in rows for column in weights]
        return [self._sums(self._elementwise("mul", row, column), inner)[0] for row in rows for column in columns]


def _gather(*arguments: Any) -> list[Sum]:
    joined = [value for vector in arguments[:-1] for value in vector]
    index = np.asarray(arguments[-1])
    return [joined[i] for i in index.tolist()]


def _refuse_tables(*arguments: Any) -> list[Sum]:
    raise NotLocal("indexes at positions that depend on the state")

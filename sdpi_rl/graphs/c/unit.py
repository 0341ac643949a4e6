"""What the functions of one C file share: the type of their numbers, their tables and their helpers."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from sdpi_rl.graphs.arrays import rounded

_PER_LINE = 4
_PER_PIECE = 2**16
_HELPERS = {
    "max": "({real} a, {real} b) {{ return a > b ? a : b; }}",
    "min": "({real} a, {real} b) {{ return a < b ? a : b; }}",
    "square": "({real} a) {{ return a * a; }}",
    "sign": "({real} a) {{ return ({real})((a > 0) - (a < 0)); }}",
    "remainder": "({real} a, {real} b) {{ a = fmod{f}(a, b); return a != 0 && (a < 0) != (b < 0) ? a + b : a; }}",
}


class Unit:
    """A C file being written. Every name at file scope is static, and starts with `prefix`."""

    operators: ClassVar[dict[str, str]] = {
        "neg": "(- {})",
        "add": "({} + {})",
        "sub": "({} - {})",
        "mul": "({} * {})",
        "div": "({} / {})",
        "lt": "({real})({} < {})",
        "le": "({real})({} <= {})",
        "where": "({} != 0 ? {} : {})",
        "float32": "{}",
    }
    prelude = ""

    def __init__(self, prefix: str, precision: str = "float64") -> None:
        self.prefix = prefix
        self.precision = precision
        self.real = "float" if precision == "float32" else "double"
        self.variable = self.real  # the type of what is computed
        self.suffix = "f" if precision == "float32" else ""
        self._helpers: dict[str, str] = {}  # definitions, by name
        self._tables: dict[str, np.ndarray] = {}  # by name
        self._table_names: dict[tuple[str, bytes], str] = {}  # by contents

    @property
    def size(self) -> int:
        """How many numbers its tables hold."""
        return sum(values.size for values in self._tables.values())

    def source(self, functions: str) -> str:
        """The text of `functions`, after all that it uses."""
        return "".join(self.pieces(functions))

    def pieces(self, functions: str) -> Iterator[str]:
        """`source`, a little at a time: a large agent's tables may not fit in memory as text."""
        used = set(re.findall(r"\w+", functions))
        yield f"#include <math.h>\n{self.prelude}\n"
        yield from (definition for name, definition in self._helpers.items() if name in used)
        for name, values in self._tables.items():
            if name in used:
                yield from self._definition(name, values)
        yield functions

    def number(self, value: float) -> str:
        """A literal."""
        return self._spelled(f"{rounded(np.array([value], dtype=np.float64), self.precision)[0]!s}{self.suffix}")

    def table(self, values: np.ndarray) -> str:
        """The name of a `const` array of `values`, row by row: numbers, or positions if they are integers."""
        values = self._flat(values)
        name = self._table_names.setdefault(_contents(values), f"{self.prefix}_table{len(self._tables)}")
        self._tables.setdefault(name, values)
        return name

    def has_table(self, values: np.ndarray) -> bool:
        """Whether `table` would add nothing to the file."""
        return _contents(self._flat(values)) in self._table_names

    def value(self, formula: str) -> str:
        """`formula`, in the form in which a variable takes it."""
        return formula

    def call(self, name: str, *arguments: str) -> str:
        """The formula that calls one of libm's functions, or a helper."""
        function = name + self.suffix
        if name in _HELPERS:
            function = f"{self.prefix}_{name}_of"
            definition = _HELPERS[name].format(real=self.real, f=self.suffix)
            self._helpers[function] = f"static inline {self.real} {function}{definition}\n"
        return f"{function}({', '.join(arguments)})"

    def taken(self, entry: Callable[[str], str], index: str) -> str:
        """The formula of a table's `entry` at a computed `index`."""
        return entry(f"(long){index}")

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return np.ravel(values if values.dtype.kind == "i" else rounded(values, self.precision))

    def _definition(self, name: str, values: np.ndarray) -> Iterator[str]:
        if values.dtype.kind == "i":
            kind = "unsigned short" if values.max() < 2**16 else "long"
            entry = " %d,"
        else:
            kind = self.real
            entry = " %#.9gf," if self.real == "float" else " %#.17g,"  # the digits that give the same number back
        yield f"static const {kind} {name}[{len(values)}] = {{\n"
        for start in range(0, len(values), _PER_PIECE):
            piece = tuple(values[start : start + _PER_PIECE].tolist())
            lines, rest = divmod(len(piece), _PER_LINE)
            yield self._spelled((f" {entry * _PER_LINE}\n" * lines + f" {entry * rest}") % piece)
        yield "};\n"

    def _spelled(self, text: str) -> str:
        """With C's names for the numbers that are not finite."""
        text = text.replace(f"inf{self.suffix}", f"({self.real})INFINITY")
        return text.replace(f"nan{self.suffix}", f"({self.real})NAN")


def _contents(values: np.ndarray) -> tuple[str, bytes]:
    return values.dtype.str, hashlib.sha256(values.data).digest()

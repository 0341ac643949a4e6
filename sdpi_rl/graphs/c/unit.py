"""What the functions of one C file share: the type of their numbers, their tables and their helpers."""

from __future__ import annotations

import hashlib
import math
import re

import numpy as np

from sdpi_rl.graphs.arrays import rounded

_PER_LINE = 8
_HELPERS = {
    "max": "({real} a, {real} b) {{ return a > b ? a : b; }}",
    "min": "({real} a, {real} b) {{ return a < b ? a : b; }}",
    "square": "({real} a) {{ return a * a; }}",
    "sign": "({real} a) {{ return ({real})((a > 0) - (a < 0)); }}",
    "remainder": "({real} a, {real} b) {{ a = fmod{f}(a, b); return a != 0 && (a < 0) != (b < 0) ? a + b : a; }}",
}


class Unit:
    """A C file being written. Every name at file scope is static, and starts with `prefix`."""

    def __init__(self, prefix: str, precision: str = "float64") -> None:
        self.prefix = prefix
        self.precision = precision
        self.real = "float" if precision == "float32" else "double"
        self.suffix = "f" if precision == "float32" else ""
        self._helpers: dict[str, str] = {}  # definitions, by name
        self._tables: dict[str, np.ndarray] = {}  # by name
        self._table_names: dict[tuple[str, bytes], str] = {}  # by contents

    def source(self, functions: str) -> str:
        """The text of `functions`, after all that it uses."""
        used = set(re.findall(r"\w+", functions))
        helpers = [definition for name, definition in self._helpers.items() if name in used]
        tables = [self._definition(name, values) for name, values in self._tables.items() if name in used]
        return "\n".join(["#include <math.h>\n", *helpers, *tables, functions])

    def number(self, value: float) -> str:
        """A literal."""
        return self._literals(rounded(np.array([value], dtype=np.float64), self.precision))[0]

    def table(self, values: np.ndarray) -> str:
        """The name of a `const` array of `values`: numbers, or positions if they are integers."""
        values = np.ascontiguousarray(values if values.dtype.kind == "i" else rounded(values, self.precision))
        contents = (values.dtype.str, hashlib.sha256(values.data).digest())
        name = self._table_names.setdefault(contents, f"{self.prefix}_table{len(self._tables)}")
        self._tables[name] = values
        return name

    def function(self, name: str) -> str:
        """What to call for one of libm's functions, or for a helper."""
        if name not in _HELPERS:
            return name + self.suffix
        helper = f"{self.prefix}_{name}_of"
        self._helpers[helper] = (
            f"static inline {self.real} {helper}{_HELPERS[name].format(real=self.real, f=self.suffix)}"
        )
        return helper

    def _definition(self, name: str, values: np.ndarray) -> str:
        if values.dtype.kind == "i":
            kind = "unsigned short" if values.max() < 2**16 else "long"
            words = list(map(str, values.tolist()))
        else:
            kind = self.real
            words = self._literals(values)
        body = ",\n  ".join(", ".join(words[i : i + _PER_LINE]) for i in range(0, len(words), _PER_LINE))
        return f"static const {kind} {name}[{len(words)}] = {{\n  {body}}};"

    def _literals(self, values: np.ndarray) -> list[str]:
        digits = map(repr, values.tolist()) if self.real == "double" else map(str, values)
        words = [word + self.suffix for word in digits]
        for i in np.flatnonzero(~np.isfinite(values)):
            name = {math.inf: "INFINITY", -math.inf: "-INFINITY"}.get(float(values[i]), "NAN")
            words[i] = f"({self.real}){name}"
        return words

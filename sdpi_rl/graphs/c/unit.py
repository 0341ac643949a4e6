"""What the functions of one C file share: the type of their numbers, their tables and their helpers."""

from __future__ import annotations

import hashlib
import math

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
        self._definitions: list[str] = []
        self._names: dict[object, str] = {}

    @property
    def preamble(self) -> str:
        """All that has to come before the functions."""
        return "#include <math.h>\n\n" + "".join(self._definitions)

    def number(self, value: float) -> str:
        """A literal."""
        return self._literals(rounded(np.array([value], dtype=np.float64), self.precision))[0]

    def table(self, values: np.ndarray) -> str:
        """The name of a `const` array of `values`: numbers, or positions if they are integers."""
        if values.dtype.kind == "i":
            kind = "unsigned short" if values.max() < 2**16 else "long"
        else:
            kind = self.real
            values = rounded(values, self.precision)
        key = (kind, hashlib.sha256(values.tobytes()).digest())
        if key not in self._names:
            name = self._names[key] = f"{self.prefix}_table{len(self._names)}"
            words = self._literals(values) if kind == self.real else list(map(str, values.tolist()))
            lines = (", ".join(words[i : i + _PER_LINE]) for i in range(0, len(words), _PER_LINE))
            body = ",\n  ".join(lines)
            self._definitions.append(f"static const {kind} {name}[{len(words)}] = {{\n  {body}}};\n")
        return self._names[key]

    def function(self, name: str) -> str:
        """What to call for one of libm's functions, or for a helper, which is then defined."""
        if name not in _HELPERS:
            return name + self.suffix
        if name not in self._names:
            self._names[name] = f"{self.prefix}_{name}_of"
            rest = _HELPERS[name].format(real=self.real, f=self.suffix)
            self._definitions.append(f"static inline {self.real} {self._names[name]}{rest}\n")
        return self._names[name]

    def _literals(self, values: np.ndarray) -> list[str]:
        digits = map(repr, values.tolist()) if self.real == "double" else map(str, values)
        words = [word + self.suffix for word in digits]
        for i in np.flatnonzero(~np.isfinite(values)):
            name = {math.inf: "INFINITY", -math.inf: "-INFINITY"}.get(float(values[i]), "NAN")
            words[i] = f"({self.real}){name}"
        return words

"""Programs as machine code that works on several rows at once, in the vector types of GCC and Clang."""

from __future__ import annotations

import ctypes
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from sdpi_rl.graphs.c.compiler import Batched, Rows, build
from sdpi_rl.graphs.c.function import Function
from sdpi_rl.graphs.c.unit import Unit
from sdpi_rl.graphs.program import Program

_MOST_LANES = 8
_PLAIN = ("-std=gnu11", "-O1", "-w")
_FLAGS = (
    (*_PLAIN, "-march=native", "-DLIBMVEC", "-Wl,-z,defs", "-lmvec"),  # glibc's functions of vectors
    (*_PLAIN, "-march=native"),
    _PLAIN,
)
_IN_LIBMVEC = ("exp", "log", "sin", "cos", "tanh", "atan", "asinh", "erf", "pow")

# A number and a vector may be mixed in a formula. `wide` makes a vector of either.
_PRELUDE = f"""
#ifdef __AVX512F__
#define LANES {_MOST_LANES}
#else
#define LANES 4
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef long long mask __attribute__((vector_size(8 * LANES)));
#define EACH for (int l = 0; l < LANES; l++)
#define INLINE static inline __attribute__((always_inline)) lanes
#define wide(x) ((x) - (lanes){{0}})
#define lane(x) _Generic((x), double: (x), default: wide(x)[l])
#define taken(entry, index) ({{ lanes r, at = wide(index); EACH r[l] = lane(entry); r; }})
INLINE choose(mask m, lanes a, lanes b) {{ return (lanes)((m & (mask)a) | (~m & (mask)b)); }}
INLINE truth(mask m) {{ return (lanes)(m & (mask)wide(1.0)); }}
#ifdef LIBMVEC
#define VECTORISED __attribute__((simd("notinbranch"), const))
#define LOOP __attribute__((noinline, optimize("O2"))) static lanes
{" ".join(f"VECTORISED __typeof__({name}) {name};" for name in _IN_LIBMVEC)}
#else
#define LOOP static lanes
#endif
"""
_HELPERS = {
    "max": "INLINE {name}(lanes a, lanes b) {{ return choose(a > b, a, b); }}",
    "min": "INLINE {name}(lanes a, lanes b) {{ return choose(a < b, a, b); }}",
    "square": "INLINE {name}(lanes a) {{ return a * a; }}",
    "sign": "INLINE {name}(lanes a) {{ return truth(a > 0) - truth(a < 0); }}",
    "fabs": "INLINE {name}(lanes a) {{ return (lanes)((mask)a & ~(mask)wide(-0.0)); }}",
    "pow": "LOOP {name}(lanes a, lanes b) {{ EACH a[l] = pow(a[l], b[l]); return a; }}",
    "remainder": "LOOP {name}(lanes a, lanes b) {{ EACH a[l] = fmod(a[l], b[l]);"
    " return choose((a != 0) & ((a < 0) ^ (b < 0)), a + b, a); }}",
}
_OF_LIBM = "LOOP {name}(lanes a) {{ EACH a[l] = {libm}(a[l]); return a; }}"

# The last row fills any lanes that are left over.
_DRIVER = """
void rows(long count, const double **in, const double **shared, double *out, lanes *w) {{
  lanes *result = w + {work};
  for (long r = 0; r < count; r += LANES) {{
    const long last = count - 1 - r;
    {loads}
    program({arguments}, result, w);
    EACH if (l <= last) for (long i = 0; i < {size}; i++) out[(r + l) * {size} + i] = result[i][l];
  }}
}}
"""
_LOAD = "EACH for (long i = 0; i < {size}; i++) w[{start} + i][l] = in[{k}][(r + (l < last ? l : last)) * {size} + i];"


class _Lanes(Unit):
    """A file in which each number of a program is a vector, with one lane for each row."""

    operators: ClassVar[dict[str, str]] = Unit.operators | {
        "lt": "truth(wide({}) < {})",
        "le": "truth(wide({}) <= {})",
        "where": "choose(wide({}) != 0, wide({}), wide({}))",
    }
    prelude = _PRELUDE

    def __init__(self) -> None:
        super().__init__("program")
        self.variable = "lanes"

    def value(self, formula: str) -> str:
        return f"wide({formula})"

    def call(self, name: str, *arguments: str) -> str:
        helper = f"{name}_of"
        self._helpers[helper] = _HELPERS.get(name, _OF_LIBM).format(name=helper, libm=name) + "\n"
        return f"{helper}({', '.join(map(self.value, arguments))})"

    def taken(self, entry: Callable[[str], str], index: str) -> str:
        return f"taken({entry('(long)at[l]')}, {index})"


class Code:
    """`program` as machine code. Raises `OSError` where no C compiler works.

    Its first inputs have these `sizes` in each row. Then come `shared` ones, which are the same for all rows.
    """

    def __init__(self, program: Program, sizes: Sequence[int], shared: int = 0) -> None:
        unit = _Lanes()
        names = [f"in{k}" for k in range(len(sizes) + shared)]
        function = Function(unit, "program", program, names, names[len(sizes) :])
        *starts, self._work = itertools.accumulate(sizes, initial=function.work + function.size)
        loads = [_LOAD.format(k=k, size=size, start=starts[k]) for k, size in enumerate(sizes)]
        arguments = [f"w + {start}" for start in starts] + [f"shared[{k}]" for k in range(shared)]
        driver = _DRIVER.format(
            work=function.work, size=function.size, loads="\n    ".join(loads), arguments=", ".join(arguments)
        )
        self._rows = _built(unit.source(f"{function}{driver}"))
        self._sizes = list(sizes)
        self._size = function.size

    def bound(self, *shared: np.ndarray) -> Batched:
        """The function of the other inputs."""
        constants = _Pointers(shared)

        def call(*inputs: np.ndarray) -> np.ndarray:
            count = len(inputs[0])
            if [array.size for array in inputs] != [count * size for size in self._sizes]:
                raise ValueError(f"The code takes rows of {self._sizes} numbers.")
            given = _Pointers(inputs)
            out = np.empty((count, self._size))
            workspace = np.empty(_MOST_LANES * self._work)
            self._rows(count, given.table, constants.table, out.ctypes.data, workspace.ctypes.data)
            return out

        return call


class _Pointers:
    """A C array of pointers to arrays of doubles, which it keeps alive."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self.arrays = [np.ascontiguousarray(array, np.float64) for array in arrays]
        self.table = (ctypes.c_void_p * len(arrays))(*[array.ctypes.data for array in self.arrays])


@functools.lru_cache(maxsize=32)
def _built(source: str) -> Rows:
    *quicker, plainest = _FLAGS
    for flags in quicker:
        try:
            return build(source, flags, ["rows"])[0]
        except OSError:
            continue
    return build(source, plainest, ["rows"])[0]

"""One program as one C function. A vector that is read once is not stored: its formula goes into its reader's loop."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sdpi_rl.graphs.c.indices import position
from sdpi_rl.graphs.c.unit import Unit
from sdpi_rl.graphs.c.workspace import Block, place
from sdpi_rl.graphs.program import ELEMENTWISE, Program, Step

_RENAMED = {"abs": "fabs", "maximum": "max", "minimum": "min"}
_LONGEST = 100  # characters of a formula that is still put into another
_MOST_UNROLLED = 4  # entries that are copied one by one
_SPARSE = 0.25  # a constant matrix with a smaller share of entries is stored without its zeros


@dataclass(frozen=True)
class _Vector:
    """`at(i)` is the formula of entry i, which reads the blocks `reads`."""

    size: int
    at: Callable[[str], str]
    reads: tuple[Block, ...] = ()
    is_cheap: bool = True  # to read more than once
    values: np.ndarray | None = None  # of a constant


class Function:
    """`static void name(const real *input, ..., real *out, real *w)`, where w has room for `work` numbers.

    The inputs named `shared` hold plain numbers, whatever type the unit computes in.
    """

    def __init__(
        self, unit: Unit, name: str, program: Program, inputs: Sequence[str], shared: Sequence[str] = ()
    ) -> None:
        self.name = name
        self.size = program.steps[program.output].size
        self._unit = unit
        self.inputs = inputs
        self._shared = shared
        self._statements: list[str] = []
        self._blocks: list[Block] = []
        result = self._stored(self._translate(program))  # before `out` is written, which may be an input too
        self._emit(_loop(self.size, lambda i: self._assign(f"out[{i}]", result.at(i))), [result])
        self.work = max(1, place(self._blocks))

    def __str__(self) -> str:
        real = self._unit.variable
        arguments = [f"const {self._unit.real if name in self._shared else real} *{name}" for name in self.inputs]
        arguments += [f"{real} *out", f"{real} *w"]
        lines = [" ".join(f"(void){name};" for name in (*self.inputs, "w"))]
        pointers = {block.first: f"{real} *const {block.name} = w + {block.offset};" for block in self._blocks}
        for number, statement in enumerate(self._statements):
            lines += [pointers[number], statement] if number in pointers else [statement]
        body = "\n".join(lines).replace("\n", "\n  ")
        return f"static void {self.name}({', '.join(arguments)}) {{\n  {body}\n}}\n"

    def _translate(self, program: Program) -> _Vector:
        readers = collections.Counter(operand for step in program.steps.values() for operand in step.operands)
        vectors: dict[int, _Vector] = {}
        for number, step in program.steps.items():
            rule = self._elementwise if step.primitive in ELEMENTWISE else getattr(self, f"_{step.primitive}")
            vector = rule(step, *(vectors[operand] for operand in step.operands))
            if not vector.is_cheap and (readers[number] > 1 or len(vector.at("i")) > _LONGEST):
                vector = self._stored(vector)
            vectors[number] = vector
        return vectors[program.output]

    def _assign(self, place: str, formula: str) -> str:
        return f"{place} = {self._unit.value(formula)};"

    def _new_sum(self) -> str:
        return self._assign(f"{self._unit.variable} s", "0")

    def _emit(self, statement: str, operands: Sequence[_Vector]) -> None:
        for operand in operands:
            for block in operand.reads:
                block.last = len(self._statements)
        self._statements.append(statement)

    def _written(self, size: int, statement: Callable[[str], str], operands: Sequence[_Vector]) -> _Vector:
        """A new array, filled by the `statement` for its name."""
        now = len(self._statements)
        block = Block(f"v{now}", size, now, now)
        self._blocks.append(block)
        self._emit(statement(block.name), operands)
        return _Vector(size, lambda i: f"{block.name}[{i}]", (block,))

    def _stored(self, vector: _Vector) -> _Vector:
        if vector.size > 1:
            return self._written(
                vector.size, lambda v: _loop(vector.size, lambda i: self._assign(f"{v}[{i}]", vector.at(i))), [vector]
            )
        name = f"s{len(self._statements)}"
        self._emit(self._assign(f"const {self._unit.variable} {name}", vector.at("0")), [vector])
        return _Vector(1, lambda i: name)

    def _cheap(self, vector: _Vector) -> _Vector:
        return vector if vector.is_cheap else self._stored(vector)

    def _input(self, step: Step) -> _Vector:
        return _Vector(step.size, lambda i: f"{self.inputs[step.data]}[{i}]")

    def _constant(self, step: Step) -> _Vector:
        values = step.data
        is_uniform = step.size > 0 and bool((values == values[0]).all())
        table = functools.cache(lambda: self._unit.table(values))  # a product lays out its matrix itself

        def at(i: str) -> str:
            if is_uniform or i.isdigit():
                return self._unit.number(values[0 if is_uniform else int(i)])
            return f"{table()}[{i}]"

        return _Vector(step.size, at, values=values)

    def _elementwise(self, step: Step, *operands: _Vector) -> _Vector:
        spread = [operand if operand.size == step.size else self._cheap(operand) for operand in operands]

        def at(i: str) -> str:
            entries = [operand.at(i if operand.size > 1 else "0") for operand in spread]
            if step.primitive in self._unit.operators:
                return self._unit.operators[step.primitive].format(*entries, real=self._unit.real)
            return self._unit.call(_RENAMED.get(step.primitive, step.primitive), *entries)

        return _Vector(step.size, at, _reads(spread), is_cheap=False)

    def _gather(self, step: Step, *operands: _Vector) -> _Vector:
        sources = [self._cheap(operand) for operand in operands]
        if len(sources) == 1:
            return _Vector(step.size, lambda i: sources[0].at(position(self._unit, step.data, i)), sources[0].reads)
        starts = np.cumsum([0, *(source.size for source in sources)])
        owners = np.searchsorted(starts, step.data, side="right") - 1

        def copies(v: str, k: int) -> str:
            places = np.flatnonzero(owners == k)
            entries = step.data[places] - starts[k]

            def copy(i: str) -> str:
                entry = sources[k].at(position(self._unit, entries, i))
                return self._assign(f"{v}[{position(self._unit, places, i)}]", entry)

            if len(places) <= _MOST_UNROLLED:
                return " ".join(copy(str(i)) for i in range(len(places)))
            return _loop(len(places), copy)

        return self._written(step.size, lambda v: "\n".join(copies(v, k) for k in range(len(sources))), sources)

    def _take(self, step: Step, table: _Vector, index: _Vector) -> _Vector:
        rows, width = step.data
        table = self._cheap(table)

        def at(i: str) -> str:
            start = position(self._unit, rows * width, i)
            return self._unit.taken(lambda offset: table.at(f"({start} + {offset})"), index.at(i))

        return _Vector(step.size, at, _reads([table, index]), is_cheap=False)

    def _sum(self, step: Step, x: _Vector) -> _Vector:
        entry = x.at(f"({step.data} * i + k)" if step.size > 1 else "k")
        term = self._unit.call("square", entry) if step.primitive == "norm" else entry
        total = self._unit.call("sqrt", "s") if step.primitive == "norm" else "s"
        adding = f"{self._new_sum()} for (long k = 0; k < {step.data}; k++) s += {term};"
        return self._written(
            step.size, lambda v: _loop(step.size, lambda i: f"{{ {adding} {v}[{i}] = {total}; }}"), [x]
        )

    _norm = _sum

    def _matmul(self, step: Step, a: _Vector, b: _Vector) -> _Vector:
        n, k, m = step.data
        a = self._cheap(a)
        b = self._cheap(b)
        left = f"({k} * i + k)"
        right = f"({m} * k + j)"
        if b.values is not None:
            adding = self._dot(b.values.reshape(k, m).T, "j", a.at(left))
        elif a.values is not None:
            adding = self._dot(a.values.reshape(n, k), "i", b.at(right))
        else:
            adding = f"for (long k = 0; k < {k}; k++) s += {a.at(left)} * {b.at(right)};"
        loops = f"for (long i = 0; i < {n}; i++) for (long j = 0; j < {m}; j++)"
        start = self._new_sum()
        return self._written(
            step.size, lambda v: f"{loops} {{\n  {start} {adding}\n  {v}[{m} * i + j] = s;\n}}", [a, b]
        )

    def _dot(self, matrix: np.ndarray, row: str, entry: str) -> str:
        """Add to s a row of a constant matrix, times the vector whose `entry` k is given."""
        table = self._unit.table
        width = matrix.shape[1]
        if not 0 < np.count_nonzero(matrix) < _SPARSE * matrix.size:
            if self._unit.has_table(matrix.T):  # as it has where a derivative goes back through a product
                weight = f"{table(matrix.T)}[{len(matrix)} * k + {row}]"
            else:
                weight = f"{table(matrix)}[{width} * {row} + k]"
            return f"for (long k = 0; k < {width}; k++) s += {weight} * {entry};"
        rows, columns = np.nonzero(matrix)
        starts = table(np.searchsorted(rows, np.arange(len(matrix) + 1)))
        product = f"const long k = {table(columns)}[e]; (void)k; s += {table(matrix[rows, columns])}[e] * {entry};"
        return f"for (long e = {starts}[{row}]; e < {starts}[{row} + 1]; e++) {{ {product} }}"


def _loop(count: int, statement: Callable[[str], str]) -> str:
    return statement("0") if count == 1 else f"for (long i = 0; i < {count}; i++) {statement('i')}"


def _reads(vectors: Sequence[_Vector]) -> tuple[Block, ...]:
    return tuple(block for vector in vectors for block in vector.reads)

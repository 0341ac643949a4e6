"""One sample's computation as a straight line of primitives on flat vectors. This is all that a back end implements.

`ELEMENTWISE` primitives take vectors of one length, or of length 1. Comparisons give 0 or 1. The others are:

- `constant(values)`.
- `gather(*vectors, index)`: entries of the vectors joined end to end.
- `sum(x, width)` and `norm(x, width)`: one number for each run of `width` entries.
- `matmul(a, b, (n, k, m))`: the product of row-major matrices.
- `take(table, index, (rows, width))`: `table[rows * width + index]`, where `index` is computed and within the width.
"""

from __future__ import annotations

import bisect
import hashlib
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

ELEMENTWISE = (
    *("neg", "abs", "sign", "floor", "square", "sqrt", "exp", "log", "sin", "cos", "tanh", "atan", "asinh", "erf"),
    "float32",  # rounding to single precision
    *("add", "sub", "mul", "div", "pow", "maximum", "minimum", "lt", "le", "where"),
    "remainder",  # exact, and with the divisor's sign
)
PRIMITIVES = (*ELEMENTWISE, "constant", "gather", "sum", "norm", "matmul", "take")

Vector = TypeVar("Vector")


class Step(NamedTuple):
    """`primitive` of the earlier steps `operands`, and of `data` if there is any. It gives `size` numbers."""

    primitive: str
    operands: tuple[int, ...]
    data: Any
    size: int


@dataclass(frozen=True)
class Program:
    """Steps by number, the result last. One sample's result has the shape `shape`."""

    steps: dict[int, Step]
    output: int
    shape: tuple[int, ...]

    @property
    def work(self) -> int:
        """Roughly how many scalar operations it takes."""
        return sum(
            step.size * (step.data[1] if step.primitive in ("matmul", "take") else 1) for step in self.steps.values()
        )

    def run(self, back_end: Mapping[str, Callable[..., Vector]], inputs: Sequence[Vector]) -> Vector:
        """The result, as a flat vector of the back end."""
        values: dict[int, Vector] = {}
        last_use = {operand: number for number, step in self.steps.items() for operand in step.operands}
        for number, (primitive, operands, data, _) in self.steps.items():
            arguments = [values[operand] for operand in operands] + ([] if data is None else [data])
            values[number] = inputs[data] if primitive == "input" else back_end[primitive](*arguments)
            for operand in set(operands):
                if last_use[operand] == number:
                    del values[operand]
        return values[self.output]


class Builder:
    """A program being written. Every number that it computes has an address: they run on from step to step."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._starts = [0]
        self._numbers: dict[bytes, int] = {}

    def add(self, primitive: str, operands: Sequence[np.ndarray], data: Any, size: int) -> np.ndarray:
        """The addresses of a step's result, from those of its operands."""
        number = self._number(Step(primitive, tuple(map(self._vector, operands)), data, size))
        return np.arange(self._starts[number], self._starts[number + 1])

    def known(self, addresses: np.ndarray) -> np.ndarray | None:
        """The values at `addresses`, if all are constants."""
        sources, index = self._locate(addresses.ravel())
        if any(self.steps[source].primitive != "constant" for source in sources):
            return None
        return np.concatenate([[], *(self.steps[source].data for source in sources)])[index].reshape(addresses.shape)

    def finish(self, addresses: np.ndarray, shape: tuple[int, ...]) -> Program:
        """The program that gives the numbers at `addresses`, without the steps that they do not need."""
        output = self._vector(addresses)
        needed = {output}
        for number in range(output, -1, -1):
            if number in needed:
                needed.update(self.steps[number].operands)
        return Program({number: self.steps[number] for number in sorted(needed)}, output, shape)

    def _number(self, step: Step) -> int:
        """A step that has been written before is not written again."""
        number = self._numbers.setdefault(hashlib.sha256(pickle.dumps(step)).digest(), len(self.steps))
        if number == len(self.steps):
            self.steps.append(step)
            self._starts.append(self._starts[-1] + step.size)
        return number

    def _locate(self, addresses: np.ndarray) -> tuple[list[int], np.ndarray]:
        """The steps that hold `addresses`, and where each lies in those steps joined end to end."""
        if not addresses.size:
            return [], addresses
        first, last = (bisect.bisect_right(self._starts, end) - 1 for end in (addresses.min(), addresses.max()))
        if first == last:  # which spares a large matrix the sorting below
            return [first], addresses - self._starts[first]
        starts = np.array(self._starts[first : last + 2])
        used, owner = np.unique(np.searchsorted(starts, addresses, side="right") - 1, return_inverse=True)
        sizes = np.diff(starts)[used]
        return (used + first).tolist(), addresses + (sizes.cumsum() - sizes - starts[used])[owner]

    def _vector(self, addresses: np.ndarray) -> int:
        """The number of a step whose result is the numbers at `addresses`."""
        addresses = addresses.ravel()
        if (values := self.known(addresses)) is not None:
            return self._number(Step("constant", (), values, values.size))
        sources, index = self._locate(addresses)
        if np.array_equal(index, np.arange(self.steps[sources[0]].size)):
            return sources[0]
        return self._number(Step("gather", tuple(sources), index, index.size))

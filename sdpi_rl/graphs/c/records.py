"""From a batched torch function to machine code, by way of its record."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.graphs.c.compiler import Batched
from sdpi_rl.graphs.c.lanes import Code
from sdpi_rl.graphs.graph import TraceError, trace
from sdpi_rl.graphs.lowering import to_program
from sdpi_rl.graphs.recorder import record

_FEWEST_WEIGHTS = 12  # numbers in a constant that is passed to the code, and not written into it
_MOST_WORK = 1000  # numbers for each operation. With more, as in a wide network, torch's own loops are quicker.


class Compiler:
    """Call it with a function that gives (B, n), and examples of its inputs. It raises `TraceError` or `OSError`.

    With `shares_code`, a function whose record differs from an earlier one only in its weights is not compiled again.
    """

    def __init__(self, shares_code: bool) -> None:
        self.shares_code = shares_code
        self._known: dict[Hashable, Code | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.shares_code,)

    def __call__(self, function: Callable[..., Tensor], examples: Sequence[Tensor]) -> Batched:
        if not self.shares_code:
            return _code(function, examples, []).bound()
        with torch.inference_mode(False), torch.no_grad():
            nodes, _, constants = record(function, [example[[0, 0]] for example in examples])
        weights = [k for k, constant in enumerate(constants) if _is_weights(constant)]
        others = (constant.shape if _is_weights(constant) else constant.numpy().tobytes() for constant in constants)
        form = repr(nodes), *others
        if form not in self._known:
            self._known[form] = None  # so that a failure is not tried again
            self._known[form] = _code(function, examples, weights)
        if (code := self._known[form]) is None:
            raise TraceError("it could not be compiled before")
        return code.bound(*(constants[k].numpy() for k in weights))


def _is_weights(constant: Tensor) -> bool:
    return constant.dtype == torch.float64 and constant.numel() >= _FEWEST_WEIGHTS


def _code(function: Callable[..., Tensor], examples: Sequence[Tensor], weights: Sequence[int]) -> Code:
    """It takes the function's inputs, and then the constants of its record that are numbered `weights`."""
    graph = trace(function, examples, tolerance=1e-9)
    program = to_program(graph, [example.shape[1:] for example in examples], weights)
    if program.work > _MOST_WORK * len(graph.nodes):
        raise TraceError("torch is quicker")
    return Code(program, [example[0].numel() for example in examples], len(weights))

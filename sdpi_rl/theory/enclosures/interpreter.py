"""Run a recorded function on Taylor models."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from sdpi_rl.graphs.graph import TraceError, trace
from sdpi_rl.graphs.lowering import to_program
from sdpi_rl.graphs.program import Program
from sdpi_rl.theory.enclosures.operations import BACK_END, Unsupported
from sdpi_rl.theory.enclosures.taylor import Taylor


class Enclosure:
    """A batched torch function, recorded and checked on `examples`, and callable on Taylor models.

    The result holds the exact real value of the recorded operations at every point of every row's cube.
    """

    def __init__(self, name: str, function: Callable[..., Tensor], examples: Sequence[Tensor]) -> None:
        self.name = name
        self.shapes = [example.shape[1:] for example in examples]
        try:
            self.graph = trace(function, examples)
        except TraceError as error:
            raise Unsupported(
                f"verify=True cannot read {name}: {error}. Leave verify out for a sampled grade."
            ) from error

    @functools.cached_property
    def program(self) -> Program:
        return to_program(self.graph, self.shapes)

    def __call__(self, *inputs: Taylor) -> Taylor:
        cells = inputs[0].shape[0]
        basis = inputs[0].basis
        back_end = BACK_END | {"constant": lambda values: Taylor.constant(basis, values[None])}
        try:
            with np.errstate(all="ignore"):
                result = self.program.run(back_end, [model.reshape(cells, -1) for model in inputs])
        except (Unsupported, TraceError) as error:
            raise Unsupported(
                f"verify=True has no enclosure for {error}, which {self.name} uses. "
                "Write it with other operations, or leave verify out for a sampled grade."
            ) from error
        return result.broadcast((cells, result.shape[1])).reshape(cells, *self.program.shape)

"""A candidate and its problem as recorded operations, and the check that those are the real functions."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.scheme.tube import Tube
from sdpi_rl.theory.certificates.candidate import Candidate, unwrapped
from sdpi_rl.theory.enclosures.interpreter import Enclosure

_POINTS, _MOST_NUMBERS = 1024, 32_768  # drawn from each tube
_ALONE = 8  # of those points. A branch on a whole batch may show only in a row that is tried alone
_TOLERANCE = 1e-9  # of the function's size, since a record may round differently


def record(name: str, function: Callable[..., Tensor], takes: str, problem: Problem, device: torch.device) -> Enclosure:
    """`function`, whose arguments are the letters of "txu" that it `takes`."""
    examples = dict(zip("txu", problem.probe(16, problem.domain, torch.Generator(device).manual_seed(0))))
    return Enclosure(name, function, [examples[letter] for letter in takes])


class Records:
    """The functions over one period of any periodic coordinate. `drift` is `dynamics` within 2N and the walls."""

    def __init__(self, candidate: Candidate) -> None:
        self.problem = problem = unwrapped(candidate.equation.problem)
        equation = dataclasses.replace(candidate.equation, problem=problem, extends=False)
        value = candidate.value if candidate.unwrapped_value is None else candidate.unwrapped_value(problem)
        self.device = equation.N.device
        self._functions: list[tuple[str, Callable[..., Tensor], str]] = [
            ("dynamics", problem.dynamics, "txu"),
            ("dynamics", equation.drift, "txu"),
            ("running_cost", problem.running_cost, "txu"),
            ("terminal_cost", problem.terminal_cost, "x"),
            ("the value function", value, "tx"),
        ]
        self._records = [record(*function, problem, self.device) for function in self._functions]
        self.dynamics, self.drift, self.running_cost, self.terminal_cost, self.value = self._records

    @torch.no_grad()
    def require_faithful(self, tube: Tube) -> None:
        """Refuse a record that differs from its function on samples of any tube, corners included."""
        generator = torch.Generator(self.device).manual_seed(0)
        for box in map(Box, *tube.boxes):
            t, x, u = self.problem.probe(max(_ALONE, min(_POINTS, _MOST_NUMBERS // box.dim)), box, generator)
            x[::2] = torch.where(x[::2] > box.center.to(x), box.high.to(x), box.low.to(x))
            for rows in (slice(None), *(slice(i, i + 1) for i in range(_ALONE))):
                point = {"t": t[rows], "x": x[rows], "u": u[rows]}
                for (name, function, takes), enclosure in zip(self._functions, self._records):
                    real, recorded = (call(*(point[z].clone() for z in takes)) for call in (function, enclosure.graph))
                    size = float(real.nan_to_num(0.0, 0.0, 0.0).abs().max())
                    if not torch.allclose(recorded, real, rtol=0.0, atol=_TOLERANCE * size, equal_nan=True):
                        raise ValueError(
                            f"verify=True cannot read {name}: its record differs from it in {box}, so it computes or "
                            "branches outside torch. Write it with torch operations and torch.where."
                        )

"""Moving between a chain's short training copy and its longer ones."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.locality import count_sites, resized, shortest
from sdpi_rl.problem.minimisers import MINIMISERS
from sdpi_rl.randomness import choose
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.solver.solution import Solution

_LONGER = 8  # times the short chain: enough to separate the ends from the bulk, at little cost
_FULL_FROM = 0.95  # the last steps see the full chain, where an error per site is multiplied most
_ONE_IN = 4  # the long points together hold this many times fewer numbers than the batch, so they cost little


def tiled(values: Tensor, problem: Problem) -> Tensor:
    """Per-coordinate values of a chain, for the length of `problem`."""
    if len(values) == problem.dim or problem.structure is None:
        return values
    width = problem.structure.states_per_site
    return values[:width].repeat(problem.dim // width)


def tiled_box(box: Box, problem: Problem) -> Box:
    """A box of a chain's states, for the length of `problem`."""
    return box if box.dim == problem.dim else Box(tiled(box.low, problem), tiled(box.high, problem))


def _tiled_equation(equation: Equation, problem: Problem) -> Equation:
    return dataclasses.replace(equation, problem=problem, h=tiled(equation.h, problem), N=tiled(equation.N, problem))


def at_length(solution: Solution, problem: Problem) -> Solution:
    """A copy of `solution` for a chain of another length, or for another copy of the same problem."""
    equation = _tiled_equation(solution.equation, problem)
    minimiser = MINIMISERS[solution.minimiser.kind](problem)
    return Solution(equation, solution.model.on(problem), tiled_box(solution.region, problem), minimiser)


class LongChain:
    """A few points of a longer chain for every batch. One length confuses constants per site and at the ends."""

    def __init__(self, short: Solution, full: Problem) -> None:
        middle = resized(full, shortest(full, _LONGER * count_sites(short.problem)))
        self.middle = at_length(short, middle)
        self.full = at_length(short, full)

    def __call__(
        self, short: Solution, points: tuple[Tensor, Tensor], progress: float, generator: torch.Generator
    ) -> tuple[Solution, Tensor, Tensor]:
        """The present iterate on the longer chain, and points whose states are those of `points` laid end to end."""
        long = self.full if progress > _FULL_FROM else self.middle
        (tau, x) = points
        problem = long.problem
        model = long.model.with_theta(short.model.theta)
        assert problem.structure is not None
        count = max(2, x.numel() // (_ONE_IN * problem.dim))
        block = problem.structure.actuator_period * problem.structure.states_per_site
        usable = x[:, : max(block, x.shape[1] // block * block)]
        pieces = usable[choose(len(x), count * math.ceil(problem.dim / usable.shape[1]), generator)]
        long = dataclasses.replace(long, model=model, equation=_tiled_equation(short.equation, problem))
        return long, tau[choose(len(tau), count, generator)], pieces.view(count, -1)[:, : problem.dim].contiguous()

"""Enclosures, over cells of (tau, x), of everything that a verified certificate takes a supremum of."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np
import torch

from sdpi_rl.problem import Ball, Finite
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.theory.certificates.candidate import Candidate, unwrapped
from sdpi_rl.theory.certificates.minimum import minimise
from sdpi_rl.theory.certificates.stencils import cube, enclose_stencil
from sdpi_rl.theory.enclosures.functions import stack
from sdpi_rl.theory.enclosures.interpreter import Enclosure
from sdpi_rl.theory.enclosures.intervals import ROUNDING, Interval
from sdpi_rl.theory.enclosures.monomials import Monomials, monomials
from sdpi_rl.theory.enclosures.taylor import Taylor

_ORDER = 3
_MOST_ROWS = 2048  # pairs of a cell and a piece of the control set that are enclosed at once


@dataclass(frozen=True)
class Sizes:
    """What is known of a function's size on each of B cells."""

    bound: np.ndarray  # (B,), at least its supremum; NaN where unknown
    attained: np.ndarray  # (B,), about its size at the centre, and not much more. It only steers the search
    blame: np.ndarray  # (2 + d, B): how much halving tau, each coordinate, or the controls would help


def _examples(equation: Equation) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    return equation.problem.probe(16, equation.problem.domain, torch.Generator(equation.N.device).manual_seed(0))


def recorded_drift(equation: Equation) -> Enclosure:
    """The extended drift, over one period of any periodic coordinate."""
    drift = dataclasses.replace(equation, problem=unwrapped(equation.problem)).drift
    return Enclosure("dynamics", drift, _examples(equation))


class Residuals:
    """A candidate and its equation, recorded so that they can be enclosed."""

    def __init__(self, candidate: Candidate) -> None:
        self.equation, problem = candidate.equation, unwrapped(candidate.equation.problem)
        t, x, u = _examples(self.equation)
        value = candidate.value if candidate.unwrapped_value is None else candidate.unwrapped_value(problem)
        self.drift = recorded_drift(self.equation)
        self.running_cost = Enclosure("running_cost", problem.running_cost, (t, x, u))
        self.terminal_cost = Enclosure("terminal_cost", problem.terminal_cost, (x,))
        self.value = Enclosure("the value function", value, (t, x))
        self.controls = controls = problem.controls
        self.free = 0 if isinstance(controls, Finite) else controls.dim
        self.ball = isinstance(controls, Ball) and controls.dim > 1
        self.most_cuts = 0 if self.ball or not self.free else 8 // self.free
        """How often the control set may be halved along every axis."""

    def ranges(self, low: np.ndarray, high: np.ndarray) -> list[Interval]:
        """The values of g, L and W over boxes (B, 1 + d) and all controls."""
        basis, bounds = monomials(low.shape[1], 2), self.controls.bounds
        points = cube(basis, low, high)
        tau, x = points[:, 0], points[:, 1:]
        u = Taylor.spanning(basis, Interval(bounds.low.numpy(), bounds.high.numpy())).broadcast((len(low), bounds.dim))
        terminal, running = self.terminal_cost(x), self.running_cost(-tau + self.equation.problem.horizon, x, u)
        return [terminal.span, running.span, self.value(tau, x).span]

    def initial(self, low: np.ndarray, high: np.ndarray, cuts: np.ndarray) -> Sizes:
        """|W(0, x) - g(x)|. The cells' times are ignored."""
        basis = monomials(low.shape[1] - 1, _ORDER)
        x = cube(basis, low[:, 1:], high[:, 1:])
        mismatch = self.value(Taylor.constant(basis, np.zeros(len(low))), x) - self.terminal_cost(x)
        blame = np.pad((mismatch.error + mismatch.size / 2)[1:], ((1, 1), (0, 0)), constant_values=-1.0)
        return Sizes(mismatch.span.magnitude, np.abs(mismatch.coefficients[0]) - mismatch.error[0], blame)

    def bellman(self, low: np.ndarray, high: np.ndarray, cuts: np.ndarray) -> Sizes:
        """|dW/dtau - viscosity - min_u (f . gradient + L)|, with each cell's control set halved `cuts` (B,) times."""
        cubes, rate, differences = enclose_stencil(self.equation, self.value, low, high)
        basis = monomials(low.shape[1] + self.free, _ORDER)
        points, rest, centred = cube(basis, *cubes), -rate.on(basis), []
        for N, pair in zip(self.equation.N.tolist(), differences):
            forward, backward = (quotient.on(basis) for quotient in pair)
            rest = rest + (forward - backward) * N
            centred.append((forward + backward) * 0.5)
        gradient = stack(centred)

        owner, pieces = self._pieces(basis, cuts)
        lowest, blame = np.full((4, len(low)), np.inf), np.zeros((basis.variables, len(low)))
        for start in range(0, len(owner), _MOST_ROWS):
            cell, u = owner[start : start + _MOST_ROWS], pieces[start : start + _MOST_ROWS]
            t, x = -points[cell, 0] + self.equation.problem.horizon, points[cell, 1:]
            total = (self.drift(t, x, u) * gradient[cell]).sum(1) + self.running_cost(t, x, u) + rest[cell]
            least = minimise(total, self.free, self.ball)
            center, error = least.coefficients[0], least.error[0]
            for row, part in zip(lowest, (*least.span, center - error, center + error)):
                np.minimum.at(row, cell, part)
            # Only a piece that may hold the minimum has a say in where to cut.
            matters = ~(least.span.low > lowest[1, cell])
            np.maximum.at(blame.T, cell, np.where(matters, (least.error + least.size / 2)[1:], 0.0).T)
        on_controls = np.where(cuts < self.most_cuts, blame[low.shape[1] :].sum(0), -1.0)
        blame = np.vstack([blame[: low.shape[1]], on_controls])
        return Sizes(Interval(*lowest[:2]).magnitude, Interval(*lowest[2:]).mignitude, blame)

    def _pieces(self, basis: Monomials, cuts: np.ndarray) -> tuple[np.ndarray, Taylor]:
        """Rows that pair a cell (R,) with a piece of the control set (R, m)."""
        if isinstance(self.controls, Finite):
            points = self.controls.points.numpy()
            return np.arange(len(cuts)).repeat(len(points)), Taylor.constant(basis, np.tile(points, (len(cuts), 1)))
        grids = [np.array(list(itertools.product(range(2**k), repeat=self.free))) for k in range(cuts.max() + 1)]
        owner = np.arange(len(cuts)).repeat(2 ** (cuts * self.free))
        place, count = np.concatenate([grids[k] for k in cuts]), 2.0 ** cuts[owner, None]
        low, high = self.controls.bounds.low.numpy(), self.controls.bounds.high.numpy()
        columns = []
        for j in range(self.free):
            # The pieces must tile the set exactly: one that stuck out could make the minimum too small.
            unit = Taylor.spanning(
                basis, Interval(-np.ones(len(owner)), np.ones(len(owner))), basis.variables - self.free + j
            )
            share = (unit + (2.0 * place[:, j] + 1)) * (0.5 / count[:, 0])
            column = share * (high[j] - low[j]) + low[j]
            column.error[0] += 4 * ROUNDING * (high[j] - low[j])
            columns.append(
                column.within(Interval(np.maximum(column.known.low, low[j]), np.minimum(column.known.high, high[j])))
            )
        return owner, stack(columns)

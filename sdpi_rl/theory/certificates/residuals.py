"""Enclosures, over cells of (tau, x), of everything that a verified certificate takes a supremum of."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from sdpi_rl.problem import Ball, Finite, Problem
from sdpi_rl.theory.certificates.candidate import Candidate
from sdpi_rl.theory.certificates.minimum import minimise
from sdpi_rl.theory.certificates.records import Records
from sdpi_rl.theory.certificates.stencils import cube, enclose_stencil
from sdpi_rl.theory.enclosures.functions import stack
from sdpi_rl.theory.enclosures.intervals import ROUNDING, Interval
from sdpi_rl.theory.enclosures.monomials import Monomials, monomials
from sdpi_rl.theory.enclosures.taylor import Taylor

ORDER = 3
MOST_STATES, _MOST_CONTROLS, _MOST_POINTS = 2, 3, 16  # beyond these, branch and bound takes hours
_MOST_ROWS = 2048  # pairs of a cell and a piece of the control set that are enclosed at once


@dataclass(frozen=True)
class Sizes:
    """What is known of a function's size on each of B cells."""

    bound: np.ndarray  # (B,), at least its supremum; NaN where unknown
    attained: np.ndarray  # (B,), about its size at the centre, and not much more. It only steers the search
    blame: np.ndarray  # (2 + d, B): how much halving tau, each coordinate, or the controls would help

    @staticmethod
    def of(model: Taylor, dim: int, timed: bool) -> Sizes:
        """Of a model whose first variables are tau, if `timed`, and `dim` coordinates. The controls are not cut."""
        blame = (model.error + model.size / 2)[1 : 1 + timed + dim]
        blame = np.pad(blame, ((int(not timed), 1), (0, 0)), constant_values=-1.0)
        return Sizes(model.span.magnitude, np.abs(model.coefficients[0]) - model.error[0], blame)


def require_verifiable(problem: Problem) -> None:
    """Refuse a problem too large for branch and bound."""
    controls = problem.controls
    limits = [("states, or a Chain or Ring", problem.dim, MOST_STATES)]
    if isinstance(controls, Finite):
        limits.append(("Finite controls", len(controls.points), _MOST_POINTS))
    else:
        limits.append(("controls", controls.dim, _MOST_CONTROLS))
    for name, count, most in limits:
        if count > most:
            raise ValueError(
                f"verify=True serves up to {most} {name}, and this problem has {count}. "
                "Leave verify out for a sampled grade."
            )


class Residuals:
    """The whole residual of a problem with few states, as the one part of a proof."""

    count = 1
    block = 512
    """How often the part occurs, and how many of its cells to enclose at once."""

    def __init__(self, candidate: Candidate, records: Records) -> None:
        self.equation = candidate.equation
        problem = candidate.equation.problem
        self.records = records
        self.dynamics = records.dynamics
        self.floor = candidate.floor
        self.h, self.N = self.equation.h.cpu().numpy(), self.equation.N.cpu().numpy()
        self.seams = {i: (float(problem.domain.low[i]), float(problem.domain.high[i])) for i in problem.periodic}
        self.controls = controls = problem.controls
        self.free = 0 if isinstance(controls, Finite) else controls.dim
        self.ball = isinstance(controls, Ball) and controls.dim > 1
        self.most_cuts = 0 if self.ball or not self.free else 8 // self.free
        """How often the control set may be halved along every axis."""

    def ranges(self, low: np.ndarray, high: np.ndarray) -> list[Interval]:
        """The values of g, L - floor and W - floor tau over boxes (B, 1 + d) and all controls."""
        basis = monomials(low.shape[1], 2)
        bounds = self.controls.bounds
        points = cube(basis, low, high)
        tau = points[:, 0]
        x = points[:, 1:]
        u = Taylor.spanning(basis, Interval(bounds.low.numpy(), bounds.high.numpy())).broadcast((len(low), bounds.dim))
        terminal = self.records.terminal_cost(x)
        running = self.records.running_cost(-tau + self.equation.problem.horizon, x, u)
        return [terminal.span, (running - self.floor).span, (self.records.value(tau, x) - tau * self.floor).span]

    def initial(self, low: np.ndarray, high: np.ndarray, cuts: np.ndarray) -> Sizes:
        """|W(0, x) - g(x)|. The cells' times are ignored."""
        basis = monomials(low.shape[1] - 1, ORDER)
        x = cube(basis, low[:, 1:], high[:, 1:])
        mismatch = self.records.value(Taylor.constant(basis, np.zeros(len(low))), x) - self.records.terminal_cost(x)
        return Sizes.of(mismatch, basis.variables, False)

    def bellman(self, low: np.ndarray, high: np.ndarray, cuts: np.ndarray) -> Sizes:
        """|dW/dtau - viscosity - min_u (f . gradient + L)|, with each cell's control set halved `cuts` (B,) times."""
        cubes, rate, differences = enclose_stencil(self.records.value, self.h, self.seams, low, high)
        basis = monomials(low.shape[1] + self.free, ORDER)
        points = cube(basis, *cubes)
        rest = -rate.on(basis)
        centred = []
        for N, pair in zip(self.equation.N.tolist(), differences):
            forward, backward = (quotient.on(basis) for quotient in pair)
            rest = rest + (forward - backward) * N
            centred.append((forward + backward) * 0.5)
        gradient = stack(centred)

        owner, pieces = self._pieces(basis, cuts)
        lowest = np.full((4, len(low)), np.inf)
        blame = np.zeros((basis.variables, len(low)))
        for start in range(0, len(owner), _MOST_ROWS):
            cell = owner[start : start + _MOST_ROWS]
            u = pieces[start : start + _MOST_ROWS]
            t = -points[cell, 0] + self.equation.problem.horizon
            x = points[cell, 1:]
            total = (
                (self.records.drift(t, x, u) * gradient[cell]).sum(1) + self.records.running_cost(t, x, u) + rest[cell]
            )
            least = minimise(total, self.free, self.ball)
            center = least.coefficients[0]
            error = least.error[0]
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
        place = np.concatenate([grids[k] for k in cuts])
        count = 2.0 ** cuts[owner, None]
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

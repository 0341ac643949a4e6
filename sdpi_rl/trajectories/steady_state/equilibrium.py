"""Where a problem with an infinite horizon comes to rest, and what it costs to go on for ever from near there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.linalg

from sdpi_rl.trajectories.collocation.arrays import Batched
from sdpi_rl.trajectories.collocation.program import Outcome, Program, Term
from sdpi_rl.trajectories.collocation.smooth import Smooth
from sdpi_rl.trajectories.collocation.units import Units

GUESSES = 6  # for the first resting state; later ones start from it
ANCHORS = 30  # times that a discounted resting state is moved, at most
STILL = 1e-4  # units: a smaller move is the last
PULL = 1e-7  # towards the middle of the domain, to choose among resting states of equal cost
FLOOR = 1e-6  # of the largest curvature: the least that the Riccati equation is given, so that it has a solution
REACH = 1e3  # units of state: a cost may fall without end along the resting states


@dataclass(frozen=True)
class Rest:
    """The cheapest resting state, and the cost to go near it: level + slope dx + dx curvature dx / 2."""

    state: np.ndarray
    decision: np.ndarray
    rate: float  # the running cost there
    found: bool  # False where nothing can rest
    level: float
    slope: np.ndarray
    curvature: np.ndarray

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate([[self.level], self.state, self.slope, self.curvature.ravel()])


def convex(matrix: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
    """Symmetric matrices (..., n, n) with each eigenvalue raised to at least `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor)[..., None, :]) @ vectors.swapaxes(-1, -2)


def _states_that_matter(smooth: Smooth) -> np.ndarray:
    """Which states something depends on. The others, such as the distance driven, need not come to rest."""
    x = smooth.model.x
    seen = ca.vertcat(smooth.rounded_rate, smooth.path)
    matter = np.ones(x.shape[0], dtype=bool)
    for _ in range(len(matter)):
        drifts = (smooth.drift[int(i)] for i in matter.nonzero()[0])
        matter = np.array(ca.which_depends(ca.vertcat(seen, *drifts), x, 1, False)) | np.isfinite(smooth.walls).any(0)
    return matter


class Equilibria:
    """The cheapest state at which the model can rest within its constraints, for each value of the parameters."""

    def __init__(self, smooth: Smooth, units: Units) -> None:
        self.model = model = smooth.model
        self._centre = np.append(units.x_centre, units.w_centre)
        self._unit = np.append(units.x, units.w)
        self._time = model.problem.duration
        self._cost = units.cost
        z = ca.SX.sym("z", len(self._unit))
        prices = ca.SX.sym("prices", model.moving)
        rows = ca.vertcat(smooth.rounded_rate / units.cost, smooth.drift / units.x) * self._time
        rows = ca.substitute(
            ca.vertcat(rows, smooth.path, model.limits),
            ca.vertcat(model.t, model.x, model.w),
            ca.vertcat(0, self._centre + self._unit * z),
        )
        # With a discount, the best place to rest is where f = discount (x - anchor) is cheapest and x is the anchor.
        anchor = ca.SX.sym("anchor", model.moving)
        shifted = rows[1:]
        shifted[: model.moving] -= model.problem.discount * self._time * (z[: model.moving] - anchor)
        term = Term(z, ca.vertcat(model.p, anchor), rows[0] + PULL * ca.sumsqr(z), shifted)
        self._program = Program(len(self._unit), [(term, np.arange(len(self._unit))[None])])
        self._rows = term.rows
        curvature = ca.hessian(rows[0] + ca.dot(prices, rows[1 : 1 + model.moving]), z)[0]
        self._derivatives = Batched([z, model.p, prices], [ca.jacobian(rows[: 1 + model.moving], z), curvature])
        self.settling = _states_that_matter(smooth)
        self._known: dict[bytes, Rest] = {}
        self._last: np.ndarray | None = None

    def _solve(self, guess: np.ndarray, p: np.ndarray) -> Outcome:
        model = self.model
        low, high = (
            ((np.append(*ends) - self._centre) / self._unit).clip(-REACH, REACH)
            for ends in ((model.floor, model.low), (model.ceiling, model.high))
        )
        least = np.full(self._rows, -math.inf)
        most = np.zeros(self._rows)
        least[: model.moving][self.settling] = 0.0
        most[: model.moving][~self.settling] = math.inf
        for _ in range(ANCHORS if model.problem.discount else 1):
            anchor = guess[: model.moving]
            found = self._program.solve(guess, np.append(p, anchor), (low, high), (least, most))
            guess = found.variables
            if not found.converged or np.abs(guess[: model.moving] - anchor)[self.settling].max(initial=0.0) < STILL:
                break
        return found

    def at(self, p: np.ndarray) -> Rest:
        """The resting state under the parameters p."""
        if p.tobytes() not in self._known:
            found = None if self._last is None else self._solve(self._last, p)
            if found is None or not found.converged:
                guesses = (
                    np.random.default_rng(0).uniform(-1, 1, (GUESSES, len(self._unit)))
                    * (np.arange(GUESSES) > 0)[:, None]
                )
                found = min((self._solve(guess, p) for guess in guesses), key=lambda o: (not o.converged, o.objective))
                self._last = found.variables if found.converged else None
            self._known[p.tobytes()] = self._rest(found, p)
        return self._known[p.tobytes()]

    def _rest(self, found: Outcome, p: np.ndarray) -> Rest:
        d = self.model.moving
        discount = self.model.problem.discount
        x, w = np.split(self._centre + self._unit * found.variables, [d])
        rate = float(self.model.along(0.0, x, p, w)[1][0])
        slope = np.zeros(d)
        curvature = np.zeros((d, d))
        if found.converged and self.settling.any():
            slope[self.settling], curvature[np.ix_(self.settling, self.settling)] = self._riccati(found, p)
        unit = self._unit[:d]
        level = rate / discount if discount else 0.0
        return Rest(
            x, w, rate, found.converged, level, self._cost * slope / unit, self._cost * curvature / np.outer(unit, unit)
        )

    def _riccati(self, found: Outcome, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value's slope and curvature, in units, by the stabilising root of the Riccati equation."""
        d = int(self.settling.sum())
        discount = self.model.problem.discount * self._time
        prices = found.multipliers[: self.model.moving]
        kept = np.append(self.settling, np.ones(len(self.model.low), bool))
        jacobian, hessian = self._derivatives(found.variables, p, prices)
        jacobian = jacobian[np.ix_(np.append(True, self.settling), kept)]
        hessian = hessian[np.ix_(kept, kept)]
        prices = prices[self.settling]
        held = found.bound_multipliers[kept]
        hessian = convex(np.nan_to_num(hessian), FLOOR * max(1.0, np.abs(np.nan_to_num(hessian)).max()))
        A = jacobian[1:, :d] - (discount / 2 + FLOOR) * np.eye(d)
        B = jacobian[1:, d:]
        # A control that rests on its limit has a price for leaving it.
        Q = hessian[:d, :d]
        S = hessian[:d, d:]
        R = hessian[d:, d:] + np.diag(np.abs(held[d:]))
        try:
            return prices, scipy.linalg.solve_continuous_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=S)
        except (np.linalg.LinAlgError, ValueError):  # a mode that no control reaches does not decay
            return prices, Q

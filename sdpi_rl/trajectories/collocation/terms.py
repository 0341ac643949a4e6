"""A trajectory as a nonlinear program: Radau collocation, with the control held over each interval.

The variables are the start, a block for each interval, those of the end, the parameters and the stretch. A block is
[decision, the cost's slacks, the constraints' excess, the states at the collocation points]. The mesh is data, so one
program serves every mesh of its length.
"""

from __future__ import annotations

import itertools

import casadi as ca
import numpy as np

from sdpi_rl.trajectories.collocation.program import Term
from sdpi_rl.trajectories.collocation.smooth import Smooth
from sdpi_rl.trajectories.collocation.units import Units
from sdpi_rl.trajectories.plan import Request, lagrange, quadrature, radau

GAIN = 50.0  # the objective, in units of cost: about 1 for each interval, as IPOPT's barrier expects
WITHIN = 1 - 1e-9  # of an interval: a tariff that changes at a knot has not yet changed at its last point
PENALTY = 1e3 * GAIN  # on breaking a constraint by its range, where it cannot be kept


class Terms:
    """The cost and the constraints of an interval, of the end, and of the roughness between two intervals."""

    def __init__(self, smooth: Smooth, degree: int) -> None:
        self.smooth = smooth
        self.model = smooth.model
        self.degree = degree
        model = self.model
        problem = smooth.model.problem
        self.free = bool(problem.stop_at_target)
        self.stretch = ca.SX.sym("stretch", int(self.free))
        self._units = [ca.SX.sym("unit", n) for n in (model.moving,) * 2 + (len(model.low),) * 2 + (1,)]
        slacks = degree * smooth.rate_slacks.shape[0]
        excess = min(1, smooth.path.shape[0])
        sizes = [len(model.low), slacks, excess, degree * model.moving]
        self.decision, self.slacks, self.excess, self.points = (
            slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *sizes]))
        )
        self.width = sum(sizes)
        self.end_width = smooth.final_slacks.shape[0] + min(1, smooth.target.shape[0])
        self.interval, self.end = self._interval_term(), self._end_term()
        pair = ca.SX.sym("w", len(model.low), 2)
        price = ca.SX.sym("price")
        self.roughness = Term(ca.vec(pair), price, price * ca.sumsqr(pair[:, 1] - pair[:, 0]), ca.SX(0, 1))

    def _time(self, fixed: ca.SX, moving: ca.SX) -> ca.SX:
        return fixed + self.stretch * moving if self.free else fixed + moving

    def _interval_term(self) -> Term:
        model = self.model
        smooth = self.smooth
        nodes = radau(self.degree)
        x_centre, x_unit, w_centre, w_unit, gain = self._units
        start = ca.SX.sym("x", model.moving)
        block = ca.SX.sym("block", self.width)
        clock = ca.SX.sym("clock", 5)
        t = self._time(clock[0], clock[1])
        h = self._time(clock[2], clock[3])
        origin = clock[4]
        states = ca.horzcat(start, ca.reshape(block[self.points], model.moving, self.degree))
        slacks = ca.reshape(block[self.slacks, 0], smooth.rate_slacks.shape[0], self.degree)
        w = w_centre + w_unit * block[self.decision]
        excess = block[self.excess, 0]
        rates = ca.Function("rates", [*model.inputs, smooth.rate_slacks], [smooth.drift, smooth.rate, smooth.rate_rows])
        path = ca.Function("path", model.inputs, [smooth.path])
        cost = PENALTY * ca.sum1(excess)
        defects = []
        rows = [ca.substitute(model.limits, model.w, w)]
        for j, (weight, slope) in enumerate(zip(quadrature(self.degree), lagrange(nodes, nodes[1:], 1))):
            now = t + nodes[j + 1] * h * WITHIN
            drift, rate, kinks = rates(now, x_centre + x_unit * states[:, j + 1], model.p, w, slacks[:, j])
            cost += gain * weight * h * rate * ca.exp(-model.problem.discount * (now - origin))
            defects.append(states @ slope - h * drift / x_unit)
            rows.append(kinks)
        # Constraints are checked at the collocation points and in the widest gap, and where the control jumps.
        # A held control can meet an equality only once.
        widest = int(np.diff(nodes).argmax())
        every = list(range(smooth.path.shape[0]))
        lasting = [i for i in every if smooth.widest_margins[i] > 0]
        checks = [(share, lasting) for share in (*nodes[1:], nodes[widest : widest + 2].mean())]
        checks.append((0.0, [i for i in every if ca.depends_on(smooth.path[i], model.w)]))
        for share, chosen in checks:
            if chosen:
                x = x_centre + x_unit * (states @ lagrange(nodes, np.array([share]))[0].round(13))
                rows.append(path(t + share * h, x, model.p, w)[chosen] - excess)
        self.path_rows = np.array([i for _, chosen in checks for i in chosen], dtype=int)
        self.path_shares = np.array([share for share, chosen in checks for _ in chosen])
        variables = ca.vertcat(start, block, model.p, self.stretch)
        return Term(variables, ca.vertcat(clock, *self._units), cost, ca.vertcat(*defects, *rows))

    def _end_term(self) -> Term:
        model = self.model
        smooth = self.smooth
        d = self.model.moving
        x_centre, x_unit, _, _, gain = self._units
        state = ca.SX.sym("x", d)
        clock = ca.SX.sym("clock", 2)
        excess = ca.SX.sym("excess", min(1, smooth.target.shape[0]))
        final = smooth.final
        tail = ca.SX.sym("tail", (1 + 2 * d + d * d) * model.settles)
        if model.settles:
            level, rest, slope, curvature = ca.vertsplit(tail, [0, 1, 1 + d, 1 + 2 * d, tail.shape[0]])
            gap = model.x - rest
            gap -= model.period * ca.floor(gap / np.where(model.period > 0, model.period, 1.0) + 0.5)
            final = level + ca.dot(gap, slope + ca.reshape(curvature, d, d) @ gap / 2)
        worth = ca.exp(-model.problem.discount * self._time(clock[0], clock[1]))
        cost = gain * worth * final + PENALTY * ca.sum1(excess)
        rows = ca.vertcat(smooth.final_rows, smooth.target - ca.sum1(excess))
        cost, rows = (ca.substitute(part, model.x, x_centre + x_unit * state) for part in (cost, rows))
        variables = ca.vertcat(state, smooth.final_slacks, excess, model.p, self.stretch)
        return Term(variables, ca.vertcat(clock, tail, *self._units), cost, rows)

    def indices(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The variables that each of n intervals sees, and that the end sees."""
        d = self.model.moving
        last = n * self.width
        shared = last + d + self.end_width + np.arange(self.model.p.shape[0] + self.free)
        own = self.width * np.arange(n)[:, None] + np.arange(d + self.width)
        return np.hstack([own, np.tile(shared, (n, 1))]), np.append(last + np.arange(d + self.end_width), shared)[None]

    def data(self, times: np.ndarray, units: Units, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of each interval's term, and of the end's."""
        numbers = np.concatenate([units.x_centre, units.x, units.w_centre, units.w, [GAIN / units.cost]])
        fixed = np.minimum(times, times[request.fixed_knots - 1])
        moving = times - fixed
        origin = np.full(len(times) - 1, times[0])
        clocks = [fixed[:-1], moving[:-1], np.diff(fixed), np.diff(moving), origin]
        end = np.concatenate([[fixed[-1] - times[0], times[-1] - fixed[-1]], request.tail, numbers])
        return np.hstack([np.stack(clocks, 1), np.tile(numbers, (len(times) - 1, 1))]), end

"""A trajectory as a nonlinear program: Radau collocation, with the control held over each interval.

The variables are the start, a block for each interval, those of the end, the parameters and the stretch. A block is
[decision, the cost's slacks, the constraints' excess, the states at the collocation points]. The mesh is data, so one
program serves every mesh of its length.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import casadi as ca
import numpy as np

from sdpi_rl.trajectories.plan import Duals, Plan, Request, lagrange, quadrature, radau
from sdpi_rl.trajectories.program import Program, Term
from sdpi_rl.trajectories.smooth import Smooth
from sdpi_rl.trajectories.units import Units

GAIN = 50.0  # the objective, in units of cost: about 1 for each interval, as IPOPT's barrier expects
PENALTY = 1e3 * GAIN  # on breaking a constraint by its range, where it cannot be kept
FADE = 0.1  # of the plan's length, over which a margin grows where the start has no room for it
SHORTEST = 1e-4  # of its length: how far a free final time may shrink


class Collocation:
    """The terms and programs of one degree."""

    def __init__(self, smooth: Smooth, degree: int) -> None:
        self.smooth, self.model, self.degree = smooth, smooth.model, degree
        model, problem = self.model, smooth.model.problem
        self.free = bool(problem.stop_at_target)
        self.stretch = ca.SX.sym("stretch", int(self.free))
        self._units = [ca.SX.sym("unit", n) for n in (model.moving,) * 2 + (len(model.low),) * 2 + (1,)]
        sizes = [
            len(model.low),
            degree * smooth.rate_slacks.shape[0],
            min(1, smooth.path.shape[0]),
            degree * model.moving,
        ]
        self.decision, self.slacks, self.excess, self.points = (
            slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *sizes]))
        )
        self.width, self.end_width = sum(sizes), smooth.final_slacks.shape[0] + min(1, smooth.target.shape[0])
        self.interval, self.end = self._interval_term(), self._end_term()
        pair, price = ca.SX.sym("w", len(model.low), 2), ca.SX.sym("price")
        self._roughness = Term(ca.vec(pair), price, price * ca.sumsqr(pair[:, 1] - pair[:, 0]), ca.SX(0, 1))
        self._programs: dict[tuple[int, bool], Program] = {}

    def _time(self, fixed: ca.SX, moving: ca.SX) -> ca.SX:
        return fixed + self.stretch * moving if self.free else fixed + moving

    def _interval_term(self) -> Term:
        model, smooth, nodes = self.model, self.smooth, radau(self.degree)
        x_centre, x_unit, w_centre, w_unit, gain = self._units
        start, block, clock = ca.SX.sym("x", model.moving), ca.SX.sym("block", self.width), ca.SX.sym("clock", 5)
        t, h, origin = self._time(clock[0], clock[1]), self._time(clock[2], clock[3]), clock[4]
        states = ca.horzcat(start, ca.reshape(block[self.points], model.moving, self.degree))
        slacks = ca.reshape(block[self.slacks, 0], smooth.rate_slacks.shape[0], self.degree)
        w, excess = w_centre + w_unit * block[self.decision], block[self.excess, 0]
        rates = ca.Function("rates", [*model.inputs, smooth.rate_slacks], [smooth.drift, smooth.rate, smooth.rate_rows])
        path = ca.Function("path", model.inputs, [smooth.path])
        cost, defects, rows = PENALTY * ca.sum1(excess), [], [ca.substitute(model.limits, model.w, w)]
        for j, (weight, slope) in enumerate(zip(quadrature(self.degree), lagrange(nodes, nodes[1:], 1))):
            now = t + nodes[j + 1] * h
            drift, rate, kinks = rates(now, x_centre + x_unit * states[:, j + 1], model.p, w, slacks[:, j])
            cost += gain * weight * h * rate * ca.exp(-model.problem.discount * (now - origin))
            defects.append(states @ slope - h * drift / x_unit)
            rows.append(kinks)
        # Constraints are checked at the collocation points and in the widest gap, and where the control jumps.
        widest, every = int(np.diff(nodes).argmax()), list(range(smooth.path.shape[0]))
        checks = [(share, every) for share in (*nodes[1:], nodes[widest : widest + 2].mean())]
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
        model, smooth, d = self.model, self.smooth, self.model.moving
        x_centre, x_unit, _, _, gain = self._units
        state, excess, clock = (
            ca.SX.sym("x", d),
            ca.SX.sym("excess", min(1, smooth.target.shape[0])),
            ca.SX.sym("clock", 2),
        )
        final, tail = smooth.final, ca.SX.sym("tail", (1 + 2 * d + d * d) * model.settles)
        if model.settles:
            level, rest, slope, curvature = ca.vertsplit(tail, [0, 1, 1 + d, 1 + 2 * d, tail.shape[0]])
            gap = model.x - rest
            gap -= model.period * ca.floor(gap / np.where(model.period > 0, model.period, 1.0) + 0.5)
            final = level + ca.dot(gap, slope + ca.reshape(curvature, d, d) @ gap / 2)
        cost = gain * final * ca.exp(-model.problem.discount * self._time(clock[0], clock[1])) + PENALTY * ca.sum1(
            excess
        )
        rows = ca.vertcat(smooth.final_rows, smooth.target - ca.sum1(excess))
        cost, rows = (ca.substitute(part, model.x, x_centre + x_unit * state) for part in (cost, rows))
        variables = ca.vertcat(state, smooth.final_slacks, excess, model.p, self.stretch)
        return Term(variables, ca.vertcat(clock, tail, *self._units), cost, rows)

    def indices(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The variables that each of n intervals sees, and that the end sees."""
        d, last = self.model.moving, n * self.width
        shared = last + d + self.end_width + np.arange(self.model.p.shape[0] + self.free)
        own = self.width * np.arange(n)[:, None] + np.arange(d + self.width)
        return np.hstack([own, np.tile(shared, (n, 1))]), np.append(last + np.arange(d + self.end_width), shared)[None]

    def _program(self, n: int, smooth: bool) -> Program:
        if (n, smooth) not in self._programs:
            intervals, end = self.indices(n)
            w = intervals[:, self.model.moving :][:, self.decision]
            rough = [(self._roughness, np.hstack([w[:-1], w[1:]]))] if smooth else []
            self._programs[n, smooth] = Program(
                int(end.max()) + 1, [(self.interval, intervals), (self.end, end), *rough]
            )
        return self._programs[n, smooth]

    def _nodes(self, plan: Plan) -> tuple[np.ndarray, ...]:
        """The model's inputs at the collocation points: (n, degree, ...)."""
        t = plan.times[:-1, None] + np.diff(plan.times)[:, None] * radau(self.degree)[1:]
        return t[..., None], plan.windows[:, 1:], plan.parameters, plan.decisions[:, None]

    def variables(self, plan: Plan, units: Units) -> np.ndarray:
        """A plan as the program's variables."""
        n, x = len(plan.decisions), (plan.states - units.x_centre) / units.x
        blocks, end = np.zeros((n, self.width)), np.zeros(self.end_width)
        blocks[:, self.decision], blocks[:, self.points] = (
            (plan.decisions - units.w_centre) / units.w,
            x[1:].reshape(n, -1),
        )
        blocks[:, self.slacks] = self.smooth.least_rate_slacks(*self._nodes(plan))[0].reshape(n, -1)
        (least,) = self.smooth.least_final_slacks(plan.states[-1], plan.parameters)
        end[: len(least)] = least
        return np.concatenate([x[0], blocks.ravel(), end, plan.parameters, np.ones(int(self.free))])

    def data(self, times: np.ndarray, units: Units, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of each interval's term, and of the end's."""
        numbers = np.concatenate([units.x_centre, units.x, units.w_centre, units.w, [GAIN / units.cost]])
        fixed = np.minimum(times, times[request.fixed_knots - 1])
        clocks = [
            fixed[:-1],
            (times - fixed)[:-1],
            np.diff(fixed),
            np.diff(times - fixed),
            np.full(len(times) - 1, times[0]),
        ]
        end = np.concatenate([[fixed[-1] - times[0], times[-1] - fixed[-1]], request.tail, numbers])
        return np.hstack([np.stack(clocks, 1), np.tile(numbers, (len(times) - 1, 1))]), end

    def block_bounds(self, units: Units) -> np.ndarray:
        """The least and the largest block, (2, width), with no excess allowed."""
        model, bounds = self.model, np.array([[-math.inf], [math.inf]]).repeat(self.width, 1)
        bounds[:, self.decision] = (np.stack([model.low, model.high]) - units.w_centre) / units.w
        bounds[:, self.points] = np.tile((self.smooth.walls - units.x_centre) / units.x, self.degree)
        bounds[:, self.excess] = 0.0
        return bounds

    def _bounds(self, guess: Plan, z: np.ndarray, units: Units, request: Request) -> np.ndarray:
        block, end = self.block_bounds(units), np.array([[-math.inf], [math.inf]]).repeat(self.end_width, 1)
        most = math.inf if guess.elastic else 0.0
        block[1, self.excess], end[:, self.smooth.final_slacks.shape[0] :] = most, [[0.0], [most]]
        bounds, d, own = np.stack([z, z]), self.model.moving, np.hstack([np.tile(block, len(guess.decisions)), end])
        bounds[:, d : d + own.shape[1]] = own
        if self.free:
            pivot = guess.times[request.fixed_knots - 1]
            longest = (request.latest - pivot) / (guess.times[-1] - pivot)
            bounds[:, -1] = SHORTEST * min(1.0, longest), longest
        return bounds

    def ranges(self, guess: Plan, request: Request) -> np.ndarray:
        times, count = guess.times, self.degree * self.model.moving
        rows, end = np.zeros((2, len(guess.decisions), self.interval.rows)), np.zeros((2, self.end.rows))
        rows[0, :, count:], end[0] = -math.inf, -math.inf
        end[1, self.smooth.final_rows.shape[0] :] = -request.target_room
        if len(self.path_rows) and request.path_margin:
            (first,) = self.smooth.path_values(times[:1], guess.states[0], guess.parameters, guess.decisions[0])
            elapsed = (times[:-1, None] + np.diff(times)[:, None] * self.path_shares - times[0]) / (
                times[-1] - times[0]
            )
            room = (-first[self.path_rows]).clip(0) + request.path_margin * (elapsed / FADE) ** 2
            rows[1, :, -len(self.path_rows) :] = -room.clip(max=request.path_margin)
        return np.hstack([rows.reshape(2, -1), end])

    def solve(self, guess: Plan, units: Units, request: Request) -> Plan:
        """The local optimum near `guess`, from its start and on its mesh."""
        n, d, times = len(guess.decisions), self.model.moving, guess.times
        z, (each, last), smooth = (
            self.variables(guess, units),
            self.data(times, units, request),
            request.roughness > 0 and n > 1,
        )
        price = GAIN * request.roughness * (times[-1] - times[0]) / ((times[2:] - times[:-2]) / 2) if smooth else ()
        duals = None
        if (known := guess.duals) is not None:
            duals = (
                np.concatenate([np.zeros(d), known.bounds.ravel(), known.end_bounds]),
                np.append(known.constraints, known.end_constraints),
            )
        low, high = self._bounds(guess, z, units, request)
        ranges = self.ranges(guess, request)
        found = self._program(n, smooth).solve(
            z, np.concatenate([each.ravel(), last, price]), (low, high), (ranges[0], ranges[1]), duals
        )

        blocks, end = np.split(z := found.variables, [d, d + n * self.width])[1:]
        blocks = blocks.reshape(n, -1)
        if self.free:
            times = times + (z[-1] - 1) * (times - times[request.fixed_knots - 1]).clip(0)
        states = np.vstack([guess.states[:1], units.x_centre + units.x * blocks[:, self.points].reshape(-1, d)])
        decisions = self.model.feasible(units.w_centre + units.w * blocks[:, self.decision])
        _, bounds, end_bounds = np.split(found.bound_multipliers, [d, d + n * self.width])
        rows, end_rows = np.split(found.multipliers, [n * self.interval.rows])
        excess = np.append(blocks[:, self.excess], end[self.smooth.final_slacks.shape[0] : self.end_width])
        plan = Plan(times, states, decisions, guess.parameters, elastic=bool((excess > 1e-6).any()), request=request)
        duals = Duals(bounds.reshape(n, -1), rows.reshape(n, -1), end_bounds, end_rows)
        return self._priced(
            replace(
                plan, converged=found.converged, iterations=found.iterations, duals=duals if found.converged else None
            )
        )

    def _priced(self, plan: Plan) -> Plan:
        """`plan` with its costs and its violation, by the problem's own functions."""
        model, nodes = self.model, self._nodes(plan)
        (_, rate, path), (final, target) = model.along(*nodes), model.at_end(plan.states[-1], plan.parameters)
        if model.settles:
            level, rest, slope, curvature = np.split(
                np.asarray(plan.request.tail), np.cumsum([1, model.moving, model.moving])
            )
            gap = model.difference(plan.states[-1], rest)
            final = level + gap @ (slope + curvature.reshape(len(gap), -1) @ gap / 2)
        weights = np.exp(-model.problem.discount * (nodes[0][..., 0] - plan.times[0]))
        costs = np.append(
            np.diff(plan.times) * ((weights * rate[..., 0]) @ quadrature(self.degree)), weights[-1, -1] * final
        )
        worst = np.append(path / self.smooth.path_ranges, target / self.smooth.target_ranges).max(initial=0.0)
        return replace(
            plan, costs=costs, violation=float(worst), converged=plan.converged and bool(np.isfinite(costs).all())
        )

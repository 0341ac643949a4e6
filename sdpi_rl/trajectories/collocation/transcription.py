"""One solve: a plan turned into a program's variables and bounds, and IPOPT's answer turned back."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sdpi_rl.trajectories.collocation.program import Outcome, Program
from sdpi_rl.trajectories.collocation.smooth import Smooth
from sdpi_rl.trajectories.collocation.terms import GAIN, WITHIN, Terms
from sdpi_rl.trajectories.collocation.units import Units
from sdpi_rl.trajectories.plan import Duals, Plan, Request, quadrature, radau

STRETCHED = 1e-6  # of a constraint's range: a smaller excess is the barrier's
USUAL_MARGIN = 0.01  # a request for more also raises the limit on margins, in proportion
FADE = 0.1  # of the plan's length, over which a margin grows where the start has no room for it
SHORTEST = 1e-4  # of its length: how far a free final time may shrink


class Collocation(Terms):
    """The programs of one degree, and the way from a plan to their variables and back."""

    def __init__(self, smooth: Smooth, degree: int) -> None:
        super().__init__(smooth, degree)
        self._programs: dict[tuple[int, bool], Program] = {}

    def _program(self, n: int, smooth: bool) -> Program:
        if (n, smooth) not in self._programs:
            intervals, end = self.indices(n)
            w = intervals[:, self.model.moving :][:, self.decision]
            rough = [(self.roughness, np.hstack([w[:-1], w[1:]]))] if smooth else []
            self._programs[n, smooth] = Program(
                int(end.max()) + 1, [(self.interval, intervals), (self.end, end), *rough]
            )
        return self._programs[n, smooth]

    def _nodes(self, plan: Plan) -> tuple[np.ndarray, ...]:
        """The model's inputs at the collocation points: (n, degree, ...)."""
        t = plan.times[:-1, None] + np.diff(plan.times)[:, None] * radau(self.degree)[1:] * WITHIN
        return t[..., None], plan.windows[:, 1:], plan.parameters, plan.decisions[:, None]

    def variables(self, plan: Plan, units: Units) -> np.ndarray:
        """A plan as the program's variables."""
        n = len(plan.decisions)
        x = (plan.states - units.x_centre) / units.x
        blocks = np.zeros((n, self.width))
        end = np.zeros(self.end_width)
        blocks[:, self.decision] = (self.model.unwound(plan.decisions) - units.w_centre) / units.w
        blocks[:, self.points] = x[1:].reshape(n, -1)
        blocks[:, self.slacks] = self.smooth.least_rate_slacks(*self._nodes(plan))[0].reshape(n, -1)
        (least,) = self.smooth.least_final_slacks(plan.states[-1], plan.parameters)
        end[: len(least)] = least
        return np.concatenate([x[0], blocks.ravel(), end, plan.parameters, np.ones(int(self.free))])

    def block_bounds(self, units: Units) -> np.ndarray:
        """The least and the largest block, (2, width), with no excess allowed."""
        model = self.model
        bounds = np.array([[-math.inf], [math.inf]]).repeat(self.width, 1)
        bounds[:, self.decision] = (np.stack([model.low, model.high]) - units.w_centre) / units.w
        bounds[:, self.points] = np.tile((self.smooth.walls - units.x_centre) / units.x, self.degree)
        bounds[:, self.excess] = 0.0
        return bounds

    def _bounds(self, guess: Plan, z: np.ndarray, units: Units, request: Request) -> np.ndarray:
        block = self.block_bounds(units)
        end = np.array([[-math.inf], [math.inf]]).repeat(self.end_width, 1)
        most = math.inf if guess.elastic else 0.0
        block[1, self.excess] = most
        end[:, self.smooth.final_slacks.shape[0] :] = [[0.0], [most]]
        bounds = np.stack([z, z])
        d = self.model.moving
        own = np.hstack([np.tile(block, len(guess.decisions)), end])
        bounds[:, d : d + own.shape[1]] = own
        if self.free:
            pivot = guess.times[request.fixed_knots - 1]
            longest = (request.latest - pivot) / (guess.times[-1] - pivot)
            bounds[:, -1] = SHORTEST * min(1.0, longest), longest
        return bounds

    def ranges(self, guess: Plan, request: Request) -> np.ndarray:
        """The least and the largest value of each constraint, (2, rows), with the margins."""
        times = guess.times
        count = self.degree * self.model.moving
        rows = np.zeros((2, len(guess.decisions), self.interval.rows))
        end = np.zeros((2, self.end.rows))
        rows[0, :, count:] = -math.inf
        end[0] = -math.inf
        end[1, self.smooth.final_rows.shape[0] :] = -request.target_room
        if len(self.path_rows):
            (first,) = self.smooth.path_values(times[:1], guess.states[0], guess.parameters, guess.decisions[0])
            elapsed = (times[:-1, None] + np.diff(times)[:, None] * self.path_shares - times[0]) / np.ptp(times)
            room = (-first[self.path_rows]).clip(0) + request.path_margin * (elapsed / FADE) ** 2
            widest = self.smooth.widest_margins[self.path_rows] * max(1.0, request.path_margin / USUAL_MARGIN)
            margins = np.minimum(request.path_margin, widest)
            rows[1, :, -len(self.path_rows) :] = -np.minimum(room, margins)
        return np.hstack([rows.reshape(2, -1), end])

    def solve(self, guess: Plan, units: Units, request: Request, seconds: float) -> Plan:
        """The local optimum near `guess`, from its start and on its mesh."""
        n = len(guess.decisions)
        times = guess.times
        z = self.variables(guess, units)
        each, last = self.data(times, units, request)
        prices = GAIN * request.roughness * np.ptp(times) / ((times[2:] - times[:-2]) / 2)
        data = np.concatenate([each.ravel(), last, prices if prices.any() else ()])
        duals = None
        if (known := guess.duals) is not None:
            of_bounds = np.concatenate([np.zeros(self.model.moving), known.bounds.ravel(), known.end_bounds])
            duals = of_bounds, np.append(known.constraints, known.end_constraints)
        (low, high) = self._bounds(guess, z, units, request)
        (least, most) = self.ranges(guess, request)
        found = self._program(n, bool(prices.any())).solve(z, data, (low, high), (least, most), duals, seconds)
        return self._priced(self._plan(found, guess, units, request))

    def _plan(self, found: Outcome, guess: Plan, units: Units, request: Request) -> Plan:
        n = len(guess.decisions)
        d = self.model.moving
        times = guess.times
        _, blocks, end = np.split(found.variables, [d, d + n * self.width])
        _, bounds, end_bounds = np.split(found.bound_multipliers, [d, d + n * self.width])
        rows, end_rows = np.split(found.multipliers, [n * self.interval.rows])
        blocks = blocks.reshape(n, -1)
        stretch = end[-1] if self.free else 1.0
        excess = np.append(blocks[:, self.excess], end[self.smooth.final_slacks.shape[0] : self.end_width])
        return Plan(
            times + (stretch - 1) * (times - times[request.fixed_knots - 1]).clip(0),
            np.vstack([guess.states[:1], units.x_centre + units.x * blocks[:, self.points].reshape(-1, d)]),
            self.model.unwound(self.model.feasible(units.w_centre + units.w * blocks[:, self.decision])),
            guess.parameters,
            converged=found.converged,
            iterations=found.iterations,
            elastic=bool((excess > STRETCHED).any()),
            duals=Duals(bounds.reshape(n, -1), rows.reshape(n, -1), end_bounds, end_rows) if found.converged else None,
            request=request,
        )

    def _priced(self, plan: Plan) -> Plan:
        """`plan` with its costs and its violation by the exact model. It has failed if that is not the problem."""
        model = self.model
        nodes = self._nodes(plan)
        (_, rate, path) = model.along(*nodes)
        (final, target) = model.at_end(plan.states[-1], plan.parameters)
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
        path = (path / self.smooth.path_ranges)[..., ~self.smooth.is_equality]
        worst = np.append(path, target / self.smooth.target_ranges).max(initial=0.0)
        converged = plan.converged and bool(np.isfinite(costs).all()) and not model.mistranslated(*nodes)
        return replace(plan, costs=costs, violation=float(worst), converged=converged)

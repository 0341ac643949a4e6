"""A model without kinks."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from sdpi_rl.problem.equalities import equalities
from sdpi_rl.trajectories.collocation.arrays import Batched, typical
from sdpi_rl.trajectories.collocation.kinks import Kinks, without_levels
from sdpi_rl.trajectories.collocation.model import Model
from sdpi_rl.trajectories.collocation.program import Program, Term
from sdpi_rl.trajectories.plan import Plan
from sdpi_rl.trajectories.scales import ranges

DEEPEST = 0.1  # of a target's range, or its usual distance: margins in a deeper one, or a half-space, are shares of it
WIDEST = 100  # tolerances: no margin is wider, however far its constraint's range reaches


class Smooth:
    """A model's expressions with their kinks rewritten, and its constraints divided by their ranges.

    `rate` and `final` depend on slacks, for which `rate_rows` and `final_rows` must be <= 0. `path` and `target` have
    a row for each smooth piece of a constraint.
    """

    def __init__(self, model: Model, better: Sequence[Plan]) -> None:
        self.model = model
        t, x, w = (
            np.concatenate(part)
            for part in zip(*((plan.times[:-1, None], plan.states[:-1], plan.decisions) for plan in better))
        )
        p = np.concatenate([np.tile(plan.parameters, (len(plan.decisions), 1)) for plan in better])
        x = x - model.turns(x - model.problem.domain.center.numpy()[: model.moving])

        def kinks(expression: ca.SX) -> Kinks:
            return Kinks(model.inputs, expression, (t, x, p, w))

        def pieces(rows: ca.SX, sizes: np.ndarray) -> list[ca.SX]:
            return [model.admitted(kinks(rows[i]).pieces() / size) for i, size in enumerate(sizes)]

        self.walls = _crossed_walls(model, t, x, p)
        self.drift = model.admitted(kinks(without_levels(model.drift, model.inputs)).rounded())
        rate = kinks(model.rate)
        final = kinks(model.final)
        self.rounded_rate = model.admitted(rate.rounded())
        self.rate_slacks, self.rate, self.rate_rows, rate_least = map(model.admitted, rate.with_slacks())
        self.final_slacks, self.final, self.final_rows, final_least = map(model.admitted, final.with_slacks())
        self.least_rate_slacks = Batched(model.inputs, [rate_least])
        self.least_final_slacks = Batched([model.x, model.p], [final_least])

        self.path_ranges, self.target_ranges = (
            ranges(model.problem, name).numpy() for name in ("constraints", "target")
        )
        path = pieces(model.path, self.path_ranges)
        self.path = ca.vertcat(ca.SX(0, 1), *path)
        self.target = ca.vertcat(ca.SX(0, 1), *pieces(model.target, self.target_ranges))

        # An equality has no room for a margin, and is given a little width instead.
        self.is_equality = equalities(model.problem).numpy() if path else np.zeros(0, dtype=bool)
        tolerances = np.asarray(model.problem.tolerances.get("constraints", ())) / self.path_ranges
        widest = np.where(self.is_equality, -tolerances / 4, WIDEST * tolerances)
        self.widest_margins = widest.repeat([part.shape[0] for part in path])
        self._deepest = DEEPEST * typical(Batched([model.x, model.p], [self.target])(x, p)[0]).clip(1)
        self.drift_values = Batched(model.inputs, [self.drift])
        self.path_values = Batched(model.inputs, [self.path])
        costate = ca.SX.sym("costate", model.moving)
        hamiltonian = self.rounded_rate + ca.dot(costate, self.drift)
        self.switching = Batched([*model.inputs, costate], [ca.gradient(hamiltonian, model.w)])
        self._centring: Program | None = None

    def centre(self, start: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A state well inside the target and near `start`, and how far inside each row of `target` it is."""
        model = self.model
        rows = self.target.shape[0]
        x, p = np.split(start, [model.moving])
        if self._centring is None:
            moved, depth, origin, scale = (ca.SX.sym("v", n) for n in (model.moving, rows, model.moving, model.moving))
            inside = ca.substitute(self.target, model.x, origin + scale * moved) + depth
            cost = 1e-2 * ca.sumsqr(moved) - ca.sum1(ca.log(depth + 1e-5))
            term = Term(ca.vertcat(moved, depth), ca.vertcat(origin, scale, model.p), cost, inside)
            self._centring = Program(model.moving + rows, [(term, np.arange(model.moving + rows)[None])])
        low = np.append((model.floor - x) / unit, np.full(rows, -5e-6))
        high = np.append((model.ceiling - x) / unit, self._deepest)
        inside_of = np.full(rows, -np.inf), np.zeros(rows)
        found = self._centring.solve(np.zeros(len(low)), np.concatenate([x, unit, p]), (low, high), inside_of)
        shift, depths = np.split(found.variables if found.converged else np.zeros(len(low)), [model.moving])
        return x + unit * shift, depths.clip(0)


def _crossed_walls(model: Model, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The state limits (2, moving) that the dynamics can push through, and infinity for the others.

    Only those become bounds. A bound that the dynamics keep by themselves, such as a concentration's zero, jams IPOPT.
    """
    (low, high) = model.usual
    walls = np.stack([model.floor, model.ceiling])
    w = model.feasible(low + (high - low) * np.random.default_rng(0).uniform(-0.5, 1.5, (len(x), len(low))).clip(0, 1))
    for side, i in zip(*np.isfinite(walls).nonzero()):
        outward = 2 * side - 1
        drift = model.along(t, np.where(np.arange(model.moving) == i, walls[side, i], x), p, w)[0][:, i]
        if (outward * drift <= 0).all():
            walls[side, i] = outward * np.inf
    return walls

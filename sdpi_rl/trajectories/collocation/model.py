"""A problem's functions as CasADi expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.graphs.casadi import lower
from sdpi_rl.graphs.graph import TraceError, trace
from sdpi_rl.problem import Ball, Finite, Problem
from sdpi_rl.trajectories.collocation.arrays import Batched, typical

MOST_STATES = 20  # a solve's time grows with their cube, and L-BFGS becomes quicker
MOST_VARIABLES = 48  # states plus controls. This is the only limit where nothing else serves, with `stop_at_target`
MOST_OPERATIONS = 20_000  # in the functions; second derivatives of more take longer to build than to do without
MOST_BLENDED = 16  # Finite controls that get a weight each; more are relaxed to the box around them
PROBES = 128  # points on which a record and its translation are checked
ROUNDING = 1e-4  # of a function's size: a user's may compute in single precision
TIES = 0.02  # the share of points that may fall on the other side of a jump


def _lowered(name: str, function: Callable[..., Tensor], examples: Sequence[Tensor], inputs: list[ca.SX]) -> ca.SX:
    try:
        return ca.densify(ca.SX(lower(trace(getattr(function, "unwrapped", function), examples), *inputs)))
    except TraceError as error:
        raise NotApplicable(f"{name} cannot be given to IPOPT, because {error}") from error


def _turns(gap: np.ndarray, period: np.ndarray) -> np.ndarray:
    return period * np.round(np.where(period > 0, gap, 0.0) / np.where(period > 0, period, 1.0))


class Model:
    """Expressions in the time `t`, the moving states `x`, the parameters `p` and the decisions `w`.

    The decisions are the controls, except that `Finite` controls are relaxed to a blend: `w` then holds the share of
    the time that each control but the first is used. A control that is an angle has no limits, and keeps turning.
    """

    def __init__(self, problem: Problem) -> None:
        if (size := problem.dim + problem.controls.dim) > MOST_VARIABLES:
            raise NotApplicable(f"it has {size:,} states and controls, and IPOPT is used up to {MOST_VARIABLES}")
        if problem.moving > MOST_STATES and not problem.stop_at_target:
            raise NotApplicable(f"it has {problem.moving} states, and IPOPT is used up to {MOST_STATES}")
        self.problem = problem
        self.moving = problem.moving
        self.t = ca.SX.sym("t")
        self.x = ca.SX.sym("x", self.moving)
        self.p = ca.SX.sym("p", problem.dim - self.moving)
        self.period = problem.period.numpy()[: self.moving]
        walls = problem.state_limits
        ends = (np.full(problem.dim, -math.inf), np.full(problem.dim, math.inf))
        self.floor, self.ceiling = (
            np.array(end[: self.moving]) for end in (ends if walls is None else (walls.low.numpy(), walls.high.numpy()))
        )
        self.settles = problem.is_endless and not problem.stop_at_target
        self._relax_controls()

        examples = problem.probe(PROBES, problem.around(problem.domain, 2), torch.Generator().manual_seed(0))
        state = ca.vertcat(self.x, self.p)

        def along(name: str) -> ca.SX:
            if (function := getattr(problem, name)) is None:
                return ca.SX(0, 1)
            u = ca.SX.sym("u", problem.controls.dim)
            return self._blended(_lowered(name, function, examples, [self.t, state, u]), u)

        def at_end(name: str) -> ca.SX:
            function = getattr(problem, name)
            return ca.SX(0, 1) if function is None else _lowered(name, function, examples[1:2], [state])

        self.drift = along("dynamics")[: self.moving]
        self.rate = along("running_cost")
        self.path = along("constraints")
        self.final = at_end("terminal_cost")
        self.target = at_end("target")
        self.inputs = [self.t, self.x, self.p, self.w]
        self.along = Batched(self.inputs, [self.admitted(part) for part in (self.drift, self.rate, self.path)])
        self.at_end = Batched([self.x, self.p], [self.admitted(part) for part in (self.final, self.target)])
        if (count := self.along.function.n_instructions()) > MOST_OPERATIONS:
            raise NotApplicable(f"its functions take {count:,} operations, and IPOPT is used up to {MOST_OPERATIONS:,}")
        self._sizes: dict[str, np.ndarray] = {}
        t, x, u = (example.numpy() for example in examples)
        if name := self.mistranslated(t[:, None], x[:, : self.moving], x[:, self.moving :], self.decisions(u)):
            raise NotApplicable(f"the translation of {name} for IPOPT differs from it")

    @torch.no_grad()
    def mistranslated(self, t: np.ndarray, x: np.ndarray, p: np.ndarray, w: np.ndarray) -> str | None:
        """The name of a function that the model does not agree with at these points, which broadcast."""
        u = self.controls(w)
        if self.points is not None:  # a blend is no control of the user's
            w = self.decisions(u)
            u = self.controls(w)
        names = "dynamics", "running_cost", "constraints", "terminal_cost", "target"
        translated = dict(zip(names, [*self.along(t, x, p, w), *self.at_end(x, p)]))
        batch = x.shape[:-1]
        t, x, p, u = (np.broadcast_to(z, (*batch, z.shape[-1])).reshape(math.prod(batch), -1) for z in (t, x, p, u))
        point = torch.tensor(t[:, 0]), torch.tensor(np.hstack([x, p])), torch.tensor(u)
        for name, function in self.problem.functions.items():
            found = translated[name].reshape(len(x), -1)
            wanted = function(*function.own(*point)).reshape(len(x), -1)[:, : found.shape[1]].numpy()
            size = self._sizes.setdefault(name, typical(wanted)) + np.abs(wanted)
            with np.errstate(invalid="ignore"):
                differs = np.isfinite(wanted) & ~(np.abs(found - wanted) <= ROUNDING * size)
            if differs.any(1).mean() > TIES:
                return name
        return None

    def _relax_controls(self) -> None:
        """Set `w`, its box `low` to `high`, a finite box `usual` for guesses, and `limits`, which must be <= 0."""
        controls = self.problem.controls
        usual = self.problem.typical_controls.bounds
        self.points: np.ndarray | None = None
        self.low, self.high = controls.bounds.low.numpy(), controls.bounds.high.numpy()
        self.usual = usual.low.numpy(), usual.high.numpy()
        if isinstance(controls, Finite) and 1 < len(controls.points) <= MOST_BLENDED:
            self.points = controls.points.numpy()
            self.usual = self.low, self.high = np.zeros(len(self.points) - 1), np.ones(len(self.points) - 1)
        self.w_period = np.zeros(len(self.low))
        if angles := list(self.problem.periodic_controls):
            self.w_period[angles] = (self.high - self.low)[angles]
            self.low = np.where(self.w_period > 0, -math.inf, self.low)
            self.high = np.where(self.w_period > 0, math.inf, self.high)
        self.w = ca.SX.sym("w", len(self.low))
        self.limits = ca.SX(0, 1)
        if self.points is not None:
            self.limits = ca.sum1(self.w) - 1
        elif isinstance(controls, Ball):
            self.limits = ca.sumsqr(self.w) / controls.radius**2 - 1

    def _blended(self, expression: ca.SX, u: ca.SX) -> ca.SX:
        if self.points is None:
            return ca.substitute(expression, u, self.w)
        first, *others = (ca.substitute(expression, u, ca.SX(point)) for point in self.points)
        return first + sum(self.w[i] * (other - first) for i, other in enumerate(others))

    def admitted(self, expression: ca.SX) -> ca.SX:
        """`expression` with the states wrapped and kept within the state limits, as the problem does."""
        x = ca.SX(self.x)
        origin = self.problem.domain.low.tolist()
        for i, (period, floor, ceiling) in enumerate(zip(self.period, self.floor, self.ceiling)):
            if period:
                x[i] -= period * ca.floor((x[i] - origin[i]) / period)
                continue
            # On a wall the slope is the one from inside, which fmax would halve.
            x[i] = ca.if_else(x[i] < floor, floor, x[i]) if floor > -math.inf else x[i]
            x[i] = ca.if_else(x[i] > ceiling, ceiling, x[i]) if ceiling < math.inf else x[i]
        return ca.substitute(expression, self.x, x)

    def turns(self, gap: np.ndarray) -> np.ndarray:
        """The whole periods nearest to a difference of states (..., moving)."""
        return _turns(gap, self.period)

    def difference(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """x - y, the short way round."""
        return x - y - self.turns(x - y) if self.problem.periodic else x - y

    def controls(self, w: np.ndarray) -> np.ndarray:
        """Decisions (..., k) as controls (..., m). A blend gives its mean."""
        if self.points is not None:
            return self.points[0] + w @ (self.points[1:] - self.points[0])
        return w - _turns(w - self.problem.controls.bounds.center.numpy(), self.w_period) if self.w_period.any() else w

    def unwound(self, w: np.ndarray) -> np.ndarray:
        """A sequence of decisions (n, k) in which no angle jumps by a turn."""
        return w - _turns(np.diff(w, axis=0, prepend=w[:1]), self.w_period).cumsum(0)

    def decisions(self, u: np.ndarray) -> np.ndarray:
        """Controls (..., m) as decisions (..., k)."""
        if self.points is None:
            return u
        nearest = np.square(u[..., None, :] - self.points).sum(-1).argmin(-1)
        return np.eye(len(self.points))[nearest, 1:]

    def feasible(self, w: np.ndarray) -> np.ndarray:
        """Decisions (..., k) brought into their set."""
        w = w.clip(self.low, self.high)
        if self.points is not None:
            return w / np.maximum(w.sum(-1, keepdims=True), 1.0)
        controls = self.problem.controls
        return controls.project(torch.from_numpy(w)).numpy() if isinstance(controls, Ball) else w

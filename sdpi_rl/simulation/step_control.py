"""Integration across one held step in as many pieces as its error needs, each trajectory by itself."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation import events, jacobians
from sdpi_rl.simulation.compiled import may_serve, run
from sdpi_rl.simulation.methods import runge_kutta, within_limits
from sdpi_rl.simulation.pieces import Method, Piece, by_jacobians, by_modes, is_jump, is_watched, piece

_MOST_ATTEMPTS = 2000  # in one step
_SHORTEST = 1e-14  # of the step
_FAR = 100  # a state this many times the domain's size may be running away ever faster
_FAR_ATTEMPTS = 30  # after which such a state is given up, unless as many again would bring it home
_STIFF_ERROR = 100.0  # times what is allowed: a piece that errs more calls for each state's own linear part
_STIFF_ATTEMPTS = 12  # and so do more attempts than this
_MODAL_ATTEMPTS = 60  # or than this, where one linear part serves all states at a far smaller price
_BRIEF = 0.01  # of the step: a piece this short adds too little cost for its bend to matter
_ACROSS_JUMP = 0.05  # the error that a jump in f counts as, so that the next piece is longer
_SAFETY = 0.7
_SHRINK = 0.1
_GROW = 6.0


class Step(NamedTuple):
    """What happened in one step of B trajectories."""

    x: Tensor  # (B, d), periodic coordinates unwrapped; NaN where the dynamics could not be followed
    cost: Tensor  # discounted to t = 0
    violation: Tensor  # the worst excess over the constraints, or 0
    breach: Tensor  # the same in tolerances: above 1, a constraint is broken
    elapsed: Tensor  # less than dt where the target was reached
    reached: Tensor  # booleans; always False without `stop_at_target`

    def then(self, later: Step) -> Step:
        """This step and a `later` one, which lasts no time where this one reached the target."""
        return Step(
            later.x,
            self.cost + later.cost,
            self.violation.maximum(later.violation),
            self.breach.maximum(later.breach),
            self.elapsed + later.elapsed,
            self.reached | later.reached,
        )

    def rows(self, rows: Tensor) -> Step:
        return Step(*(part[rows] for part in self))

    def with_rows(self, rows: Tensor, other: Step) -> Step:
        return Step(*(part.index_copy(0, rows, new) for part, new in zip(self, other)))


def integrate(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, method: Method, substeps: int, checked: bool
) -> Step:
    """Hold u for dt (B,) in `substeps` even pieces. If `checked`, rows that err are redone in as many as they need."""
    h = dt / substeps
    error = None
    total = None
    with_error = checked or may_serve(problem, x)  # so that one compiled function serves both
    for _ in range(substeps):
        point = (t, x, u, h) if total is None else (t + total.elapsed, total.x, u, h)
        tried = run(piece, problem, *point, method=method, checked=with_error)
        step = _to_target(problem, *point, method, tried)
        if checked and (found := _excessive_error(problem, *point, method, tried)) is not None:
            error = found if error is None else error.maximum(found)
            step = step._replace(x=step.x.where(error[:, None] == 0, x))
            h = h.where(error == 0, 0.0)
        total = step if total is None else total.then(step)
        h = h.where(~total.reached, 0.0) if problem.stop_at_target else h
    assert total is not None
    if error is None:
        return total
    rows = error.nonzero()[:, 0]
    redone = _in_pieces(problem.lenient, t[rows], x[rows], u[rows], dt[rows], method, substeps, error[rows])
    return total.with_rows(rows, redone)


def _excessive_error(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, h: Tensor, method: Method, tried: Piece
) -> Tensor | None:
    """The errors (B,) of the rows that need shorter pieces, and 0 for the others. None if no row does."""
    error = tried.error if method is runge_kutta else tried.error.maximum(tried.bend)
    if float(error.max()) <= 1:
        return None
    rows = (~(error <= 1) & (h > 0)).nonzero()[:, 0]
    if len(rows):
        jumps = run(is_jump, problem.lenient, t[rows], x[rows], u[rows], h[rows], method=method).flag
        rows = rows[~jumps | (tried.bend[rows] > 1)]
    return torch.zeros_like(t).index_copy(0, rows, error[rows].nan_to_num(torch.inf)) if len(rows) else None


def _to_target(problem: Problem, t: Tensor, x: Tensor, u: Tensor, h: Tensor, method: Method, tried: Piece) -> Step:
    """The piece as a step, cut short where it enters a target that stops it."""
    step = Step(tried.x, tried.cost, tried.violation, tried.breach, h, torch.zeros_like(tried.is_near))
    if not problem.stop_at_target or not len(rows := (tried.is_near & (h > 0)).nonzero()[:, 0]):
        return step
    path = events.Path(x[rows], tried.end[rows], tried.first[rows], tried.last[rows])
    low = torch.zeros_like(t[rows])
    high = torch.ones_like(low)
    for _ in range(events.ZOOMS):
        low, high, reached, is_near = run(events.zoom, problem, low, high, *path)
        if not is_near.any():
            return step
    entry = within_limits(problem, path(high[None])[0])
    elapsed = high * h[rows]
    cut = run(piece, problem, t[rows], x[rows], u[rows], elapsed, method=method, checked=True)
    arrivals = Step(entry, cut.cost, cut.violation, cut.breach, elapsed, reached)
    return step.with_rows(rows[reached], arrivals.rows(reached))


def _next_length(h: Tensor, error: Tensor) -> Tensor:
    return h * (_SAFETY * error.nan_to_num(torch.inf) ** (-1 / 3)).clamp(_SHRINK, _GROW)


def _in_pieces(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, span: Tensor, method: Method, substeps: int, error: Tensor
) -> Step:
    """The step over `span` (B,), a piece of which had this `error`."""
    none = torch.zeros_like(t)
    total = Step(x, none, none, none, none, none > 0)
    length = _next_length(span / substeps, error)
    patience = _STIFF_ATTEMPTS if (error < _STIFF_ERROR).all() else 0
    if method is by_modes:
        patience = _MODAL_ATTEMPTS
    far = _FAR * max(1.0, float((problem.domain.center.abs() + problem.domain.half_width).max()))
    going = torch.ones_like(total.reached)
    for attempt in range(_MOST_ATTEMPTS):
        if attempt == patience and problem.dim <= jacobians.MOST_STATES:
            method = by_jacobians
        left = span - total.elapsed
        going &= (left > _SHORTEST * span) & ~total.reached & (length > _SHORTEST * span)
        if attempt >= _FAR_ATTEMPTS:
            going &= (total.x.abs().amax(1) < far) | (_FAR_ATTEMPTS * length > left)
        if not len(rows := going.nonzero()[:, 0]):
            break
        h = left[rows] / (left[rows] / length[rows] - 1e-9).ceil().clamp(min=1)  # so that no sliver is left for last
        point = (t + total.elapsed)[rows], total.x[rows], u[rows], h
        tried = run(piece, problem, *point, method=method, checked=True)
        bend = tried.bend if is_watched(problem) else tried.bend.where(h > _BRIEF * span[rows], 0.0)
        error = tried.error
        if (error > 1).any():
            jumps = run(is_jump, problem, *point, method=method).flag
            error = error.where(~jumps, error.clamp(max=_ACROSS_JUMP))
        error = error.maximum(bend**1.5)
        taken = error <= 1
        step = total.rows(rows).then(_to_target(problem, *point, method, tried._replace(is_near=tried.is_near & taken)))
        total = total.with_rows(rows[taken], step.rows(taken))
        length[rows] = _next_length(h, error).minimum(span[rows] / substeps)
    is_done = total.reached | (span - total.elapsed <= _SHORTEST * span)
    return total._replace(
        x=total.x.where(is_done[:, None], torch.nan), elapsed=total.elapsed.where(total.reached, span)
    )

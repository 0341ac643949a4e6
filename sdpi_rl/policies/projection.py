"""Constraints that the control enters directly, kept by moving the control the least that will do.

Every loop has a fixed length and nothing branches on data, so a projection can be recorded and exported.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.policies import Law
from sdpi_rl.policies.lowered import export_obstacle, float32_forms
from sdpi_rl.problem import Ball, Finite, Problem
from sdpi_rl.problem.equalities import equalities
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.simulation.compiled import is_compilable
from sdpi_rl.simulation.integrator import stable_substeps, step

Excess = Callable[[Tensor, Tensor, Tensor], Tensor]
"""t (B,), x (B, d), u (B, m) -> (B, k), each to be <= 0."""

MOST_PASSES = 10
_MOST_CONTROLS = 32  # a pass takes m^3 operations
_SECANT = 1e-3  # of a control's range, which leaves a slope four digits in float32
_PARALLEL = 1e-6  # the squared sine below which a constraint is parallel to those already met
_ROUNDING = 1e-9  # of a constraint's range
_PROBES = 512


def project(problem: Problem, excess: Excess, t: Tensor, x: Tensor, u: Tensor, passes: int) -> Tensor:
    """An admissible control (B, m) near u with `excess` <= 0. An admissible u that has that already is unchanged.

    Each pass is a Newton step, and calls `excess` once, on 2 m + 1 controls for each state. Where no control meets a
    constraint, the result is at the limit that comes nearest.
    """
    if isinstance(problem.controls, Finite):
        return _nearest_allowed(problem.controls, excess, t, x, u)
    half_width = problem.typical_controls.bounds.half_width
    unit = beside(half_width.where(half_width > 0, 1.0), u)
    for _ in range(passes):
        values, slopes = _linearised(problem, excess, t, x, u, unit)
        u = problem.controls.project(u + unit * _move_inside(values, slopes))
    return u


def _at_each(excess: Excess, t: Tensor, x: Tensor, controls: Tensor) -> Tensor:
    """(K, B, m) -> (K, B, k)."""
    count = len(controls)
    return excess(t.repeat(count), x.repeat(count, 1), controls.flatten(0, 1)).unflatten(0, (count, -1))


def _nearest_allowed(controls: Finite, excess: Excess, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    points = beside(controls.points, u)
    violations = _at_each(excess, t, x, points[:, None].expand(-1, len(u), -1)).amax(2).clamp(min=0)
    is_allowed = violations <= violations.amin(0) + _ROUNDING
    distances = (points[:, None] - u).square().sum(2)
    return points[distances.where(is_allowed, torch.inf).argmin(0)]


def _linearised(
    problem: Problem, excess: Excess, t: Tensor, x: Tensor, u: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    """`excess` and the control set's own limits: their values (B, k), and their slopes (B, k, m) per `unit` of u."""
    controls = problem.controls

    def with_limits(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        if isinstance(controls, Ball):
            return torch.cat([excess(t, x, u), u.norm(dim=1, keepdim=True) - controls.radius], 1)
        return torch.cat([excess(t, x, u), controls.bounds.excess(u)], 1)

    # The functions may be undefined beyond a limit, so a secant stops there.
    shifts = (_SECANT * unit).diag_embed()[:, None]
    above = controls.bounds.project(u + shifts)
    below = controls.bounds.project(u - shifts)
    values = _at_each(with_limits, t, x, torch.cat([u[None], above, below])).nan_to_num(0.0, 0.0, 0.0)
    here, up, down = values.split([1, controls.dim, controls.dim])
    spans = ((above - below).diagonal(dim1=0, dim2=2) / unit).clamp(min=_ROUNDING)
    return here[0], (up - down).permute(1, 2, 0) / spans[:, None]


def _move_inside(values: Tensor, slopes: Tensor) -> Tensor:
    """A short move (B, m) with values + slopes . move <= 0.

    It goes to the farthest of the broken constraints, and from there on stays on that plane, m times over. That is
    the shortest move unless a constraint has to be left again, in which case the next pass does so.
    """
    lengths = (slopes.square().sum(2) + 1e-30).sqrt()
    values = values / lengths
    normals = slopes / lengths[:, :, None]
    move = torch.zeros_like(slopes[:, 0])
    for _ in range(slopes.shape[2]):
        squared_sines = normals.square().sum(2)
        sines = squared_sines.clamp(min=_PARALLEL).sqrt()
        distance, row = (values / sines).where(squared_sines > _PARALLEL, 0.0).max(1, keepdim=True)
        direction = (normals / sines[:, :, None]).gather(1, row[:, :, None].expand(-1, 1, slopes.shape[2]))
        direction = direction.where(distance[:, :, None] > 0, 0.0)
        along = (normals * direction).sum(2)
        move = move - distance * direction[:, 0]
        values = values - distance * along
        normals = normals - along[:, :, None] * direction
    return move


@dataclass(frozen=True)
class Projection:
    """Keeps the constraints numbered `rows` when the control is chosen, and `held_rows` after holding it for `dt` too.

    An equality is two opposite rows. If it involves the state, no held control can keep it between two samples.
    """

    problem: Problem
    dt: float
    rows: tuple[int, ...] = ()
    held_rows: tuple[int, ...] = ()
    passes: int = 0

    @staticmethod
    @torch.no_grad()
    def of(problem: Problem, dt: float) -> Projection:
        """The projection onto every constraint that was seen to depend on the control. With none it does nothing."""
        problem = problem.lenient
        if problem.constraints is None or problem.controls.dim > _MOST_CONTROLS:
            return Projection(problem, dt)
        t, x, u = _probes(problem)
        values = problem.constraints(t, x, u).nan_to_num()
        other_state = torch.cat([x[:, : problem.moving].roll(1, 0), x[:, problem.moving :]], 1)
        is_steered = (problem.constraints(t, x, u.roll(1, 0)).nan_to_num() != values).any(0)
        is_moving = (problem.constraints(t.roll(1), other_state, u).nan_to_num() != values).any(0)
        rows = _numbers(is_steered)
        held_rows = _numbers(is_steered & is_moving & ~equalities(problem))
        if not rows:
            return Projection(problem, dt)
        passes = passes_needed(problem, Projection(problem, dt, rows, held_rows).excess)
        return Projection(problem, dt, rows, held_rows, passes)

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The control (B, m) to apply at t (B,) and x (B, d), in place of u."""
        return project(self.problem, self.excess, t, x, u, self.passes) if self.rows else u

    def excess(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """What it keeps <= 0, (B, k)."""
        problem = self.problem
        if problem.constraints is None:
            return x[:, :0]
        now = problem.constraints(t, x, u)[:, list(self.rows)]
        if not self.held_rows:
            return now
        moved, _ = step(problem, t, x, u, self.dt, stable_substeps(problem, self.dt))
        return torch.cat([now, problem.constraints(t + self.dt, moved, u)[:, list(self.held_rows)]], 1)

    def around(self, policy: Law) -> Law:
        """`policy`, with its controls projected."""
        return ProjectedPolicy(policy, self) if self.rows else policy

    def after(self, policy: Policy) -> Policy:
        """The same for any function, which is then not saved."""
        return lambda t, x: self(t, x, policy(t, x))

    def tensors(self) -> dict[str, Tensor]:
        """What is saved of it."""
        return {name: torch.tensor(getattr(self, name), dtype=torch.int64) for name in ("rows", "held_rows", "passes")}

    @staticmethod
    def from_tensors(problem: Problem, dt: float, tensors: dict[str, Tensor]) -> Projection:
        """The inverse of `tensors`."""
        rows = tuple(tensors["rows"].long().tolist())
        held_rows = tuple(tensors["held_rows"].long().tolist())
        passes = int(tensors["passes"])
        count = 0 if problem.constraints is None else problem.constraints(*_probes(problem)).shape[1]
        if not (set(held_rows) <= set(rows) <= set(range(count)) and 0 <= passes <= MOST_PASSES):
            raise ValueError("its projection onto the constraints is damaged")
        return Projection(problem.lenient, dt, rows, held_rows, passes)


@dataclass(frozen=True)
class ProjectedPolicy:
    """`policy`, then `projection`."""

    policy: Law
    projection: Projection

    @property
    def kind(self) -> str:
        return self.policy.kind

    @property
    def follows_value(self) -> bool:
        return self.policy.follows_value

    @property
    def is_compilable(self) -> bool:
        return is_compilable(self.policy)

    def tensors(self) -> dict[str, Tensor]:
        """What is saved of it."""
        return self.policy.tensors() | {f"projection.{name}": z for name, z in self.projection.tensors().items()}

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d) -> control (B, m)."""
        return self.projection(t, x, self.policy(t, x))

    @property
    def float32_forms(self) -> list[Policy]:
        return [self.projection.after(form) for form in float32_forms(self.policy)]

    @property
    def export_obstacle(self) -> str | None:
        return export_obstacle(self.policy)


@torch.no_grad()
def passes_needed(problem: Problem, excess: Excess) -> int:
    """The fewest passes of `project` that meet `excess` at as many random points as any number of passes does."""
    t, x, u = _probes(problem)
    rounding = _ROUNDING * excess(t, x, u).nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    counts = []
    for _ in range(MOST_PASSES):
        u = project(problem, excess, t, x, u, 1)
        counts.append(int((excess(t, x, u) <= rounding).all(1).sum()))
    return 1 + counts.index(max(counts))


def _probes(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Random points about the domain, which may be a single point. Half of the controls are drawn to their limits."""
    domain = problem.domain
    reach = domain.half_width.where(domain.half_width > 0, 0.1 * domain.center.abs().clamp(min=1))
    reach[problem.moving :] = domain.half_width[problem.moving :]
    region = problem.confine(domain.center - reach, domain.center + reach)
    t, x, u = problem.probe(_PROBES, region, torch.Generator().manual_seed(0))
    typical = problem.typical_controls
    u[::2] = typical.project(torch.lerp(typical.bounds.center, u[::2], 2.0))
    return t, x, u


def _numbers(flags: Tensor) -> tuple[int, ...]:
    return tuple(flags.nonzero()[:, 0].tolist())

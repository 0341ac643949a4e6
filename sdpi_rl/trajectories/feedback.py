"""The neighbouring optimal control: how the best control changes when the state is a little off a plan.

A Riccati sweep over the second derivatives of the program's Lagrangian. An active constraint, limit or kink enters as
a stiff spring instead of a wall, which keeps the gains finite.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.trajectories.collocation.terms import GAIN
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.plan import Plan
from sdpi_rl.trajectories.plans import Plans
from sdpi_rl.trajectories.steady_state.equilibrium import convex

# A spring's force doubles over this distance: in ranges of a constraint, or in units of a control.
PATH_GIVE = 1e-2
TARGET_GIVE = 1e-3
LIMIT_GIVE = 5e-2
TARGET_FORCE = 3e-3 * GAIN  # the barrier on sides of the target that a plan does not touch, since a neighbour may
LEAST_CURVATURE = 0.02 * GAIN  # in the control, over a whole plan: singular arcs have none, and so infinite gains
CALM_GIVE = 0.1  # in place of TARGET_GIVE
CALM_CURVATURE = 10 * LEAST_CURVATURE
STIFFER = 10.0  # on the second try, where soft springs left the control's curvature negative
STEPS = 100, 400  # a sweep has at least and at most about this many, so that gains suit a control that changes often
REPEATS = 200  # of the last interval of an endless plan, to learn how the value there depends on the parameters


class Feedback(NamedTuple):
    """Near a plan the best control is u + gains dx. Unconverged plans have zeros."""

    gains: Tensor  # (n, B, m, d)


class Stages(NamedTuple):
    """A plan to second order in y = (state, parameters, stretch) and c = (decision, slacks), in the program's units."""

    motion: np.ndarray  # (n, y, y + c)
    cost: np.ndarray  # (n, y + c, y + c)
    springs: np.ndarray  # the same, of the constraints and kinks
    limits: np.ndarray  # (n, c, c), the springs of the control set
    floor: np.ndarray  # (n,)
    final: np.ndarray  # (2, y, y): the cost and the springs


def _springs(jacobian: np.ndarray, force: np.ndarray, gap: np.ndarray, give: np.ndarray | float) -> np.ndarray:
    return jacobian.swapaxes(-1, -2) @ ((np.abs(force) / (gap.clip(0) + give))[..., None] * jacobian)


def _stages(optimiser: Optimiser, plan: Plan, is_calm: bool) -> Stages:
    assert plan.duals is not None
    model = optimiser.model
    units = optimiser.solver.units
    duals = plan.duals
    form = optimiser.solver.collocation(plan.degree)
    n = len(plan.decisions)
    d = model.moving
    m = len(model.low)
    z = form.variables(plan, units)
    (own, last) = form.indices(n)
    (data, end_data) = form.data(plan.times, units, replace(plan.request, fixed_knots=1))
    upper, end_upper = np.split(form.ranges(plan, plan.request)[1], [duals.constraints.size])
    values, jacobian, hessian = form.interval.expansion(z[own], data, duals.constraints)
    gaps = upper.reshape(n, -1) - values
    block = d + np.arange(form.width)
    shared = np.arange(d + form.width, own.shape[1])
    kept = np.concatenate([np.arange(d), shared, block[: form.slacks.stop]])
    points = block[form.points]
    y = d + len(shared)
    defects = len(points)
    others = len(points) + model.limits.shape[0]

    # The collocation points follow from the rest.
    basis = np.tile(np.eye(own.shape[1])[:, kept], (n, 1, 1))
    basis[:, points] = -np.linalg.solve(jacobian[:, :defects, points], jacobian[:, :defects, kept])
    jacobian = jacobian @ basis
    springs = _springs(jacobian[:, others:], duals.constraints[:, others:], gaps[:, others:], PATH_GIVE)
    room = np.abs(form.block_bounds(units)[:, None] - z[own][:, block]).min(0)
    springs += _springs(basis[:, points], duals.bounds[:, form.points], room[:, form.points], LIMIT_GIVE)
    rim = jacobian[:, defects:others, y:]
    rim_force = duals.constraints[:, defects:others]
    limits = _springs(np.eye(len(kept) - y)[:m], duals.bounds[:, :m], room[:, :m], LIMIT_GIVE)
    limits += _springs(rim, rim_force, gaps[:, defects:others], LIMIT_GIVE)
    worth = np.exp(-model.problem.discount * (plan.times[:-1] - plan.times[0]))
    floor = (
        (CALM_CURVATURE if is_calm else LEAST_CURVATURE)
        * worth
        * np.diff(plan.times)
        / (plan.times[-1] - plan.times[0])
    )
    motion = basis[:, np.append(points[-d:], shared)]
    cost = basis.swapaxes(1, 2) @ hessian @ basis

    values, jacobian, hessian = (
        part[0] for part in form.end.expansion(z[last], end_data[None], duals.end_constraints[None])
    )
    on_target = np.arange(len(values)) >= form.smooth.final_rows.shape[0]
    gap = (end_upper - values).clip(0)
    give = CALM_GIVE if is_calm else TARGET_GIVE
    force = np.maximum(duals.end_constraints, on_target * TARGET_FORCE / (gap + give))
    held = _springs(jacobian, force, gap, np.where(on_target, give, PATH_GIVE))
    ends = np.r_[:d, d + form.end_width : last.size]
    slacks = d + np.arange(form.smooth.final_slacks.shape[0])
    coupling = held[np.ix_(slacks, ends)]
    held = held[np.ix_(ends, ends)] - coupling.T @ np.linalg.pinv(held[np.ix_(slacks, slacks)]) @ coupling
    if form.free:
        held[-1, -1] += abs(duals.end_bounds[-1]) / PATH_GIVE + LEAST_CURVATURE
    return Stages(motion, cost, springs, limits, floor, np.stack([hessian[np.ix_(ends, ends)], held]))


def _sweep(
    stages: Stages, stiffness: float, convexified: bool, repeats: int, decay: float
) -> tuple[np.ndarray, ...] | None:
    """The gains and the value's curvature, or None where they describe no minimum."""
    n, y = stages.motion.shape[:2]
    costs = stages.cost + stiffness * stages.springs
    value = stages.final[0] + stiffness * stages.final[1]
    if convexified:
        costs = convex(costs)
        value = convex(value)
    found = []
    for k in [n - 1] * repeats + list(range(n - 1, -1, -1)):
        Q = costs[k] + stages.motion[k].T @ value @ stages.motion[k]
        values, vectors = np.linalg.eigh(Q[y:, y:] + stiffness * stages.limits[k])
        if not convexified and not values[0] > -stages.floor[k]:
            return None
        gain = -(vectors / np.maximum(values, stiffness * stages.floor[k])) @ (vectors.T @ Q[y:, :y])
        value = Q[:y, :y] + Q[:y, y:] @ gain
        value = (value + value.T) / 2
        found.append((gain, value))
        value = value * (decay if len(found) <= repeats else 1.0)
    return tuple(np.stack(part[repeats:][::-1]) for part in zip(*found))


def _gains(optimiser: Optimiser, plan: Plan, is_calm: bool) -> np.ndarray:
    model = optimiser.model
    problem = optimiser.problem
    units = optimiser.solver.units
    stages = _stages(optimiser, plan, is_calm and problem.target is not None)
    repeats = REPEATS if model.settles and model.moving < problem.dim else 0
    decay = math.exp(-problem.discount * np.diff(plan.times)[-1])
    swept = (
        _sweep(stages, 1.0, False, repeats, decay)
        or _sweep(stages, STIFFER, False, repeats, decay)
        or _sweep(stages, 1.0, True, repeats, decay)
    )
    assert swept is not None
    gains, value = swept
    if problem.stop_at_target:  # the rest of the plan takes as long as suits the new state
        gains = gains - gains[:, :, -1:] * value[:, -1:] / np.abs(value[:, -1:, -1:])
    state_unit = np.append(units.x, np.ones(problem.dim - model.moving))
    gains = units.w[:, None] * gains[:, : len(units.w), : problem.dim] / state_unit
    return gains if model.points is None else (model.points[1:] - model.points[0]).T @ gains


def _subdivided(optimiser: Optimiser, plan: Plan) -> Plan:
    span = plan.times[-1] - plan.times[0]
    rate = optimiser.problem.fastest_rate
    longest = max(optimiser.dt, span / np.clip(2 * span * rate, *STEPS))
    counts = np.append(0, np.ceil(np.diff(plan.times) / longest - 1e-6).clip(1).cumsum())
    return plan.on(np.interp(np.arange(counts[-1] + 1), counts, plan.times), plan.degree)


def local_feedback(optimiser: Optimiser, plans: Plans, times: Tensor | None = None, is_calm: bool = False) -> Feedback:
    """The feedback along `plans`, which `optimiser` made, at the start of each interval or at `times` (n, B).

    Near a target the best gains outgrow the control's limits, and turn any small error of a fitted policy into
    chatter. `is_calm` gives milder ones there.
    """
    wanted = (plans.times[:-1] if times is None else times).cpu().numpy()
    gains = np.zeros((*wanted.shape, optimiser.problem.controls.dim, optimiser.problem.dim))
    for plan in {plan for plan in plans.rows if plan.duals is not None}:
        fine = _subdivided(optimiser, plan)
        rows = [other is plan for other in plans.rows]
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):  # an overflow leaves zeros
            gains[:, rows] = _gains(optimiser, fine, is_calm)[fine.interval(wanted[:, rows] + 1e-6 * optimiser.dt)]
    return Feedback(torch.from_numpy(gains).nan_to_num(0.0, 0.0, 0.0))

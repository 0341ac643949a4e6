"""Where a plan's knots go: close together where holding the control, or a long step, changes the cost."""

from __future__ import annotations

import math

import numpy as np

from sdpi_rl.trajectories.collocation.terms import GAIN
from sdpi_rl.trajectories.collocation.transcription import Collocation
from sdpi_rl.trajectories.collocation.units import Units
from sdpi_rl.trajectories.plan import Plan, lagrange, radau

MULTIPLE = 4  # meshes have a multiple of this many intervals where they can, so that few programs are built
DEFECT = 3e-3  # the cost, in its units, that an error of one unit of state counts as even where the costate is zero
MERGE = 3  # the most intervals that become one: an estimate made on short intervals says little about long ones


def errors(form: Collocation, units: Units, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Estimates, for each interval and in units of cost, of the loss from holding the control and from integration."""
    assert plan.duals is not None
    smooth = form.smooth
    model = form.model
    degree = plan.degree
    nodes = radau(plan.degree)
    t = plan.times[:-1, None, None]
    h = np.diff(plan.times)[:, None, None]
    w = plan.decisions[:, None]
    p = plan.parameters
    costates = plan.prices * units.cost / (GAIN * units.x)

    # The cost's error is the integral of the costate times the residual of the dynamics, plus the quadrature's error.
    points, weights = (part / 2 for part in np.polynomial.legendre.leggauss(degree + 1))
    points = points + 0.5
    now = t + h * points[:, None]
    x = lagrange(nodes, points) @ plan.windows
    costate = lagrange(nodes[1:], points) @ costates
    _, rate, path = model.along(now, x, p, w)
    path = path / smooth.path_ranges
    (drift,) = smooth.drift_values(now, x, p, w)
    worth = np.exp(-model.problem.discount * (now - plan.times[0]))
    residual = h * drift - lagrange(nodes, points, 1) @ plan.windows
    integration = (
        np.abs((h * worth * rate + (costate * residual).sum(2, keepdims=True))[..., 0] @ weights - plan.costs[:-1])
        / units.cost
    )
    integration += DEFECT * worth[:, 0, 0] * np.abs(weights @ residual / units.x).max(1)
    integration += (path[..., ~smooth.is_equality].max((1, 2), initial=0.0) - plan.violation).clip(0)

    # A control that could follow the Hamiltonian's slope through the interval would gain this much.
    slope = worth * smooth.switching(now, x, p, w, costate / worth.clip(1e-100))[0]
    change = np.abs(slope[:, -1] - slope[:, 0]) / (points[-1] - points[0])
    jumps = np.abs(np.diff(plan.decisions, axis=0, prepend=plan.decisions[:1], append=plan.decisions[-1:]))
    jumps[0], jumps[-1] = jumps[1], jumps[-2]
    hold = h[:, 0, 0] * (change * (jumps[:-1] + jumps[1:]) / 2).sum(1) / 24 / units.cost
    if pieces := smooth.path.shape[0]:  # a held control can touch a constraint, but cannot run along it
        checks = plan.duals.constraints[:, -len(form.path_rows) :].clip(0) @ np.eye(pieces)[form.path_rows]
        (values,) = smooth.path_values(
            t + h * np.linspace(0, 1, 5)[:, None], lagrange(nodes, np.linspace(0, 1, 5)) @ plan.windows, p, w
        )
        hold += (checks * (values.max(1) - values.mean(1))).sum(1) / GAIN
    return np.nan_to_num(hold, nan=1.0), np.nan_to_num(integration, nan=1.0)


def snapped(times: np.ndarray, dt: float) -> np.ndarray:
    """The inner knots moved to multiples of `dt`, where the environment changes the control."""
    inner = np.unique(np.round(times[1:-1] / dt)) * dt
    return np.concatenate(
        [times[:1], inner[(inner > times[0] + 1e-3 * dt) & (inner < times[-1] - 1e-3 * dt)], times[-1:]]
    )


def filled(times: np.ndarray, dt: float | None) -> np.ndarray:
    """`times`, with its longest intervals halved until their number is round. `dt` keeps the knots on its multiples."""
    for _ in range(-(len(times) - 1) % MULTIPLE):
        k = int(np.diff(times).argmax())
        times = np.insert(times, k + 1, times[k : k + 2].mean())
        times = times if dt is None else snapped(times, dt)
    return times


def least_error(error: np.ndarray, count: int) -> float:
    """The error of the best mesh of `count` intervals, if an interval's error grows with the cube of its length."""
    return float(np.cbrt(error.clip(max=1.0)).sum() ** 3 / count**2)


def refined(
    times: np.ndarray, error: np.ndarray, tolerance: float, least: int, most: int, dt: float, merge: bool
) -> np.ndarray:
    """Knots that share the error equally.

    Without `merge` no interval grows. An optimiser moves its tricks to wherever the mesh has just become coarse.
    """
    root = np.cbrt(error.clip(max=1.0))
    counts = root * math.sqrt(root.sum() / tolerance)
    # A switch of the control moves when the mesh does, so the neighbours of a short interval are short too.
    padded = np.pad(counts, 1)
    counts = np.maximum(counts, 0.4 * np.maximum(padded[:-2], padded[2:]))
    counts = np.maximum(
        counts, np.maximum(1 / MERGE if merge else 1.0, least * np.diff(times) / (times[-1] - times[0]))
    )
    counts = np.minimum(counts, (np.diff(times) / dt).clip(1))
    total = np.append(0.0, counts.cumsum())
    n = min(most, MULTIPLE * math.ceil(total[-1] / MULTIPLE))
    return np.interp(np.linspace(0, total[-1], n + 1), total, times)

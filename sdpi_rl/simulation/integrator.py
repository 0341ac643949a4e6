"""One step of the state and the cost, with the control held: plain, or with its error and its constraints checked."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.checks import positive_number
from sdpi_rl.problem import Problem
from sdpi_rl.simulation import compiled, events, jacobians, modes, rates
from sdpi_rl.simulation.methods import discounted, runge_kutta, within_limits
from sdpi_rl.simulation.pieces import Method, by_jacobians, by_modes, is_watched
from sdpi_rl.simulation.step_control import Step, integrate

_FEWEST_STEPS = 200  # in an episode, by default
_MOST_STEPS = 2000
_MANY_STATES = 20
_STABLE = 1.5  # the step times the fastest rate; Runge-Kutta blows up at 2.8
_MOST_SUBSTEPS = 1000
_MOST_EXPLICIT = 16  # substeps; beyond this the exponential method is quicker, even with a Jacobian for each state
_MOST_FOR_INPUTS = 100  # substeps
_LEEWAY = 0.3  # so that a need for up to 1.2 substeps is met by one
_FEWEST_MODES = 8  # states, for the exponential method with one linear part


def default_dt(problem: Problem) -> float:
    """A step that resolves the fastest mode, with 200 to 2,000 steps in an episode."""
    steps = math.ceil(2 * problem.duration * problem.fastest_rate)
    if steps > _FEWEST_STEPS and problem.structure is None and _MANY_STATES < problem.dim <= limits.MAX_DENSE_DIM:
        # Modes that only decay, as in diffusion, are no concern of a controller.
        poles = problem.derived(modes.linear_modes).rates
        steps = math.ceil(2 * problem.duration * float((poles - poles.real.clamp(max=0)).abs().max()))
    return problem.duration / min(_MOST_STEPS, max(_FEWEST_STEPS, steps))


def time_grid(horizon: float, dt: float) -> list[float]:
    """0, dt, 2 dt, ..., horizon. The last step is shorter when dt does not divide the horizon."""
    steps = horizon / positive_number("dt", dt)
    limits.require_at_most("The number of steps, horizon / dt,", steps, limits.MAX_STEPS, "Use a larger dt.")
    return [k * dt for k in range(max(1, math.ceil(steps - 1e-7)))] + [horizon]


def explicit_substeps(problem: Problem, dt: float) -> int:
    """How many Runge-Kutta steps a held control needs, so that the dynamics stay stable in the domain."""
    return min(_MOST_SUBSTEPS, max(1, math.ceil(dt * problem.fastest_rate / _STABLE)))


def stable_substeps(problem: Problem, dt: float) -> int:
    """The substeps to give `step` and `advance`: `explicit_substeps`, or fewer where the stiff part of f is linear."""
    explicit = explicit_substeps(problem, dt)
    if explicit <= 2 or not _FEWEST_MODES <= problem.dim <= limits.MAX_DENSE_DIM:
        return explicit
    return problem.derived(modes.exponential_substeps, float(f"{dt:.6g}"), explicit) or explicit


def _longest(dt: float | Tensor) -> float:
    return float(dt.detach().max()) if isinstance(dt, Tensor) else dt


def _plain_method(problem: Problem, dt: float | Tensor, substeps: int) -> Method:
    """The method that `stable_substeps` counted for."""
    if problem.has_derived(modes.linear_modes) and substeps < explicit_substeps(problem, _longest(dt)):
        return by_modes
    return runge_kutta


def _accurate_method(problem: Problem, dt: float, substeps: int) -> tuple[Method, int]:
    """A method and its substeps, which are enough to follow the inputs and the modes, and not only to be stable."""
    method = _plain_method(problem, dt, substeps)
    stable = explicit_substeps(problem, dt) if method is runge_kutta else substeps
    refinement = max(1, substeps // stable)
    for_inputs = min(_MOST_FOR_INPUTS, math.ceil(dt * problem.derived(rates.of_inputs)))
    for_modes = stable
    if method is runge_kutta and problem.dim <= jacobians.MOST_STATES:
        for_modes = max(stable, round(dt * problem.derived(rates.of_modes, problem.duration) + _LEEWAY))
        if for_modes > max(_MOST_EXPLICIT, for_inputs):
            return by_jacobians, refinement * max(1, for_inputs)
    return method, max(substeps, refinement * max(for_modes, for_inputs))


def final_cost(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    """The terminal cost (B,) of ending at t (B,) and x (B, d), discounted to t = 0."""
    return discounted(problem, t, problem.terminal_cost(x))


def step(
    problem: Problem,
    t: Tensor,
    x: Tensor,
    u: Tensor,
    dt: float | Tensor,
    substeps: int = 1,
    method: Method | None = None,
) -> tuple[Tensor, Tensor]:
    """Hold u (B, m) for `dt` (a float or (B,)) from t (B,) and x (B, d). Returns the next x and the cost (B,).

    Differentiable, and unchecked. The state stops at the state limits; periodic coordinates are left unwrapped.
    """
    method = method or _plain_method(problem, dt, substeps)
    h = dt / substeps
    cost = torch.zeros_like(t)
    for _ in range(substeps):
        trial = method(problem, t, x, u, h, False)
        t = t + h
        x = within_limits(problem, trial.x)
        cost = cost + trial.cost
    return x, cost


def advance(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, substeps: int = 1, checked: bool = True
) -> Step:
    """`step`, watching the constraints and the target on the way.

    If `checked`, the error is controlled too, and a state that cannot be followed comes out as NaN.
    """
    span = dt if isinstance(dt, Tensor) else torch.full_like(t, dt)
    if not (checked or is_watched(problem) or compiled.may_serve(problem, x)):
        none = torch.zeros_like(t)
        return Step(*step(problem, t, x, u, dt, substeps), none, none, span, none > 0)
    if checked:
        method, substeps = _accurate_method(problem, _longest(dt), substeps)
    else:
        method = _plain_method(problem, dt, substeps)
    total = integrate(problem, t, x, u, span, method, substeps, checked)
    if (excess := events.at_update(problem, t, x, u)) is not None:
        total = total.then(Step(total.x, 0 * t, *excess, 0 * t, total.reached))
    return total

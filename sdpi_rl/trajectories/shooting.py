"""Projected L-BFGS through the rollout, for long chains and for functions that IPOPT cannot be given."""

from __future__ import annotations

import itertools
import time

import torch
from torch import Tensor

from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import Rollout, follow
from sdpi_rl.simulation.integrator import final_cost, stable_substeps, step
from sdpi_rl.trajectories.penalties import penalised
from sdpi_rl.trajectories.scales import control_scale

MEMORY = 6  # steps from which the curvature is estimated
MOST_VALUES = 1_200_000  # in one array of states; larger batches are split
TOLERANCE = 1e-6  # of the cost: a step that gains less is idle
PATIENCE, IDLE, REFUSED = 8, 4, 1  # a descent ends after two idle steps or eight refused ones
PENALTIES = (1e1, 1e3, 1e5)  # in typical costs; a high one at the start would stall the descent
FIRST_STEP = 0.3  # of a control's scale


def play(problem: Problem, x: Tensor, times: Tensor, controls: Tensor, refine: int = 1) -> Rollout:
    """The rollout from x (B, d) of `controls` (n, B, m), projected onto the control set."""
    substeps = refine * stable_substeps(problem, float(times.diff().max()))
    return follow(problem, lambda k, t, x: problem.controls.project(controls[k].to(x)), x, times, substeps)


def _slope(problem: Problem, times: Tensor, states: Tensor, controls: Tensor) -> Tensor:
    """dJ/du (n, B, m) by the discrete adjoint, which holds one step's graph at a time."""
    substeps, slope = stable_substeps(problem, float(times.diff().max())), torch.empty_like(controls)
    with torch.enable_grad():
        x = states[-1].detach().requires_grad_()
        (costate,) = torch.autograd.grad(final_cost(problem, times[-1].expand(len(x)), x).sum() + 0 * x.sum(), x)
        for k, (now, then) in reversed(list(enumerate(itertools.pairwise(times.tolist())))):
            x, u = (z[k].detach().requires_grad_() for z in (states, controls))
            moved, cost = step(problem, x.new_full((len(x),), now), x, u, then - now, substeps)
            total = cost.sum() + (moved * costate.nan_to_num(0.0, 0.0, 0.0)).sum()
            costate, slope[k] = torch.autograd.grad(total, (x, u), materialize_grads=True)
    return slope.nan_to_num(0.0, 0.0, 0.0)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((0, 2), keepdim=True)


def _direction(slope: Tensor, history: list[tuple[Tensor, Tensor, Tensor]], rate: Tensor) -> Tensor:
    """The two-loop recursion, with a separate inverse Hessian for each trajectory."""
    weights = []
    for moved, bent, inverse in reversed(history):
        weights.append(inverse * _dot(moved, slope))
        slope = slope - weights[-1] * bent
    slope = rate * slope
    for (moved, bent, inverse), weight in zip(history, reversed(weights)):
        slope = slope + (weight - inverse * _dot(bent, slope)) * moved
    return -slope


def _descend(problem: Problem, run: Rollout, iterations: int, deadline: float | None) -> Tensor:
    times, states, u, costs, limits = run.times, run.states, run.controls, run.costs, problem.controls
    scale = control_scale(problem).to(costs)
    slope = _slope(problem, times, states, u) * scale
    rate = FIRST_STEP / slope.abs().amax((0, 2), keepdim=True).clamp(min=1e-100)
    length, idle = torch.ones_like(rate), torch.zeros_like(costs)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in range(iterations):
        # Controls that a gradient step would take to a limit just take that step.
        plain = limits.project(u - rate * slope * scale)
        free = ~limits.saturated(plain)
        newton = _direction(slope * free, history, rate) * scale
        trial = play(problem, states[0], times, u + length * newton.where(free, plain - u))
        better, small = trial.costs < costs, ~((costs - trial.costs) > TOLERANCE * costs.abs())
        idle = (idle + torch.where(better | (trial.costs == costs), IDLE, REFUSED)) * small
        moved = ((trial.controls - u) / scale).where(better[:, None], 0.0)
        states, u = trial.states.where(better[:, None], states), trial.controls.where(better[:, None], u)
        costs = trial.costs.where(better, costs)
        if (idle >= PATIENCE).all() or (deadline is not None and time.perf_counter() > deadline):
            break
        length = torch.where(better[:, None], (3 * length).clamp(max=1), length / 4)
        if better.any():
            previous, slope = slope, _slope(problem, times, states, u) * scale
            bent = (slope - previous) * (moved != 0)
            curvature = _dot(moved, bent)
            convex = curvature > 1e-10 * (_dot(moved, moved) * _dot(bent, bent)).sqrt()
            history = [*history[1 - MEMORY :], (moved, bent, (1 / curvature).where(convex, 0.0))]
            rate = (curvature / _dot(bent, bent)).where(convex, rate * (1 + better[:, None]))
    return u


@torch.inference_mode(False)
@torch.no_grad()
def improve(
    problem: Problem, x: Tensor, times: Tensor, controls: Tensor, iterations: int, deadline: float | None = None
) -> Tensor:
    """`controls` (n, B, m) from x (B, d), changed to cost less. `Finite` ones are relaxed to their box.

    Constraints and the target enter as penalties that are raised in turn, so a result may break them a little.
    """
    if isinstance(problem.controls, Finite):
        problem = problem.narrowed(problem.controls.bounds)
    x, times, controls = x.clone(), times.clone(), controls.clone()
    for stage in (
        [penalised(problem, weight, weight**-0.5 / 3) for weight in PENALTIES] if problem.is_constrained else [problem]
    ):
        for rows in torch.arange(len(x), device=x.device).split(max(1, MOST_VALUES // (len(times) * problem.dim))):
            controls[:, rows] = _descend(stage, play(stage, x[rows], times, controls[:, rows]), iterations, deadline)
    return controls

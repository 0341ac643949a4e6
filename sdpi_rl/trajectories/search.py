"""The best open-loop controls found from several first guesses."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from sdpi_rl.baselines.lqr import LQR
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.trajectories import beam, ddp, shooting
from sdpi_rl.trajectories.guesses import explore, regulated, track
from sdpi_rl.trajectories.paths import Paths, Transcription, join
from sdpi_rl.trajectories.reformulation import Smoothed

_RICCATI_SIZE = 40  # states plus controls, above which L-BFGS is the cheaper method
_TOLERANCE = 1e-6


def is_small(problem: Problem) -> bool:
    """Whether second-order methods are affordable."""
    return problem.dim + problem.controls.dim <= _RICCATI_SIZE


def _given(grid: Transcription, x: Tensor, start: Rollout | Tensor) -> Paths:
    controls = start.controls if isinstance(start, Rollout) else start
    if controls.shape != (wanted := (grid.steps, len(x), grid.problem.controls.dim)):
        raise ValueError(f"A warm start needs controls of shape {wanted}, got {tuple(controls.shape)}.")
    if isinstance(start, Rollout):
        # Replaying an unstable system without its feedback would amplify rounding errors.
        return Paths(start.states.to(x), start.controls.to(x), start.costs.to(x))
    return grid.simulate(x, lambda k, x: controls[k].to(x))


def _cheapest(first: Paths, others: Sequence[Paths]) -> Paths:
    """`first`, overwritten wherever one of `others` costs less."""
    for other in others:
        cheaper = other.costs < first.costs
        first[cheaper] = other[cheaper]
    return first


def descend(grid: Transcription, paths: Paths, iterations: int, rivals: int | None = None) -> Paths:
    """Improve `paths` by the method that suits the problem's size."""
    if is_small(grid.problem):
        return ddp.improve(grid, paths, iterations, _TOLERANCE, rivals)
    return shooting.improve(grid, paths, 3 * iterations, _TOLERANCE)


def admissible(grid: Transcription, smooth: Transcription, paths: Paths) -> Paths:
    """Paths of the smoothed problem, with controls from the original's `Finite` set if it has one."""
    if not isinstance(controls := grid.problem.controls, Finite):
        return paths
    rounded = grid.simulate(paths.states[0], lambda k, x: paths.controls[k])
    if not is_small(grid.problem):
        return rounded
    searched = beam.near(grid, controls.points.to(paths.costs), paths, ddp.local_feedback(smooth, paths))
    return _cheapest(rounded, [searched])


def solve(smooth: Transcription, x: Tensor, warm: Sequence[Paths] = (), guesses: int = 4, seed: int = 0) -> Paths:
    """The best paths found from x (B, d) on the grid of a smoothed problem."""
    generator = torch.Generator().manual_seed(seed)
    distinct, copies = x.unique(dim=0, return_inverse=True)
    if len(distinct) < len(x):  # a problem may have a single initial state
        first = torch.stack([(copies == i).int().argmax() for i in range(len(distinct))])
        return solve(smooth, distinct, [paths[first] for paths in warm], guesses, seed)[copies]
    if is_small(smooth.problem):
        paths = descend(smooth, join(explore(smooth, x, guesses, generator), *warm), 60, len(x))
        return paths[paths.best_rows(len(x))]
    try:
        guess = regulated(smooth, x, LQR(smooth.problem, smooth.dt), 1, generator)
    except NotApplicable:
        guess = smooth.simulate(x, lambda k, x: x.new_zeros(len(x), smooth.problem.controls.dim))
    return descend(smooth, _cheapest(guess, warm), 60)


@torch.no_grad()
def optimise(
    problem: Problem,
    x: Tensor,
    dt: float,
    warm_starts: Sequence[Rollout | Tensor] = (),
    guesses: int = 4,
    seed: int = 0,
) -> Rollout:
    """The cheapest trajectories found from x (B, d), on the environment's time grid and integrator.

    A warm start is a `Rollout` from the same states, or controls (n, B, m); the result never costs more than
    one. Small problems also start from beam searches and from `guesses` pushes. The optimum is local.
    """
    times, smoothed = time_grid(problem.horizon, dt), Smoothed(problem)
    grid, smooth = Transcription(problem, times), smoothed.grid(times)
    given = [_given(grid, x, start) for start in warm_starts]
    warm = [Paths(paths.states, smoothed.encode(paths.controls), paths.costs) for paths in given]
    paths = smoothed.decode(solve(smooth, x, warm, guesses, seed))
    paths = _cheapest(admissible(grid, smooth, paths), given)
    states = problem.wrap(paths.states)
    return Rollout(x.new_tensor(times), states, paths.controls, paths.costs, ~paths.costs.isfinite())


@torch.no_grad()
def replay(problem: Problem, plan: Rollout, refine: int) -> Tensor:
    """The costs (B,) of a plan under `refine` times as many Runge-Kutta substeps.

    Where it is affordable, feedback holds the plan on course: an unstable system would leave it by rounding alone.
    """
    grid, fine = (Transcription(problem, plan.times.tolist()) for _ in range(2))
    fine.substeps *= refine
    costs = fine.simulate(plan.states[0], lambda k, x: plan.controls[k]).costs
    drifted = ~torch.isclose(costs, plan.costs, rtol=1e-4, atol=0.0) & ~plan.diverged
    if drifted.any() and is_small(problem) and not isinstance(problem.controls, Finite):
        paths = Paths(plan.states, plan.controls, plan.costs)[drifted]
        held, free = track(fine, paths.states[0], grid, paths).costs, costs[drifted]
        costs[drifted] = held.where((held - paths.costs).abs() < (free - paths.costs).abs(), free)
    return costs

"""The best trajectories that can be found, as the environment would play them."""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.randomness import normal
from sdpi_rl.simulation.closed_loop import Rollout, follow
from sdpi_rl.simulation.integrator import stable_substeps, time_grid
from sdpi_rl.trajectories import rounding, shooting
from sdpi_rl.trajectories.collocation.local import FINE, Accuracy
from sdpi_rl.trajectories.collocation.model import MOST_VARIABLES
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.plans import Plans
from sdpi_rl.trajectories.scales import control_scale
from sdpi_rl.trajectories.tracking import Tracker

# For the path and the target. The next is tried where the environment's integrator still found a violation.
MARGINS = ((1e-6, 3e-3), (1e-4, 3e-2), (2e-3, 0.3))
FINITE_MARGINS = (*MARGINS[1:], (2e-2, 0.9))  # switching between a few controls makes a ripple
ITERATIONS = {True: 180, False: 30}  # of L-BFGS, with and without `search`
PUSHES = 3  # random first guesses for L-BFGS on a small problem
DRIFT = 1e-4  # of the cost: a replay that differs by more may only have left an unstable path


def better(run: Rollout, other: Rollout, rows: Tensor | None = None) -> Rollout:
    """`run`, overwritten where `other`, which holds these `rows` of it, violates less or else costs less.

    A violation within its tolerance counts as none.
    """
    rows = torch.arange(len(run.costs), device=run.costs.device) if rows is None else rows
    ours, theirs = run.breaches[rows].clamp(min=1), other.breaches.clamp(min=1)
    wins = ((theirs < ours) | ((theirs == ours) & (other.costs < run.costs[rows]))).nonzero()[:, 0]

    def merged(mine: Tensor, part: Tensor) -> Tensor:
        axis = min(1, part.ndim - 1)
        return mine.index_copy(axis, rows[wins], part.index_select(axis, wins))

    return Rollout(
        run.times, **{name: merged(part, vars(other)[name]) for name, part in vars(run).items() if name != "times"}
    )


def steps_from(problem: Problem, dt: float, t: float) -> Tensor:
    """The time t, and the environment's later ones."""
    times = torch.tensor(time_grid(problem.duration, dt), dtype=torch.float64)
    return torch.cat([times.new_full((1,), t), times[times > t + 1e-3 * dt]])


def _given(problem: Problem, x: Tensor, times: Tensor, start: Rollout | Tensor) -> Rollout:
    controls = start.controls if isinstance(start, Rollout) else start
    if controls.shape != (wanted := (len(times) - 1, len(x), problem.controls.dim)):
        raise ValueError(f"A warm start needs controls of shape {wanted}, got {tuple(controls.shape)}.")
    if isinstance(start, Rollout):  # playing an unstable system's controls again would amplify rounding errors
        return Rollout(**{name: part.to(x.device) for name, part in vars(start).items()})
    return shooting.play(problem, x, times, controls)


def _played(optimiser: Optimiser, problem: Problem, tracker: Tracker, x: Tensor) -> Rollout:
    run = follow(problem, tracker, x, tracker.times, stable_substeps(problem, optimiser.dt))
    if not isinstance(problem.controls, Finite) or problem.stop_at_target:
        return run
    controls = rounding.rounded(tracker, optimiser.solver.units.cost)
    return better(run, shooting.play(problem, x, run.times, controls))


def _shot(
    problem: Problem, x: Tensor, times: Tensor, warm: Tensor | None, search: bool, seed: int, deadline: float | None
) -> Rollout:
    """By L-BFGS: from the controls `warm`, or else from rest, and on a small problem from random pushes too."""
    rest = problem.controls.bounds.project(x.new_zeros(len(times) - 1, len(x), problem.controls.dim))
    guesses = [rest if warm is None else warm]
    if search and problem.dim + problem.controls.dim <= MOST_VARIABLES:
        size, phase = normal((2, PUSHES, *rest.shape[1:]), torch.Generator().manual_seed(seed)).to(x)
        waves = (torch.pi * (phase[:, None] + 2 * (times / times[-1])[:-1, None, None])).cos()
        guesses += [rest, *(rest + control_scale(problem).to(x) * size[:, None] * waves)]
    controls = shooting.improve(
        problem, x.repeat(len(guesses), 1), times, torch.cat(guesses, 1), ITERATIONS[search], deadline
    )
    runs = (shooting.play(problem, x, times, part) for part in controls.split(len(x), 1))
    return functools.reduce(better, runs)


@torch.no_grad()
def optimise(
    problem: Problem,
    x: Tensor,
    dt: float,
    warm_starts: Sequence[Rollout | Tensor] = (),
    seed: int = 0,
    *,
    optimiser: Optimiser | None = None,
    search: bool = True,
    accuracy: Accuracy = FINE,
    deadline: float | None = None,
    t: float = 0.0,
) -> Rollout:
    """The best trajectories found from x (B, d) at the time t, on the environment's time grid and integrator.

    They are local optima. Keeping the constraints ranks before cost. A warm start is a `Rollout` from the same states,
    or controls (n, B, m), and the result is never worse than one. `search` tries several guesses. Past `deadline`, a
    `time.perf_counter()`, it raises `TimeoutError`.
    """
    problem = problem.lenient
    times = steps_from(problem, dt, t).to(x)
    given = [_given(problem, x, times, start) for start in warm_starts]
    best = warm = functools.reduce(better, given) if given else None

    def keep(run: Rollout, rows: Tensor) -> Rollout:
        if deadline is not None and time.perf_counter() > deadline:
            raise TimeoutError("The trajectory search did not finish in the time it had.")
        return run if best is None else better(best, run, rows)

    rows = failed = torch.arange(len(x), device=x.device)
    try:
        optimiser = optimiser or Optimiser(problem, dt, seed)
    except NotApplicable as error:
        if problem.stop_at_target:
            raise NotApplicable(f"stop_at_target needs IPOPT, and {error}") from error
    else:
        guess: Rollout | Plans | None = warm
        for margin in FINITE_MARGINS if isinstance(problem.controls, Finite) else MARGINS:
            first = guess is warm
            plans = optimiser.solve(
                x[rows], t, guess, search=search and first, margin=margin, deadline=deadline, accuracy=accuracy
            )
            run = _played(optimiser, problem, Tracker(optimiser, plans, times), x[rows])
            best, again = keep(run, rows), (run.breaches.cpu() > 1) & plans.solved
            failed = rows[~(plans.solved | plans.infeasible).to(x.device) | run.diverged] if first else failed
            if not again.any():
                break
            rows, guess = rows[again.to(x.device)], plans[again]
        # Where IPOPT failed the problem is stiff or worse, and a long descent would take minutes.
        search, failed = False, failed[: 0 if problem.is_constrained else None]
    if len(failed):
        start = None if best is None else best.controls[:, failed]
        best = keep(_shot(problem, x[failed], times, start, search, seed, deadline), failed)
    assert best is not None
    return best


@torch.no_grad()
def replay(problem: Problem, run: Rollout, refine: int) -> Tensor:
    """The costs (B,) of a rollout's controls under `refine` times as many Runge-Kutta substeps.

    Where IPOPT can give it, feedback holds the rollout on course: an unstable system would leave it by rounding alone.
    """
    costs = shooting.play(problem, run.states[0], run.times, run.controls, refine).costs
    drifted = ~torch.isclose(costs, run.costs, rtol=DRIFT, atol=0.0) & ~run.diverged
    if not drifted.any() or isinstance(problem.controls, Finite):
        return costs
    try:
        optimiser = Optimiser(problem, dt := float(run.times.diff().max()))
    except NotApplicable:
        return costs
    tracker = Tracker(optimiser, optimiser.solve(run.states[0], warm=run), run.times)
    tracker.states, tracker.controls = run.states, run.controls
    held = follow(problem, tracker, run.states[0], run.times, refine * stable_substeps(problem, dt)).costs
    return held.where(drifted & ((held - run.costs).abs() < (costs - run.costs).abs()), costs)

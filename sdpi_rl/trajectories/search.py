"""The best trajectories that can be found, as the environment would play them.

IPOPT, L-BFGS and random sampling share nothing but the problem, so each can show up another's false optimum.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.randomness import normal
from sdpi_rl.simulation.closed_loop import Rollout, follow
from sdpi_rl.simulation.integrator import stable_substeps
from sdpi_rl.trajectories import sampling, shooting
from sdpi_rl.trajectories.collocation.local import FINE, Accuracy
from sdpi_rl.trajectories.collocation.model import MOST_STATES, MOST_VARIABLES
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.plans import Plans
from sdpi_rl.trajectories.regulator.steadying import Steadying
from sdpi_rl.trajectories.scales import control_scale, cost_scale
from sdpi_rl.trajectories.tracking import Tracker, replayed, steps_from

# For the path and the target. The next is tried where the environment's integrator still found a violation.
MARGINS = ((1e-6, 3e-3), (1e-4, 3e-2), (2e-3, 0.3))
FINITE_MARGINS = (*MARGINS[1:], (2e-2, 0.9))  # switching between a few controls makes a ripple
LONG = 180  # iterations of L-BFGS in a search
SHORT = 30  # from a good guess
PROBE = 2  # to test IPOPT's optimum
PUSHES = 3  # random first guesses for L-BFGS on a small problem
SAMPLED_VALUES = 200_000  # states and controls of the trajectories that are sampled around at once
BEATEN = 0.01  # of the cost: a solve that another trajectory undercuts by more has failed
DRIFT = 1e-4  # of the cost: a replay that differs by more may only have left an unstable path


class BestKnown(NamedTuple):
    """The best trajectory from each start, and where it is a weak yardstick."""

    run: Rollout
    unsolved: Tensor  # (B,) booleans: the main optimiser failed, or a rival or a warm start clearly beat it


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


def _is_beaten(problem: Problem, run: Rollout, best: Rollout, share: float = BEATEN) -> Tensor:
    size = best.costs.abs() + BEATEN**2 * cost_scale(problem)
    return (run.failed & ~best.failed) | (run.costs - best.costs > share * size)


def _given(problem: Problem, x: Tensor, times: Tensor, start: Rollout | Tensor) -> Rollout:
    controls = start.controls if isinstance(start, Rollout) else start
    if controls.shape != (wanted := (len(times) - 1, len(x), problem.controls.dim)):
        raise ValueError(f"A warm start needs controls of shape {wanted}, got {tuple(controls.shape)}.")
    if isinstance(start, Rollout):  # playing an unstable system's controls again would amplify rounding errors
        return Rollout(**{name: part.to(x.device) for name, part in vars(start).items()})
    return shooting.play(problem, x, times, controls)


def _collocated(
    optimiser: Optimiser, x: Tensor, t: float, warm: Rollout | None, search: bool, **options: Any
) -> BestKnown:
    """By IPOPT, with wider margins for as long as the replay of a solved plan fails."""
    first, *wider = FINITE_MARGINS if isinstance(optimiser.problem.controls, Finite) else MARGINS
    plans: Plans = optimiser.solve(x, t, warm, search=search, margin=first, **options)
    best = run = replayed(optimiser, plans, x.device)
    unsolved = ~(plans.solved | plans.infeasible).to(x.device) | run.diverged
    rows = torch.arange(len(x))
    for margin in wider:
        if not (again := run.failed.cpu() & plans.solved).any():
            break
        rows = rows[again]
        plans = optimiser.solve(x[rows], t, plans[again], margin=margin, **options)
        run = replayed(optimiser, plans, x.device)
        best = better(best, run, rows.to(x.device))
    return BestKnown(best, unsolved)


def _descended(problem: Problem, run: Rollout, iterations: int, deadline: float | None) -> Rollout:
    found = shooting.descend(problem, run, iterations, deadline)
    if isinstance(problem.controls, Finite):
        return better(run, shooting.play(problem, run.states[0], run.times, found.controls))
    return found


def _fairly_better(problem: Problem, best: Rollout, rival: Rollout, rows: Tensor) -> Rollout:
    rows = rows.to(best.costs.device)
    own = best.rows(rows)
    counts = own.failed | (sampling.fair_costs(problem, rival, own) < own.costs)
    return better(best, rival.rows(counts), rows[counts])


def _steadied(problem: Problem, run: Rollout, deadline: float | None) -> Rollout:
    """`run` after a descent under linear feedback, if it has many states. Without that, one that is unstable stalls."""
    is_served = problem.structure is None and problem.moving > MOST_STATES and not isinstance(problem.controls, Finite)
    if not is_served or run.diverged.any():
        return run
    try:
        law = problem.derived(Steadying.at_rest, float(f"{run.times.diff().max():.6g}"), run.costs.device)
    except torch.linalg.LinAlgError:
        return run
    return shooting.descend(problem, run, 2 * SHORT, deadline, law)


def _shot(
    problem: Problem, x: Tensor, times: Tensor, warm: Rollout | None, search: bool, seed: int, deadline: float | None
) -> BestKnown:
    """By L-BFGS: from `warm`, or else from rest, and on a small problem from random pushes too."""
    rest = problem.controls.bounds.project(x.new_zeros(len(times) - 1, len(x), problem.controls.dim))
    start = warm or shooting.play(problem, x, times, rest)
    best = _steadied(problem, start, deadline)
    if (best.failed | (best.costs == start.costs)).any():
        best = _descended(problem, best, LONG if search else SHORT, deadline)
    if search and problem.dim + problem.controls.dim <= MOST_VARIABLES:
        size, phase = normal((2, PUSHES, *rest.shape[1:]), torch.Generator().manual_seed(seed)).to(x)
        if warm is not None:
            size[0] = 0.0
        waves = (torch.pi * (phase[:, None] + 2 * (times / times[-1])[:-1, None, None])).cos()
        guesses = torch.cat([*(rest + control_scale(problem).to(x) * size[:, None] * waves)], 1)
        runs = _descended(problem, shooting.play(problem, x.repeat(PUSHES, 1), times, guesses), LONG, deadline)
        best = functools.reduce(better, map(runs.rows, torch.arange(PUSHES * len(x)).split(len(x))), best)
    return BestKnown(best, best.failed | (best.costs == start.costs))


def _sampled(problem: Problem, best: Rollout, seed: int, deadline: float | None) -> Rollout:
    patience = 8 if isinstance(problem.controls, Finite) else 2  # nothing else has chosen among those
    size = max(1, SAMPLED_VALUES // (len(best.times) * (problem.dim + problem.controls.dim)))
    for rows in torch.arange(len(best.costs), device=best.costs.device).split(size):
        best = _fairly_better(problem, best, sampling.sample(problem, best.rows(rows), patience, seed, deadline), rows)
    return best


@torch.no_grad()
def best_known(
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
) -> BestKnown:
    """The best trajectories found from x (B, d) at the time t, on the environment's time grid and integrator.

    They are local optima. Keeping the constraints ranks before cost. A warm start is a `Rollout` from the same states,
    or controls (n, B, m), and the result is never worse than one. `search` tries several guesses. Past `deadline`, a
    `time.perf_counter()`, it raises `TimeoutError`, unless only the rivals are left to run.
    """
    problem = problem.lenient
    times = steps_from(problem, dt, t).to(x)
    given = [_given(problem, x, times, start) for start in warm_starts]
    warm = functools.reduce(better, given) if given else None
    try:
        optimiser = optimiser or Optimiser(problem, dt, seed, deadline)
    except NotApplicable as error:
        if problem.stop_at_target:
            raise NotApplicable(f"stop_at_target needs IPOPT, and {error}") from error
        own, unsolved = _shot(problem, x, times, warm, search, seed, deadline)
    else:
        own, unsolved = _collocated(optimiser, x, t, warm, search, deadline=deadline, accuracy=accuracy)
    if deadline is not None and time.perf_counter() > deadline:
        raise TimeoutError("The trajectory search did not finish in the time it had.")
    best = own if warm is None else better(warm, own)
    if problem.dim + problem.controls.dim <= MOST_VARIABLES:
        best = _sampled(problem, best, seed, deadline)
    if optimiser is not None and not problem.stop_at_target:
        doubted = unsolved | _is_beaten(problem, own, best)
        if search and not problem.is_constrained:  # with constraints, a few steps only trade cost for violations
            best = _fairly_better(problem, best, _descended(problem, best, PROBE, deadline), torch.arange(len(x)))
            doubted |= _is_beaten(problem, own, best, sampling.PROGRESS)
        if len(rows := doubted.nonzero()[:, 0]):
            best = _fairly_better(problem, best, _descended(problem, best.rows(rows), SHORT, deadline), rows)
    return BestKnown(best, unsolved | _is_beaten(problem, own, best))


def optimise(*arguments: Any, **options: Any) -> Rollout:
    """The trajectories of `best_known`."""
    return best_known(*arguments, **options).run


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
    tracker.states = run.states
    tracker.controls = run.controls
    held = follow(problem, tracker, run.states[0], run.times, refine * stable_substeps(problem, dt)).costs
    return held.where(drifted & ((held - run.costs).abs() < (costs - run.costs).abs()), costs)

"""The best open-loop controls found from several first guesses."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sdpi_rl.agents.baselines.errors import NotApplicable
from sdpi_rl.agents.baselines.lqr import LQR
from sdpi_rl.agents.baselines.trajectory import beam, ddp, shooting
from sdpi_rl.agents.baselines.trajectory.paths import Paths, Transcription, difference, join
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.problem.integration import Rollout, time_grid
from sdpi_rl.problem.sets import normal, uniform

_RICCATI_SIZE = 40  # states plus controls, above which L-BFGS is the cheaper method
_TOLERANCE = 1e-6
_SCOUTS = 16


def is_small(problem: Problem) -> bool:
    """Whether second-order methods are affordable."""
    return problem.dim + problem.controls.dim <= _RICCATI_SIZE


def relaxed(problem: Problem) -> Problem:
    """The problem with `Finite` controls replaced by the box around them."""
    if not isinstance(problem.controls, Finite):
        return problem
    try:
        return problem.replace(controls=problem.controls.bounds)
    except ValueError as error:
        raise NotApplicable(f"the functions are undefined between the Finite controls: {error}") from error


def refine(grid: Transcription, paths: Paths, iterations: int, tolerance: float = _TOLERANCE) -> Paths:
    """Improve `paths` by the method that suits the problem's size."""
    if is_small(grid.problem):
        return ddp.improve(grid, paths, iterations, tolerance)
    return shooting.improve(grid, paths, 2 * iterations, tolerance)


def _first_guesses(grid: Transcription, x: Tensor, guesses: int, generator: torch.Generator) -> Paths:
    """The regulator; the resting control; then random pushes, followed by each of those two in turn."""
    problem, regulator = grid.problem, LQR(grid.problem, grid.times[1])
    shape = (guesses, len(x), problem.controls.dim)
    size, phase, cycles = normal(shape, generator), uniform(shape, generator), 3 * uniform(shape, generator)
    until = uniform((guesses, len(x), 1), generator).square()
    until[:2] = 0.0
    regulated = (torch.arange(guesses, device=x.device) % 2 == 0).repeat_interleave(len(x))[:, None]
    size, phase, cycles, until = (z.flatten(0, 1).to(x) for z in (size, phase, cycles, until))
    rest, reach = regulator.resting_control.to(x), 1.5 * size * grid.u_scale.to(x)

    def law(k: int, x: Tensor) -> Tensor:
        push = rest + reach * (2 * math.pi * (phase + cycles * k / grid.steps / until)).cos()
        feedback = regulator._control(x.new_full((len(x),), grid.times[k]), x)
        return push.where(k < until * grid.steps, feedback.where(regulated, rest))

    return grid.simulate(x.repeat(guesses, 1), law)


def track(grid: Transcription, x: Tensor, source: Transcription, paths: Paths) -> Paths:
    """Follow `paths`, which live on the grid `source`, from x under their own feedback gains."""
    gains = ddp.local_feedback(source, paths).gain * grid.u_scale.to(x)[:, None] / grid.x_scale.to(x)
    knots = x.new_tensor(source.times)
    index = torch.bucketize(x.new_tensor(grid.times[:-1]) + 1e-9 * knots[1], knots[1:-1]).tolist()

    def law(k: int, x: Tensor) -> Tensor:
        j = index[k]
        share = (grid.times[k] - source.times[j]) / (source.times[j + 1] - source.times[j])
        place = paths.states[j] + share * difference(grid.problem, paths.states[j + 1], paths.states[j])
        return paths.controls[j] + (gains[j] @ difference(grid.problem, x, place)[:, :, None])[:, :, 0]

    return grid.simulate(x, law)


def _best_of_guesses(grid: Transcription, x: Tensor, guesses: int, seed: int) -> tuple[Paths, bool]:
    """The best optimum reached from each state, and whether the first guess ever led to a worse one."""
    paths = _first_guesses(grid, x, guesses, torch.Generator().manual_seed(seed))
    paths = ddp.improve(grid, paths, 60, 1e-4, rivals=len(x))
    best = paths[paths.best_rows(len(x))]
    return best, not (paths.costs[: len(x)] < best.costs + 2e-3 * best.costs.abs().median() + 1e-100).all()


def _borrow(grid: Transcription, best: Paths) -> Paths:
    """Restart each state from its neighbours' solutions, for as long as that finds better optima."""
    x = best.states[0]
    distance = torch.stack([(difference(grid.problem, x, z) / grid.x_scale.to(x)).norm(dim=1) for z in x])
    nearest = distance.argsort(1)[:, 1:5]
    for _ in range(4):
        borrowed = track(grid, x.repeat(nearest.shape[1], 1), grid, best[nearest.T.flatten()])
        paths, before = ddp.improve(grid, join(best, borrowed), 40, 1e-4, rivals=len(x)), best.costs
        best = paths[paths.best_rows(len(x))]
        if not (best.costs < before - 0.01 * best.costs.abs()).any():
            break
    return best


def _explore(grid: Transcription, x: Tensor, guesses: int, seed: int) -> Paths:
    """Sort out the local optima on a coarser grid, and bring the best of them back to `grid`."""
    problem = grid.problem
    stride = max(1, int(grid.steps / min(200, max(40, 1.5 * problem.horizon * problem._fastest_rate))))
    coarse = Transcription(problem, [*grid.times[:-1:stride], grid.times[-1]])
    # A few scouts, with more guesses each, tell whether the others need more than one.
    best, several = _best_of_guesses(coarse, x[:_SCOUTS], max(guesses, 48 // len(x)), seed)
    if len(x) > _SCOUTS:
        best = join(best, _best_of_guesses(coarse, x[_SCOUTS:], guesses if several else 2, seed + 1)[0])
    return track(grid, x, coarse, _borrow(coarse, best) if several and len(x) > 1 else best)


def _given(grid: Transcription, x: Tensor, start: Rollout | Tensor) -> Paths:
    controls = start.controls if isinstance(start, Rollout) else start
    if controls.shape != (wanted := (grid.steps, len(x), grid.problem.controls.dim)):
        raise ValueError(f"A warm start needs controls of shape {wanted}, got {tuple(controls.shape)}.")
    if isinstance(start, Rollout):
        # Replaying an unstable system without its feedback would amplify rounding errors.
        return Paths(start.states.to(x), start.controls.to(x), start.costs.to(x))
    return grid.simulate(x, lambda k, x: controls[k].to(x))


@torch.no_grad()
def optimise(
    problem: Problem,
    x: Tensor,
    dt: float,
    warm_starts: Sequence[Rollout | Tensor] = (),
    guesses: int = 6,
    seed: int = 0,
) -> Rollout:
    """The cheapest trajectories found from x (B, d), on the environment's time grid and integrator.

    A warm start is a `Rollout` from the same states, or controls (n, B, m); the result never costs more than
    one. Small problems also start from `guesses` first guesses each. The optimum is local: the best found.
    """
    count, times = len(x), time_grid(problem.horizon, dt)
    grid, smooth = Transcription(problem, times), Transcription(relaxed(problem), times)
    given = [_given(grid, x, start) for start in warm_starts]
    warm = [(paths := join(*given))[paths.best_rows(count)]] if len(given) > 1 else given
    if is_small(problem):
        paths = join(_explore(smooth, x, guesses, seed), *warm)
        paths = ddp.improve(smooth, paths, 60, _TOLERANCE, rivals=count)
        paths = paths[paths.best_rows(count)]
    else:
        paths = _first_guesses(smooth, x, 1, torch.Generator().manual_seed(seed))
        for other in warm:
            cheaper = other.costs < paths.costs
            paths[cheaper] = other[cheaper]
        paths = refine(smooth, paths, 100)
    if isinstance(problem.controls, Finite):
        rounded = grid.simulate(x, lambda k, x, plan=paths.controls: plan[k])  # type: ignore[misc]
        if is_small(problem):
            warm = [*warm, beam.search(grid, problem.controls.points.to(x), paths, ddp.local_feedback(smooth, paths))]
        paths = (paths := join(rounded, *warm))[paths.best_rows(count)]
    states = problem._wrap(paths.states)
    return Rollout(x.new_tensor(times), states, paths.controls, paths.costs, ~paths.costs.isfinite())

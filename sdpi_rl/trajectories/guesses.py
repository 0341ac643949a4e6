"""First guesses for the optimiser, and the choice among the local optima they lead to."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.baselines.lqr import LQR
from sdpi_rl.randomness import normal, uniform
from sdpi_rl.trajectories import beam, ddp
from sdpi_rl.trajectories.paths import Paths, Transcription, difference, join

_SCOUTS = 16


def regulated(grid: Transcription, x: Tensor, regulator: LQR, count: int, generator: torch.Generator) -> Paths:
    """`count` guesses a state: the regulator; the resting control; then each of those after a random push."""
    shape = (count, len(x), grid.problem.controls.dim)
    size, phase, cycles = normal(shape, generator), uniform(shape, generator), 3 * uniform(shape, generator)
    until = uniform((count, len(x), 1), generator).square()
    until[:2] = 0.0
    closed = (torch.arange(count, device=x.device) % 2 == 0).repeat_interleave(len(x))[:, None]
    size, phase, cycles, until = (z.flatten(0, 1).to(x) for z in (size, phase, cycles, until))
    rest, reach = regulator.resting_control.to(x), 1.5 * size * grid.u_scale.to(x)

    def law(k: int, x: Tensor) -> Tensor:
        push = rest + reach * (2 * math.pi * (phase + cycles * k / grid.steps / until)).cos()
        feedback = regulator.act(x.new_full((len(x),), grid.times[k]), x)
        return push.where(k < until * grid.steps, feedback.where(closed, rest))

    return grid.simulate(x.repeat(count, 1), law)


def _searched(grid: Transcription, x: Tensor, rest: Tensor) -> list[Paths]:
    """Guesses from beam searches over the resting control and the limits of each coordinate."""
    bounds = grid.problem.controls.bounds
    if bounds.dim > 2:
        return []
    levels = torch.cartesian_prod(*torch.stack([rest, bounds.low, bounds.high], 1)).view(-1, bounds.dim)
    return [beam.afar(grid, x, grid.problem.controls.project(levels).to(x), focus) for focus in (0.3, 0.9)]


def track(grid: Transcription, x: Tensor, source: Transcription, paths: Paths) -> Paths:
    """Follow `paths`, which live on the grid `source`, from x under their own feedback gains."""
    gains = ddp.local_feedback(source, paths).gain * grid.u_scale.to(x)[:, None] / grid.x_scale.to(x)
    knots = x.new_tensor(source.times)
    index = torch.bucketize(x.new_tensor(grid.times[:-1]) + 1e-9 * knots[1], knots[1:-1]).tolist()

    held: dict[int, Tensor] = {}  # the gains were designed for controls held over the source's steps

    def law(k: int, x: Tensor) -> Tensor:
        if (j := index[k]) in held:
            return held[j]
        share = min(1.0, (grid.times[k] - source.times[j]) / (source.times[j + 1] - source.times[j]))
        place = paths.states[j] + share * difference(grid.problem, paths.states[j + 1], paths.states[j])
        held[j] = paths.controls[j] + (gains[j] @ difference(grid.problem, x, place)[:, :, None])[:, :, 0]
        return held[j]

    return grid.simulate(x, law)


def _best_optimum(grid: Transcription, count: int, *guesses: Paths) -> tuple[Paths, bool]:
    """The best optimum reached from each of `count` states, and whether any is clearly below the first guess's."""
    paths = ddp.improve(grid, join(*guesses), 60, 1e-4, rivals=count)
    best = paths[paths.best_rows(count)]
    margin = 5e-3 * torch.maximum(best.costs.abs(), best.costs.abs().median())
    return best, not (paths.costs[:count] <= best.costs + margin).all()


def _borrow(grid: Transcription, best: Paths) -> Paths:
    """Restart each state from its neighbours' solutions, for as long as that finds better optima."""
    x = best.states[0]
    distance = torch.stack([(difference(grid.problem, x, z) / grid.x_scale.to(x)).norm(dim=1) for z in x])
    nearest = distance.argsort(1)[:, 1:5]
    for _ in range(3):
        borrowed = track(grid, x.repeat(nearest.shape[1], 1), grid, best[nearest.T.flatten()])
        best, improved = _best_optimum(grid, len(x), best, borrowed)
        if not improved:
            break
    return best


def explore(grid: Transcription, x: Tensor, guesses: int, generator: torch.Generator) -> Paths:
    """Sort out the local optima on a coarser grid, and bring the best of them back to `grid`."""
    coarse = grid.coarsened(40, 200)
    regulator = LQR(grid.problem, coarse.dt)

    def solve(x: Tensor, count: int) -> tuple[Paths, bool]:
        searched = _searched(coarse, x, regulator.resting_control) if count > 2 else []
        return _best_optimum(coarse, len(x), regulated(coarse, x, regulator, count, generator), *searched)

    # A few scouts tell whether there are several optima, and so whether the other states need every guess.
    best, several = solve(x[:_SCOUTS], max(guesses, min(24, 48 // len(x))))
    if not (coarse.resolves(best) | best.costs.isinf()).all():
        # The optimiser has found errors of the long steps to exploit, so integrate as finely as `grid` does.
        coarse.substeps, coarse.wary = grid.substeps * round(coarse.dt / grid.dt), True
        sound = solve(x[:_SCOUTS], guesses)
        coarse.wary = bool(sound[0].costs.isfinite().all())
        best, several = sound if coarse.wary else (best, several)
    if len(x) > _SCOUTS:
        best = join(best, solve(x[_SCOUTS:], guesses if several else 2)[0])
    return track(grid, x, coarse, _borrow(coarse, best) if several and len(x) > 1 else best)

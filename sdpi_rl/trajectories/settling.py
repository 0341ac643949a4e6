"""How long an episode must last for a problem with an infinite horizon to settle."""

from __future__ import annotations

import math
import weakref

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.trajectories.collocation.model import MOST_STATES
from sdpi_rl.trajectories.optimiser import OWN_SEEDS, Optimiser
from sdpi_rl.trajectories.penalties import penalised
from sdpi_rl.trajectories.plan import Plan
from sdpi_rl.trajectories.regulator.stationary import Regulator
from sdpi_rl.trajectories.shooting import PENALTIES, improve, play
from sdpi_rl.trajectories.steady_state.resting import find_equilibrium

STARTS = 6  # the furthest out of many drawn ones
STEPS = 400  # of a trial episode
SHOT_STEPS = 40  # without IPOPT: with these iterations, a few seconds' worth
SHOT_ITERATIONS = 60
SETTLED = 1e-2  # of the way to rest; for a cost, its square
UNPAID = 1e-3  # of the cost of a large problem, whose slowest modes would draw an episode out
SPARE = 1.3  # times the slowest trial: other starts may be slower
FIRST = 10.0  # time constants in the first trial episode
LONGER = 4.0  # times a trial episode that was too short
TRIALS = 8  # such episodes at most
TURNS = 4  # of a cycle, where that is the best behaviour
FORGOTTEN = 9.0  # time constants of the discount, after which nothing counts
ZERO = 1e-5  # of the running cost over the domain

_known: weakref.WeakKeyDictionary[Problem, float] = weakref.WeakKeyDictionary()


def _infinite(reason: str) -> ValueError:
    return ValueError(
        f"The cost over an infinite horizon is infinite: {reason}. Give the problem a discount, or subtract the "
        "constant from running_cost, so that it is 0 at rest."
    )


def _require_free_rest(problem: Problem, x: Tensor, rate: float, control: Tensor) -> None:
    if problem.discount or problem.stop_at_target:
        return
    t, _, u = problem.probe(len(x), problem.domain, torch.Generator().manual_seed(0))
    sizes = (float(problem.running_cost(t, x, held).detach().abs().max()) for held in (control.expand_as(u), u))
    if abs(rate) > ZERO * (next(sizes) + SETTLED**2 * next(sizes)):
        raise _infinite(f"at the cheapest state of rest, running_cost is {rate:.4g}")


def _last_above(times: Tensor, left: Tensor, share: float) -> float:
    """The first of `times` from which on `left` stays below this share of its largest value. Both are (n + 1, B)."""
    above = (left > share * left.max()).roll(1, 0)
    return math.inf if above[0].any() else float(times.where(above, 0.0).max())


def _turns(optimiser: Optimiser, plan: Plan) -> float:
    """How often the state that swings most goes to and fro, or round, along a plan."""
    states = plan.at(np.linspace(plan.times[0], plan.times[-1], STEPS))
    angles = list(optimiser.problem.periodic)
    states[:, angles] = np.sin(2 * math.pi * states[:, angles] / optimiser.model.period[angles])
    gaps = (states - states[STEPS // 3 :].mean(0)) / optimiser.solver.units.x
    swing = gaps[:, gaps[STEPS // 3 :].std(0).argmax()]
    return np.count_nonzero(np.diff(swing[np.abs(swing) > SETTLED] > 0)) / 2


def _planned(optimiser: Optimiser, x: Tensor) -> float:
    """When the optimal trajectories from x have settled, or gone round their cycle a few times; or else infinity."""
    problem = optimiser.problem
    model = optimiser.model
    equilibria = optimiser.equilibria
    for start in x if equilibria is not None else ():
        if equilibria is not None and (rest := equilibria.at(start[model.moving :].numpy())).found:
            _require_free_rest(problem, x, rest.rate, torch.from_numpy(model.controls(rest.decision)))
    plans = optimiser.solve(x, search=True)
    if problem.stop_at_target:
        return float(plans.times[-1].max()) if plans.solved.all() else math.inf
    if not len(plans := plans[plans.solved]):
        return problem.duration / SPARE
    turns = float(np.median([_turns(optimiser, plan) for plan in plans.rows])) if optimiser.cycles else 0.0
    cycled = problem.duration * TURNS / turns if turns >= TURNS / 2 else None
    if not problem.discount:
        left = plans.cost_to_go.abs() + plans.cost_to_go[-2].abs()
        return max(_last_above(plans.times, left, SETTLED**2), cycled or 0.0)
    if equilibria is None:
        return cycled or math.inf
    scale = torch.from_numpy(equilibria.settling / optimiser.solver.units.x)
    gaps = (plans.states - plans.states[-1])[..., : model.moving] * scale
    return _last_above(plans.times, gaps.norm(dim=2), SETTLED)


def _by_shooting(problem: Problem, x: Tensor) -> float:
    """A rough settling time by L-BFGS. It may fail to settle what could be settled, so that proves nothing."""
    state, control = find_equilibrium(penalised(problem, PENALTIES[-1], 0.0))
    _require_free_rest(problem, x, float(problem.running_cost(0 * state[:1], state[None], control[None])), control)
    for duration in (problem.duration, LONGER * problem.duration):
        times = torch.linspace(0, duration, SHOT_STEPS + 1, dtype=x.dtype)
        lasting = problem.lasting(duration)
        guess = control.expand(SHOT_STEPS, len(x), -1)
        run = play(lasting, x, times, improve(lasting, x, times, guess, SHOT_ITERATIONS))
        rates = run.step_costs[:, ~run.diverged] * (problem.discount * times[:-1, None]).exp()
        # The end of a finite episode is no guide, since nothing after it counts.
        n = 3 * SHOT_STEPS // 4
        left = (rates[:n] - (rates[n] if problem.discount else 0.0)).abs()
        if left.numel() and 0 < (needed := _last_above(times[:n, None].expand_as(left), left, SETTLED)) < math.inf:
            return 2 * SPARE * needed  # a cost falls to its square in twice the time
    return duration


def _by_regulator(problem: Problem, x: Tensor) -> float:
    """A settling time for many states: that of the linear closed loop, and more where the controls saturate."""
    free = penalised(problem, PENALTIES[-1], 0.0)
    regulator = free.derived(Regulator.of, x.device)
    state = regulator.state
    control = regulator.control
    _require_free_rest(problem, x, float(problem.running_cost(0 * state[:1], state[None], control[None])), control)
    offsets = problem.difference(x, state)
    linear = regulator.settling_time(offsets[:, : problem.moving], UNPAID)
    if linear is None:
        return _by_shooting(problem, x)
    wanted = control - offsets @ regulator.model.gain(regulator.P)[:, :-1].T
    overload = (wanted - control).norm() / (problem.controls.project(wanted) - control).norm()
    return SPARE * linear * min(LONGER, float(overload.nan_to_num(1.0)))


def _pace(problem: Problem) -> float:
    """A rate at which things happen: the fastest mode's, or that at which the states cross the domain."""
    size = problem.domain.half_width + problem.domain.center.abs()
    drift = problem.dynamics(*problem.probe(64, problem.domain, torch.Generator().manual_seed(0))).detach()
    crossing = (
        drift.abs().median(0).values / size.where(size > 0, size.max().clamp(min=1e-100) if size.any() else 1.0)
    ).max()
    return max(problem.fastest_rate, float(crossing)) or 1.0


def _search(problem: Problem) -> float:
    x = problem.sample_starts(64 * STARTS, torch.Generator().manual_seed(OWN_SEEDS))
    if problem.target is not None:
        x = x[problem.target(x).amax(1) > 0]
        if not len(x):  # every episode ends at once
            return FIRST / _pace(problem)
    distances = ((x - x.mean(0)) / x.std(0, correction=0)).nan_to_num(0.0, 0.0, 0.0).norm(dim=1)
    x = x[distances.topk(min(STARTS, len(x))).indices]
    longest = FORGOTTEN / problem.discount if problem.discount else math.inf
    duration = min(longest, FIRST / _pace(problem))
    too_short = 0.0
    for _ in range(TRIALS):
        lasting = problem.lasting(duration)
        try:
            optimiser = Optimiser(lasting, duration / STEPS)
        except NotApplicable as error:
            if problem.stop_at_target:
                raise ValueError(
                    f"Give episode_time: the time to reach the target is not known, as {error}."
                ) from error
            estimate = _by_regulator if problem.moving > MOST_STATES else _by_shooting
            return min(longest, estimate(lasting, x))
        needed = SPARE * _planned(optimiser, x)
        if optimiser.cycles and 0 < needed < math.inf:  # longer trials would only have more turns to resolve
            return min(longest, needed)
        if needed > duration * (1 + 1e-9):
            if duration == longest:
                return longest
            too_short = duration
            duration = min(longest, LONGER * duration)
        elif 0 < LONGER**2 * needed < duration and not too_short:  # the mesh was too coarse to tell
            duration = 2 * needed
        else:
            return needed or duration
    if problem.stop_at_target:
        raise ValueError(
            f"Some initial states cannot reach the target within {too_short:.3g}. "
            "Narrow the domain, or give episode_time."
        )
    if not problem.discount:
        raise _infinite(f"the best trajectories found still cost something after a time of {too_short:.3g}")
    return duration


def settling_time(problem: Problem) -> float:
    """An episode's length within which optimal control brings the whole domain to rest, or to the target.

    Raises `ValueError` if the cost has no discount and never stops growing.
    """
    if (joined := problem.joined) not in _known:
        needed = _search(joined.lenient)
        digit = 10.0 ** (math.floor(math.log10(needed)) - 1)
        _known[joined] = float(f"{math.ceil(needed / digit - 1e-9) * digit:.2g}")
    return _known[joined]

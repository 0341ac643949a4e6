"""Fresh episodes of the policy that acts, turned into a closed-loop statement. docs/theory.md has the proof."""

from __future__ import annotations

import contextlib
import math
import time
import timeit
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem.saved_starts import SavedStarts
from sdpi_rl.simulation.closed_loop import Controller, Rollout, follow, rollout
from sdpi_rl.simulation.integrator import stable_substeps, time_grid
from sdpi_rl.simulation.sampled_plant import Draws, SampledPlant
from sdpi_rl.theory.certificates.actor import Actor
from sdpi_rl.theory.certificates.closed_loop import ClosedLoop, Gap
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.search import best_known

_COVERAGES = (0.999, 0.99, 0.95, 0.9)  # few and far apart, so that one machine nearly always chooses the same
_MOST_EPISODES = 1_000_000
_MOST_NUMBERS = 8_000_000  # in the states of one block of episodes
_TIMED_STEPS = 3
_EPISODES_SHARE = 0.6  # of the time; the rest is for the gap and for a wrong guess
_GAP_COVERAGES = _COVERAGES[1:]  # an optimised trajectory costs as much as hundreds of episodes
_TRIED_STARTS = 8  # that are optimised only to see how long it takes
_STREAM = 0x63657274  # keeps these starts apart from those that training or an audit draws with the same seed


def episodes_needed(coverage: float, confidence: float) -> int:
    """The least n with coverage^n <= 1 - confidence. The largest of n draws then exceeds that share of all."""
    count = math.ceil(math.log1p(-confidence) / math.log(coverage))
    limits.require_at_most("The number of episodes", count, _MOST_EPISODES, "Ask for a lower coverage or confidence.")
    return count


def failure_rate(failures: int, episodes: int, confidence: float) -> float:
    """The upper confidence limit of Clopper and Pearson."""
    from scipy.special import betaincinv

    return float(betaincinv(failures + 1, episodes - failures, confidence)) if failures < episodes else 1.0


def claim_confidence(confidence: float) -> float:
    """The confidence of each of the statement's two claims, so that they hold together with `confidence`."""
    return 1 - (1 - confidence) / 2


def _coverage_of(episodes: int, confidence: float) -> float:
    """The inverse of `episodes_needed`, rounded down."""
    return math.floor(1e4 * (1 - confidence) ** (1 / episodes)) / 1e4


class _Episodes:
    """Samples of episodes from independent starts. Those that choose a sample's size are no part of it."""

    def __init__(self, actor: Actor, seed: int) -> None:
        self.actor = actor
        self.problem = actor.problem
        stream = int(np.random.SeedSequence([seed, _STREAM]).generate_state(1)[0])
        self.generator = torch.Generator(actor.device).manual_seed(stream)
        self.steps = math.ceil(self.problem.duration / actor.dt)
        self.block = max(1, _MOST_NUMBERS // (self.steps * self.problem.dim))
        self.plant = None if actor.plant is None else SampledPlant(self.problem, actor.plant, actor.dt)
        self.saved = self.problem.starts.held_out if isinstance(self.problem.starts, SavedStarts) else None
        self.available = math.inf if self.saved is None else len(self.saved)
        """The most independent starts in one sample."""

    def starts(self, count: int) -> Tensor:
        if self.saved is None:
            return self.problem.sample_starts(count, self.generator)
        order = torch.randperm(len(self.saved), generator=self.generator, device=self.generator.device)
        return self.saved.to(order.device, torch.float64)[order[:count]]

    def _plants(self, count: int, steps: int | None = None) -> Draws | None:
        return None if self.plant is None else self.plant.draw(count, self.generator, steps)

    def runs(self, count: int) -> Iterator[tuple[Tensor, Rollout]]:
        for x in self.starts(count).split(self.block):
            yield x, rollout(self.problem, self.actor.policy, x, self.actor.dt, plant=self._plants(len(x)))

    def seconds(self, count: int) -> float:
        """About how long `count` episodes take, from the quicker of two tries of a few steps."""
        x = self.problem.sample_starts(min(count, self.block), self.generator)
        times = time_grid(self.problem.duration, self.actor.dt)[: _TIMED_STEPS + 1]
        policy = self.actor.policy
        law = policy if isinstance(policy, Controller) else lambda k, t, x: policy(t, x)
        plants = self._plants(len(x), len(times) - 1)
        substeps = stable_substeps(self.problem, self.actor.dt)
        tries = timeit.repeat(lambda: follow(self.problem, law, x, times, substeps, plant=plants), repeat=2, number=1)
        return min(tries) / (len(times) - 1) * self.steps * count / len(x)

    def largest_gap(self, count: int, optimiser: Optimiser | None, deadline: float) -> tuple[float, int]:
        """The most that one of `count` episodes costs above the best trajectory found, and how many solves failed."""
        gaps = []
        unsolved = 0
        for x, run in self.runs(count):
            best = best_known(
                self.problem, x, self.actor.dt, [run], optimiser=optimiser, search=False, deadline=deadline
            )
            gaps.append(run.costs - best.run.costs)
            unsolved += int(best.unsolved.sum())
        return _largest(torch.cat(gaps)), unsolved


def _largest(values: Tensor) -> float:
    return float(values.nan_to_num(math.inf, math.inf).max())


def _gap(episodes: _Episodes, coverage: float, confidence: float, seconds: float) -> Gap | str:
    """The gap at the highest coverage, up to about `coverage`, that there is time for; or why there is none."""
    if episodes.plant is not None:
        return "optimised trajectories know nothing of the plant's faults, and no controller on it need reach them."
    deadline = time.perf_counter() + seconds
    optimiser = None
    with contextlib.suppress(NotApplicable):  # `best_known` has a slower method for what this cannot serve
        optimiser = Optimiser(episodes.problem, episodes.actor.dt)
    try:
        episodes.largest_gap(1, optimiser, deadline - seconds / 2)  # the first solve also builds the solver
        started = time.perf_counter()
        episodes.largest_gap(_TRIED_STARTS, optimiser, deadline - seconds / 3)
        most = _TRIED_STARTS * (deadline - time.perf_counter()) / (time.perf_counter() - started)
        most = min(most, episodes.available)
        fitting = (c for c in _GAP_COVERAGES if c <= coverage and episodes_needed(c, confidence) <= most)
        coverage = next(fitting, min(coverage, _GAP_COVERAGES[-1]))
        count = episodes_needed(coverage, confidence)
        excess, unsolved = episodes.largest_gap(count, optimiser, deadline)
        return Gap(excess, coverage, count, unsolved)
    except TimeoutError:
        return f"optimising the trajectories takes more than {seconds:.2g} s. An audit against `optimal` measures it."
    except NotApplicable as error:
        return f"trajectories cannot be optimised. {error}"


def _described(actor: Actor) -> tuple[str, str]:
    """The distribution of the starts, and the simulator."""
    problem = actor.problem
    posed = problem.posed
    starts = "uniform in the domain" if posed.starts is None else "drawn by the problem's own sampler"
    if isinstance(problem.starts, SavedStarts):
        starts = (
            f"taken, each once, from the {len(problem.starts.held_out):,} draws of the problem's own sampler that were "
            "saved with the agent. For a higher coverage than those allow, pass the environment"
        )
    elif posed.parameters is not None:
        starts += f", with parameters uniform in {posed.parameters}"
    dynamics = "the learned model, not the real system" if actor.on_model else "the problem's dynamics"
    faults = "no noise" if actor.plant is None else f"the faults of {actor.plant}, drawn anew for each episode,"
    simulator = f"the library's integrator on {dynamics}, with {faults} and each control held for {actor.dt:.3g}"
    if problem.is_endless:
        simulator += f". It stops at t = {problem.duration:.3g}, and later costs are not counted"
    return starts, simulator + (". A violation within its tolerance counts as none" if problem.is_constrained else "")


@torch.no_grad()
def measure(
    actor: Actor, coverage: float | None, confidence: float, gap: bool, seconds: float, seed: int
) -> ClosedLoop:
    """The statement at `coverage`, or at the highest that fits in about `seconds`. The gap gets what time is left."""
    episodes = _Episodes(actor, seed)
    deadline = time.perf_counter() + seconds
    each = claim_confidence(confidence)
    if coverage is None:
        allowed = _EPISODES_SHARE * seconds
        fitting = (c for c in _COVERAGES if episodes.seconds(episodes_needed(c, each)) < allowed)
        coverage = next(fitting, _COVERAGES[-1])
    count = episodes_needed(coverage, each)
    if count > episodes.available:
        count = int(episodes.available)
        coverage = _coverage_of(count, each)
    parts = [
        (run.costs, run.costs - actor.cost_to_go(x.new_zeros(len(x)), x), run.failed) for x, run in episodes.runs(count)
    ]
    costs, excesses, failed = map(torch.cat, zip(*parts))
    left = max(deadline - time.perf_counter(), (1 - _EPISODES_SHARE) * seconds)
    found = _gap(episodes, coverage, confidence, left) if gap else "it was not asked for."
    starts, simulator = _described(actor)
    return ClosedLoop(
        excess=_largest(excesses),
        violation_rate=failure_rate(int(failed.sum()), count, each),
        coverage=coverage,
        confidence=confidence,
        episodes=count,
        violations=int(failed.sum()),
        mean_cost=float(costs.mean()),
        starts=starts,
        simulator=simulator,
        on_model=actor.on_model,
        gap=found if isinstance(found, Gap) else None,
        plant=repr(actor.plant) if actor.plant else "",
        differs_from_training=actor.differences,
        no_gap=found if isinstance(found, str) else "",
    )

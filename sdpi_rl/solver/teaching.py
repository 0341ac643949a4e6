"""The policy that iteration starts from: fitted to optimised trajectories, with more of them where it goes wrong."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.solver.evaluation import kicked
from sdpi_rl.solver.guides import Guides
from sdpi_rl.solver.imitation import first_policy, imitate
from sdpi_rl.solver.trials import Trial, Yardstick, cost_size, distinct_starts
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.plans import Plans

_FIRST, _FRESH, _RESTARTS, _FAILED = 20, 12, 12, 16  # guides: to begin with, and in each round
_TRIALS, _CONSTRAINED_TRIALS = 96, 512  # rollouts; a rare violation takes many to find
_STEPS = 24  # on the network, in each round
_MARGINS = 0.001, 0.3  # of a constraint's range and of the target's depth, as room for the policy's own errors
_ROUNDS, _CONSTRAINED_ROUNDS = 5, 10
_PROGRESS = 0.75  # of the gap. Once rounds stop lowering it this far, more of the same will not help.
_PATIENCE = 2
_RARE = 0.002  # a share of failures that leaves room for the error of a sample

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lesson:
    """A fitted policy, and its trial on starts that it was not fitted to."""

    policy: FittedPolicy
    trial: Trial
    yardstick: Yardstick


class Teacher:
    """Iterate over it for the best lesson after each round. `tried` holds every plan from a true initial state."""

    def __init__(
        self, optimiser: Optimiser, target_gap: float, generator: torch.Generator, deadline: float | None
    ) -> None:
        self.optimiser, self.problem, self.dt = optimiser, optimiser.problem, optimiser.dt
        self.target_gap, self.generator, self.deadline = target_gap, generator, deadline
        self.tried = self._solve(distinct_starts(self.problem, _FIRST, generator), search=True)
        # Where the constraints can be kept from no start, the least violation is the best there is to teach.
        self._usable = "solved" if self.tried.solved.any() else "infeasible"
        if not self._rows(self.tried).any():
            raise NotApplicable("no trajectory could be optimised from any initial state")
        self.is_timeless = self.problem.is_endless or _never_hurried(self.problem, self.tried)

    def _solve(self, x: Tensor, t: Tensor | float = 0.0, search: bool = False) -> Plans:
        return self.optimiser.solve(x, t, search=search, margin=_MARGINS, smooth=True, deadline=self.deadline)

    def _rows(self, plans: Plans) -> Tensor:
        return getattr(plans, self._usable)

    def _guides(self, plans: Plans) -> Guides:
        return Guides.of(self.optimiser, plans[self._rows(plans)], self.is_timeless, self.generator.device)

    def __iter__(self) -> Iterator[Lesson]:
        problem, generator, guides = self.problem, self.generator, self._guides(self.tried)
        policy, best, idle = first_policy(problem, guides, self.dt, self.is_timeless, generator), None, 0
        if problem.moving < problem.dim or not problem.domain.half_width.all():
            # A set-point may change on the way, and a start that is exact will still be disturbed.
            run = rollout(problem, policy, distinct_starts(problem, _FIRST, generator), self.dt)
            guides = self._extended(guides, self._beside(run, _RESTARTS))
            policy = first_policy(problem, guides, self.dt, self.is_timeless, generator)
        for _ in range(_CONSTRAINED_ROUNDS if problem.is_constrained else _ROUNDS):
            policy = imitate(policy, guides, _STEPS, generator)
            fresh, yardstick = self._yardstick(best)
            lesson = Lesson(policy, yardstick.trial(policy), yardstick)
            _log.debug("fitted: gap %.2g, failures %.2g", lesson.trial.gap, lesson.trial.failures)
            if best is not None:
                best = Lesson(best.policy, yardstick.trial(best.policy), yardstick)
                gained = -lesson.trial.excess_over(best.trial)
                idle = 0 if gained > (1 - _PROGRESS) * best.trial.gap else idle + 1
                lesson = lesson if gained > 0 else best
            yield (best := lesson)
            is_safe = best.trial.failures <= _RARE
            if (is_safe and (best.trial.gap <= self.target_gap / 2 or idle >= _PATIENCE)) or self._is_late:
                return
            run, failed = best.trial.run, best.trial.failed
            worst = run.violations.argsort(descending=True)[: min(_FAILED, int(failed.sum()))]
            for plans in (
                fresh,
                self._solve(run.states[0, worst]) if len(worst) else None,
                self._beside(run, _RESTARTS),
            ):
                guides = self._extended(guides, plans)

    @property
    def _is_late(self) -> bool:
        return self.deadline is not None and time.perf_counter() > self.deadline

    def _extended(self, guides: Guides, plans: Plans | None) -> Guides:
        return guides + self._guides(plans) if plans is not None and self._rows(plans).any() else guides

    def _beside(self, run: Rollout, count: int) -> Plans | None:
        if run.diverged.all():
            return None
        t, x = kicked(self.problem, run, count, self.generator)
        return self._solve(x, t)

    def _yardstick(self, best: Lesson | None) -> tuple[Plans, Yardstick]:
        problem, generator = self.problem, self.generator
        starts = distinct_starts(problem, _CONSTRAINED_TRIALS if problem.is_constrained else _TRIALS, generator)
        plans = self._solve(starts[:_FRESH]) if len(starts) > 1 else self.tried
        self.tried = self.tried + plans if len(starts) > 1 else self.tried
        known = plans if self._rows(plans).any() else self.tried
        known = known[self._rows(known)]
        x, costs = known.states[0].to(starts), known.costs.to(starts)
        size = cost_size(problem, x, costs, self.dt) if best is None else best.yardstick.size
        return plans, Yardstick(problem, self.dt, torch.cat([problem.wrap(x), starts[_FRESH:]]), costs, size)


def _never_hurried(problem: Problem, plans: Plans) -> bool:
    """Whether the clock cannot matter: nothing depends on it, and every plan stops well before the horizon."""
    if not problem.stop_at_target or plans.times[-1].max() > 0.97 * problem.horizon:
        return False
    t, x, u = problem.probe(64, problem.domain, torch.Generator().manual_seed(0))
    return all(torch.equal(f(t, x, u), f(0 * t, x, u)) for f in problem.functions.values() if f.state_index)

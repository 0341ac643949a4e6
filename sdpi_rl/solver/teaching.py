"""The policy that iteration starts from: fitted to optimised trajectories, with more of them where it goes wrong."""

from __future__ import annotations

import itertools
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.solver.evaluation.evaluator import kicked
from sdpi_rl.solver.imitation.guides import Guides
from sdpi_rl.solver.imitation.regression import first_policy, imitate
from sdpi_rl.solver.imitation.resting import RestingPoints
from sdpi_rl.solver.policy_gradient.descent import Penalty, polish
from sdpi_rl.solver.trials import Trial, Yardstick, cost_size, distinct_starts
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.plans import Plans

_FIRST, _FRESH, _RESTARTS, _WORST = 20, 12, 12, 8  # guides: to begin with, and of each kind in a round
_STRETCH = 1.5  # half of the first starts are moved out this far, since a policy errs most in the domain's corners
_TRIALS, _CONSTRAINED_TRIALS = 128, 1000  # rollouts; a rare violation takes many to find
_STEPS, _SIMPLE = 20, 6  # on the network in a round; later rounds take more above this many states times controls
_PATH_MARGIN, _TARGET_MARGIN = 0.002, 0.3  # of a constraint's range and of the target's depth, for the policy's errors
_PATH_WALL, _TARGET_WALL = 0.15, 0.1  # the widths of the penalty in polishing, as shares of those margins
_FINITE_MARGINS = 0.02, 0.7  # switching between a few controls makes a ripple
_ROUNDS, _MOST_ROUNDS = 2, 7  # the later ones only while the policy is too far off to be polished
_CLOSE_GAP, _POLISHABLE_GAP = 0.005, 0.03  # between these, rounds go on for as long as each halves the gap
_ROUND_PROGRESS = 0.6  # two rounds that leave more of the gap than this show that the network cannot fit the guides
_POLISHES, _MOST_POLISHES = 4, 12  # steps between trials, and trials
_PROGRESS = 0.1  # of the gap. Polishing ends when it gains less between trials.
_LEAST_GAIN, _LEAST_CONSTRAINED_GAIN = 0.5, 2  # or less than this many targets; using up a margin could go on for ever
_FAR, _UNSAFE_PATIENCE = 10, 3  # one more idle trial is allowed this many targets off, and more while the policy fails
_HURRIED = 0.97  # of the horizon: a plan that ends later may have been pressed by it
_RARE = 0.002  # a share of failures that leaves room for the error of a sample

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lesson:
    """A fitted policy, and its trial on starts that it was not fitted to."""

    policy: FittedPolicy
    trial: Trial
    yardstick: Yardstick

    def or_else(self, policy: FittedPolicy) -> Lesson:
        """This, or `policy` if that does better on the same starts."""
        trial = self.yardstick.trial(policy)
        return Lesson(policy, trial, self.yardstick) if trial.excess_over(self.trial) < 0 else self


class Teacher:
    """`imitate` and then `polish` yield the best lesson so far. `tried` holds every plan from a true initial state."""

    def __init__(
        self, optimiser: Optimiser, target_gap: float, generator: torch.Generator, deadline: float | None
    ) -> None:
        self.optimiser, self.problem, self.dt = optimiser, optimiser.problem, optimiser.dt
        self.target_gap, self.generator, self.deadline = target_gap, generator, deadline
        self.margins = _FINITE_MARGINS if isinstance(self.problem.controls, Finite) else (_PATH_MARGIN, _TARGET_MARGIN)
        self.tried = self._solve(starts := _spread_starts(self.problem, generator), search=True)
        if self._is_late and not self.tried.solved.any():  # however short the time, there must be one guide
            self.tried = optimiser.solve(starts[:1], margin=self.margins, smooth=True)
        # Where the constraints can be kept from no start, the least violation is the best there is to teach.
        self._usable = "solved" if self.tried.solved.any() else "infeasible"
        if not self._rows(self.tried).any():
            raise NotApplicable("no trajectory could be optimised from any initial state")
        self.resting = RestingPoints.of(optimiser, generator)
        self.is_timeless = self.problem.is_endless or _never_hurried(self.problem, self.tried)

    def _solve(self, x: Tensor, t: Tensor | float = 0.0, warm: Rollout | None = None, search: bool = False) -> Plans:
        return self.optimiser.solve(x, t, warm, search=search, margin=self.margins, smooth=True, deadline=self.deadline)

    def _rows(self, plans: Plans) -> Tensor:
        return getattr(plans, self._usable)

    def _guides(self, plans: Plans) -> Guides:
        return Guides.of(self.optimiser, plans[self._rows(plans)], self.is_timeless, self.generator.device)

    def imitate(self) -> Iterator[Lesson]:
        """Fit the guides, try the policy on fresh starts, and add guides where it went and where it did worst."""
        problem, generator, guides = self.problem, self.generator, self._guides(self.tried)
        policy, best, gaps = first_policy(problem, guides, self.dt, self.is_timeless, generator), None, []
        if problem.moving < problem.dim or not problem.domain.half_width.all():
            # A set-point may change on the way, and a start that is exact will still be disturbed.
            run = rollout(problem, policy, distinct_starts(problem, _FIRST, generator), self.dt)
            guides = self._extended(guides, self._beside(run))
            policy = first_policy(problem, guides, self.dt, self.is_timeless, generator)
        for number in range(1, _MOST_ROUNDS + 1):
            steps = round(_STEPS * max(1.0, (number > 1) * problem.dim * problem.controls.dim / _SIMPLE) ** 0.7)
            policy = self._pinned(imitate(policy, guides, steps, generator), guides.x)
            fresh, lesson = self._examined(policy, None if best is None else best.yardstick.size)
            _log.debug("imitation: gap %.2g, failures %.2g", lesson.trial.gap, lesson.trial.failures)
            yield (best := lesson if best is None else lesson.or_else(best.policy))
            gaps.append(gap := best.trial.gap)
            is_near = gap < _POLISHABLE_GAP and number >= _ROUNDS + self.optimiser.has_rivals
            is_near = is_near and not _CLOSE_GAP < gap < gaps[-2] / 2
            is_stuck = number > _ROUNDS + 1 and min(gaps[-2:]) > _ROUND_PROGRESS * min(gaps[:-2])
            is_good = self._is_good(best.trial) and number > self.optimiser.has_rivals
            if self._is_late or is_near or is_stuck or is_good:
                return
            guides = self._extended(self._extended(guides, fresh), self._beside(lesson.trial.run))

    def polish(self, best: Lesson) -> Iterator[Lesson]:
        """Descend on the cost and the violations of the policy's own rollouts, for as long as that pays."""
        if isinstance(self.problem.controls, Finite) or (self._is_good(best.trial) and not self.problem.is_constrained):
            return
        ends = self.tried[self._rows(self.tried)].states[-1].to(self.generator.device)
        room = ends[0, :0] if self.problem.target is None else -self.problem.target(ends)
        room = room.amin(0).maximum(1e-3 * room.abs().amax(0)).clamp(min=1e-100) if len(room) else room
        penalty = Penalty(_PATH_WALL * _PATH_MARGIN * best.policy.ranges, _TARGET_WALL * room)
        policies, idle = polish(best.policy, self.dt, penalty, best.yardstick.size, self.generator), 0
        least_gain = self.target_gap * (_LEAST_CONSTRAINED_GAIN if self.problem.is_constrained else _LEAST_GAIN)
        for policy in itertools.islice(policies, _POLISHES - 1, _POLISHES * _MOST_POLISHES, _POLISHES):
            policy = self._pinned(policy, best.trial.run.states.flatten(0, 1))
            lesson = Lesson(policy, best.yardstick.trial(policy), best.yardstick)
            gained = -lesson.trial.excess_over(best.trial)
            _log.debug("polishing: gap %.2g, failures %.2g", lesson.trial.gap, lesson.trial.failures)
            yield (best := lesson if gained > 0 else best)
            idle = 0 if gained > max(_PROGRESS * best.trial.gap, least_gain) else idle + 1
            patience = 1 + (best.trial.gap > _FAR * self.target_gap) + _UNSAFE_PATIENCE * (best.trial.failures > _RARE)
            if self._is_late or idle >= patience or (self._is_good(best.trial) and not self.problem.is_constrained):
                return

    def _pinned(self, policy: FittedPolicy, others: Tensor) -> FittedPolicy:
        return policy if self.resting is None else self.resting.pinned(policy, others)

    def _is_good(self, trial: Trial) -> bool:
        return trial.failures <= _RARE and trial.gap <= self.target_gap / 2

    @property
    def _is_late(self) -> bool:
        return self.deadline is not None and time.perf_counter() > self.deadline

    def _extended(self, guides: Guides, plans: Plans | None) -> Guides:
        return guides + self._guides(plans) if plans is not None and self._rows(plans).any() else guides

    def _beside(self, run: Rollout) -> Plans | None:
        if run.diverged.all():
            return None
        t, x = kicked(self.problem, run, _RESTARTS, self.generator)
        return self._solve(x, t)

    def _examined(self, policy: FittedPolicy, size: float | None) -> tuple[Plans | None, Lesson]:
        """The plans from some fresh starts, and the trial of `policy` on many starts that include those."""
        problem, plans = self.problem, self.tried
        starts = distinct_starts(problem, _CONSTRAINED_TRIALS if problem.is_constrained else _TRIALS, self.generator)
        run = rollout(problem, policy, starts, self.dt)
        rows = torch.arange(min(_FRESH, len(starts)), device=starts.device)
        share = torch.ones_like(starts[rows, 0])
        if len(starts) > 1:
            # A policy that fails now and then does so among its worst starts, which a few fresh ones would miss.
            worst = (run.violations if problem.is_constrained else run.costs).argsort(descending=True)[:_WORST]
            rows = torch.cat([rows[~torch.isin(rows, worst)], worst])
            share = torch.ones_like(starts[rows, 0])
            share[:-_WORST] = (len(starts) - _WORST) / (len(rows) - _WORST)
            # Where there are several optima, the policy's own path may lead to a better one than its neighbours'.
            plans = self._solve(starts[rows], warm=run.rows(rows) if self.optimiser.has_rivals else None)
            self.tried += plans[:-_WORST]
        known = self._rows(plans).to(starts.device)
        rows, best, share = rows[known], plans.costs.to(starts)[known], share[known] / share[known].sum()
        size = size or (cost_size(problem, starts[rows], best, self.dt, share) if known.any() else 1.0)
        yardstick = Yardstick(problem, self.dt, starts, rows, best, share, size)
        return plans if len(starts) > 1 else None, Lesson(policy, yardstick.read(run), yardstick)


def _spread_starts(problem: Problem, generator: torch.Generator) -> Tensor:
    x, domain = distinct_starts(problem, _FIRST, generator), problem.domain
    if problem.starts is None:
        x[1::2] = domain.project(torch.lerp(domain.center.to(x), x[1::2], _STRETCH))
    return x


def _never_hurried(problem: Problem, plans: Plans) -> bool:
    """Whether the clock cannot matter: nothing depends on it, and every plan stops well before the horizon."""
    is_early = problem.stop_at_target and bool(plans.times[-1].max() <= _HURRIED * problem.horizon)
    return is_early and not problem.depends_on_time()

"""DAgger: fit a policy to optimised trajectories, then add more of them where it goes and where it does worst."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.problem import Box, Finite, Problem
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.solver.chain_lengths import at_length
from sdpi_rl.solver.diagnosis import start_of
from sdpi_rl.solver.evaluation.stages import plan
from sdpi_rl.solver.evaluation.untrained import untrained
from sdpi_rl.solver.evaluation.visits import beside_paths
from sdpi_rl.solver.imitation.guides import Guides
from sdpi_rl.solver.imitation.margins import Margins
from sdpi_rl.solver.imitation.regression import BATCH, imitate, with_tables_fitted
from sdpi_rl.solver.imitation.scaling import blank_policy
from sdpi_rl.solver.imitation.steady_states import SteadyStates
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.resuming import earlier_result
from sdpi_rl.solver.validation import distinct_starts, telling_rows
from sdpi_rl.trajectories.plans import Plans

_FIRST_GUIDES = 20
_RESTARTS = 12  # guides in a round that begin beside the policy's paths
_STRETCH = 1.5  # half of the first starts are moved out this far, since a policy errs most in the domain's corners
_STEPS = 20  # on the network in a round
_SIMPLE = 6  # states times controls. Above this, later rounds take more steps.
_MOST_ROUNDS = 7
_ROUNDS_ON_ROUTE = 3
_ON_ROUTE_GAP = 0.05  # the guides' margins alone may cost nearly this much
_MANY_FAILURES = 0.2
_DETOUR = 0.01  # of the cost: what keeping to one route may add
_HURRIED = 0.97  # of the horizon: a plan that ends later may have been pressed by it


class Imitation(Method):
    """Proposes a fitted policy after each round. `tried` holds every plan from a true initial state."""

    name = "imitation"
    time_share = 0.4
    least_gain = 0.4

    tried: Plans
    route: Plans | None = None
    steady_states: SteadyStates | None = None

    def is_needed(self, best: Incumbent) -> bool:
        if best.is_empty:
            return True
        if best.result.policy.follows_value:
            return best.is_far
        if self.route is not None:  # descent is the quicker way to be rid of a few failures
            can_narrow = not (best.trial.failures or best.has_good_policy)
            return can_narrow or best.trial.gap > _ON_ROUTE_GAP or best.trial.failures > _MANY_FAILURES
        return not best.has_good_policy

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        task = self.task
        generator = task.generator
        narrowed = task.problem.narrowed()
        blank = untrained(task, narrowed, plan(narrowed, task.settings, 1.0, generator)[0])
        yield Step(0, 0.0, draft=lambda: earlier_result(task) or task.result(blank))
        guides, policy = self._begin()
        blank = at_length(blank, _with_needed_limits(task.problem, policy.box))
        steps = _STEPS
        rounds = _MOST_ROUNDS if self.route is None else _ROUNDS_ON_ROUTE
        for number in range(rounds):
            for step, nearer in enumerate(imitate(policy, guides, steps, generator), 1):
                policy = nearer
                yield Step(BATCH, 1 - 0.6 ** (number + step / steps))
            policy = self.pinned(policy, guides.x)
            result = task.result(blank, policy)
            trial = task.validation.trial(result.policy)
            yield Candidate(result, trial)
            if number == rounds - 1:
                return
            if self._moves_to(self.margins.after(self.problem, guides, trial)):
                guides = self._guides(self.tried)
            else:
                guides = self._extended(guides, policy, len(trial.run.costs))
            steps = round(_STEPS * max(1.0, self.problem.dim * self.problem.controls.dim / _SIMPLE) ** 0.7)

    def _begin(self) -> tuple[Guides, FittedPolicy]:
        """The first guides, and linear feedback about them."""
        task = self.task
        self.optimiser = task.reference.optimiser()
        self.problem = problem = self.optimiser.problem
        self.margins = Margins.first(problem)
        starts = _spread_starts(problem, task.generator)
        self.tried = self._solve(starts, search=True)
        if task.budget.is_spent(self.time_share) and not self.tried.solved.any():  # there must be one guide
            self.tried = self.optimiser.solve(starts[:1], margin=self.margins, smooth=True)
        if not self.usable(self.tried).any():
            raise NotApplicable("no trajectory could be optimised from any initial state")
        if problem.is_constrained and not isinstance(problem.controls, Finite):
            self._keep_to_one_route(starts)
        self.faults = _infeasible(problem, self.tried)
        self.steady_states = SteadyStates.of(self.optimiser, task.generator)
        self.is_timeless = problem.is_endless or _never_hurried(problem, self.tried[self.usable(self.tried)])
        guides = self._guides(self.tried)
        policy = self._linear_policy(guides)
        if problem.moving < problem.dim or not problem.domain.half_width.all():
            # A set-point may change on the way, and a start that is exact will still be disturbed.
            guides = self._with_restarts(guides, self._roll_out(policy, _FIRST_GUIDES))
            policy = self._linear_policy(guides)
        return guides, policy

    def _keep_to_one_route(self, starts: Tensor) -> None:
        """Solve again from the first start's plan, and if that does about as well, from then on always.

        Between two routes that are equally good lies neither, and a policy fitted to both would fail there.
        """
        route = self.tried[:1]
        followers = self._solve(starts, warm=route[[0] * len(starts)])
        solved = self.tried.solved
        excess = (followers.costs - self.tried.costs)[solved].mean()
        if followers.solved[solved].all() and excess < _DETOUR * self.optimiser.solver.units.cost:
            self.route = route
            self.tried = followers

    def _moves_to(self, margins: Margins) -> bool:
        """Solve the plans again with other `margins`. Returns whether there are new plans."""
        if margins == self.margins or not self.tried.solved.all():
            return False
        starts = self.tried.states[0]
        plans = self.optimiser.solve(starts, 0.0, self.tried, margin=margins, smooth=True, deadline=self.deadline)
        if plans.solved.double().mean() < 0.5:
            return False
        self.margins = margins
        self.tried = plans[plans.solved]
        self.route = None if self.route is None else self.tried[:1]
        return True

    def _linear_policy(self, guides: Guides) -> FittedPolicy:
        blank = blank_policy(self.problem, guides, self.task.dt, self.is_timeless, self.task.generator)
        return with_tables_fitted(blank, guides, self.task.generator)

    def _extended(self, guides: Guides, policy: FittedPolicy, count: int) -> Guides:
        """With plans from fresh starts, from those of `count` where `policy` does worst, and from beside its paths."""
        run = self._roll_out(policy, count)
        if len(run.costs) > 1:
            rows, shares = telling_rows(self.problem, run)
            # Where there are several optima, the policy's own path may lead to a better one than its neighbours'.
            plans = self._solve(run.states[0, rows], warm=run.rows(rows) if self.optimiser.has_rivals else None)
            self.tried += plans[(shares == shares[0]).cpu()]
            self.faults = _infeasible(self.problem, self.tried)
            guides = self._with(guides, plans)
        return self._with_restarts(guides, run)

    def _roll_out(self, policy: FittedPolicy, count: int) -> Rollout:
        starts = distinct_starts(self.problem, count, self.task.generator)
        return rollout(self.problem, self.task.projection.around(policy), starts, self.task.dt)

    def _solve(
        self, x: Tensor, t: Tensor | float = 0.0, warm: Plans | Rollout | None = None, search: bool = False
    ) -> Plans:
        warm = warm if self.route is None else self.route[[0] * len(x)]
        return self.optimiser.solve(x, t, warm, search=search, margin=self.margins, smooth=True, deadline=self.deadline)

    def usable(self, plans: Plans) -> Tensor:
        """Which plans can guide. Where the constraints can be kept from no start, the least violation must do."""
        return plans.solved if self.tried.solved.any() else plans.infeasible

    def _guides(self, plans: Plans) -> Guides:
        return Guides.of(self.optimiser, plans[self.usable(plans)], self.is_timeless, self.task.generator.device)

    def _with(self, guides: Guides, plans: Plans) -> Guides:
        return guides + self._guides(plans) if self.usable(plans).any() else guides

    def _with_restarts(self, guides: Guides, run: Rollout) -> Guides:
        if run.diverged.all():
            return guides
        t, x = beside_paths(self.problem, run, _RESTARTS, self.task.generator)
        return self._with(guides, self._solve(x, t))

    def pinned(self, policy: FittedPolicy, others: Tensor) -> FittedPolicy:
        """`policy`, made exact at the states of rest if there are any, with little change at the states `others`."""
        return policy if self.steady_states is None else self.steady_states.pinned(policy, others)


def _spread_starts(problem: Problem, generator: torch.Generator) -> Tensor:
    x = distinct_starts(problem, _FIRST_GUIDES, generator)
    if problem.starts is None:
        x[1::2] = problem.domain.project(torch.lerp(problem.domain.center.to(x), x[1::2], _STRETCH))
        x[0] = problem.domain.center
    return x


def _never_hurried(problem: Problem, plans: Plans) -> bool:
    """Whether the clock cannot matter: nothing depends on it, and every plan stops well before the horizon."""
    is_early = problem.stop_at_target and bool(plans.times[-1].max() <= _HURRIED * problem.horizon)
    return is_early and not problem.depends_on_time()


def _with_needed_limits(problem: Problem, needed: Box) -> Problem:
    """`problem`, with limits that are loose or infinite brought in to the controls that are `needed`."""
    if problem.typical_controls is problem.controls or not isinstance(problem.controls, Box):
        return problem.narrowed()
    return problem.narrowed(needed)


def _infeasible(problem: Problem, plans: Plans) -> list[str]:
    """A fault if there are initial states from which the problem has no solution."""
    if not plans.infeasible.any():
        return []
    goals = {"keeps the constraints": problem.constraints, "reaches the target": problem.target}
    wanted = " and ".join(goal for goal, function in goals.items() if function is not None)
    return [
        f"from {float(plans.infeasible.double().mean()):.0%} of {len(plans)} initial states no control was found that "
        f"{wanted}, for example from {start_of(problem, plans.states[0, plans.infeasible][0])}"
    ]

"""What a gap is measured against: the best trajectories that can be found from the same starts."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import Policy, Rollout, follow, rollout
from sdpi_rl.simulation.integrator import stable_substeps, time_grid
from sdpi_rl.solver.budget import Budget
from sdpi_rl.trajectories.collocation.local import QUICK
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.regulator.steadying import Steadying
from sdpi_rl.trajectories.search import best_known, better
from sdpi_rl.trajectories.shooting import descend

_MOST_STATES = 4096  # beyond this even one optimised trajectory takes longer than training
_SETTING_UP = 0.25  # of `max_seconds`, after which the optimiser makes do with the plans that it has
_DESCENT_STEPS = 40
_SPARE_TIME = 1.5  # times a policy's longest way to the target. Plans for a far longer time are slow to find.
_LEAST_SAVING = 0.05  # of what is saved over arbitrary controls: where resting is optimal, nothing is saved over that
_LEAST_COST = 0.003  # of the cost of staying at the start: where the best cost is zero, any other is infinitely worse


@dataclass(frozen=True)
class BestCosts:
    """From each of B starts."""

    costs: Tensor  # (B,)
    is_feasible: Tensor  # (B,): whether that trajectory keeps the constraints and reaches the target
    is_unsolved: Tensor  # (B,): whether the main optimiser failed there


class Reference:
    """Optimises trajectories on demand. Its methods raise `NotApplicable` where that cannot be done."""

    def __init__(self, problem: Problem, dt: float, seed: int, is_formula: bool, budget: Budget) -> None:
        self.problem = problem
        self.dt = dt
        self.seed = seed
        self.is_formula = is_formula
        self.budget = budget
        self.linear_law: tuple[Policy, Steadying] | None = None
        """Of a problem too large for IPOPT. With it, paths are found by descent alone."""
        self._optimiser: Optimiser | NotApplicable | None = None
        self._last: tuple[Tensor, BestCosts] | None = None  # some starts, and what was found from them

    def optimiser(self) -> Optimiser:
        """The one optimiser of a run, which remembers its plans as guesses for later ones."""
        if self._optimiser is None:
            try:
                self._optimiser = Optimiser(self.problem, self.dt, self.seed, self.budget.deadline(_SETTING_UP))
            except NotApplicable as reason:
                self._optimiser = reason
        if isinstance(self._optimiser, NotApplicable):
            raise self._optimiser
        return self._optimiser

    def best_costs(self, policy: Policy, run: Rollout) -> BestCosts:
        """From the starts of `run`, which `policy` made. Its paths are among the first guesses.

        Raises `TimeoutError` if that would take far longer than `max_seconds` allows.
        """
        if not self.is_formula:
            raise NotApplicable("the learned model is rough or a network, on which each takes minutes")
        if self.problem.dim > _MOST_STATES:
            raise NotApplicable(f"with over {_MOST_STATES:,} states they take too long; run an audit")
        if self._is_known(run):
            assert self._last is not None
            return self._last[1]
        if self.linear_law is not None and not isinstance(self.problem.controls, Finite):
            return self._descended(run, *self.linear_law)
        is_first = self._optimiser is None
        if is_first and self.problem.stop_at_target and not run.failed.any():
            needed = self.dt * round(_SPARE_TIME * float(run.ends.max()) / self.dt + 1)
            self.problem = self.problem.lasting(min(self.problem.duration, needed))
        if self.problem.duration < float(run.times[-1]) - self.dt / 2:
            run = rollout(self.problem, policy, run.states[0], self.dt)
        optimiser = None
        with contextlib.suppress(NotApplicable):  # then the search goes on without it
            optimiser = self.optimiser()
        best, unsolved = best_known(
            self.problem,
            run.states[0],
            self.dt,
            [run],
            self.seed,
            optimiser=optimiser,
            search=is_first and self.problem.structure is None,
            accuracy=QUICK,
            deadline=self.budget.overtime(),
        )
        found = BestCosts(best.costs, ~best.failed, unsolved)
        self._last = run.states[0], found
        return found

    def _descended(self, run: Rollout, linear: Policy, steadying: Steadying) -> BestCosts:
        """From the policy's own paths, and from a linear law's, which may take better routes."""
        both = run.joined(rollout(self.problem, linear, run.states[0], self.dt))
        found = descend(self.problem, both, _DESCENT_STEPS, self.budget.overtime(), steadying)
        own, other = map(found.rows, torch.arange(len(found.costs), device=run.costs.device).chunk(2))
        best = better(own, other)
        return BestCosts(best.costs, ~best.failed, best.failed)

    def _is_known(self, run: Rollout) -> bool:
        """Whether the last search was from the same starts, as with one initial state, and `run` does not beat it."""
        if self._last is None:
            return False
        starts, found = self._last
        return torch.equal(starts, run.states[0]) and bool((found.is_feasible & (found.costs <= run.costs)).all())


@torch.no_grad()
def cost_unit(problem: Problem, x: Tensor, best: Tensor, dt: float, shares: Tensor | None = None) -> float:
    """What a gap is a share of: the size of the `best` costs (B,) from x (B, d), or what control saves if less.

    So a constant added to the costs cannot hide a gap. `shares` (B,) weigh the starts.
    """
    rest = problem.controls.project(x.new_zeros(len(x), problem.controls.dim))
    arbitrary = problem.typical_controls.sample(len(x), torch.Generator(x.device).manual_seed(0))
    held = torch.cat([rest, arbitrary])
    times = time_grid(problem.duration, dt)
    substeps = stable_substeps(problem, dt)
    # Left alone, an unstable system runs away, and following it accurately takes long and tells nothing more.
    for checked in (False, True) if substeps == 1 else (True,):
        run = follow(problem.lenient, lambda *_: held, x.repeat(2, 1), times, substeps, checked=checked)
        costs = run.costs.view(2, -1)
        if costs[0].isfinite().all():
            break
    shares = torch.full_like(best, 1 / len(best)) if shares is None else shares
    over_rest, over_arbitrary = ((costs - best) @ shares).abs().tolist()
    cost = abs(float(best @ shares))
    saving = max(over_rest, _LEAST_SAVING * min(over_arbitrary, cost))
    staying = problem.duration * problem.running_cost(0 * best, x, rest) + problem.terminal_cost(x)
    return min(saving, max(cost, _LEAST_COST * float(staying.abs() @ shares))) or 1.0

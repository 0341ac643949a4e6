"""The trajectory optimiser: IPOPT on collocation, from several guesses and on meshes that it adapts."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.trajectories.collocation.local import COARSE, QUICK, Accuracy, Job, LocalSolver, rank
from sdpi_rl.trajectories.collocation.model import Model
from sdpi_rl.trajectories.collocation.smooth import Smooth
from sdpi_rl.trajectories.collocation.units import Units
from sdpi_rl.trajectories.guesses.multistart import SCOUTS, Multistart
from sdpi_rl.trajectories.guesses.simulations import Simulations
from sdpi_rl.trajectories.plan import Plan, Request
from sdpi_rl.trajectories.plans import Plans
from sdpi_rl.trajectories.steady_state.equilibrium import Equilibria

ROUGHNESS = 1e-6  # its price, when asked for: a switch between the limits then pays about 0.02% of the unit of cost
RESCUES = 2  # further tries, each in the units of the last, when no first guess converges
CYCLE_GAIN = 1e-3  # of the range of the running cost along a plan: a cycle must save this much to count
OWN_SEEDS = 2**40  # added to the seed, so that the starts on which units are measured are not an audit's


class Optimiser:
    """Plans for one problem whose control changes every `dt`. Raises `NotApplicable` if IPOPT cannot serve it.

    It works on the CPU, and remembers its plans as guesses for later starts. Once `deadline` has passed, setting up
    ends with the first plan that converges.
    """

    def __init__(self, problem: Problem, dt: float, seed: int = 0, deadline: float | None = None) -> None:
        self.problem = problem = problem.lenient
        self.dt = dt
        self.model = Model(problem)
        self._simulations = Simulations(self.model, np.random.default_rng(seed))
        generator = torch.Generator().manual_seed(OWN_SEEDS + seed % OWN_SEEDS)
        starts = np.unique(problem.sample_starts(SCOUTS, generator).numpy(), axis=0)
        tried = [self._simulations.simulate(start, np.linspace(0, problem.duration, COARSE + 1)) for start in starts]
        tame = [plan for plans in tried for plan in sorted(plans, key=lambda plan: plan.cost)[: len(plans) // 2]]
        self._begin(Smooth(self.model, tame), Units.guessed(self.model, tame))
        drafts = self._drafts(starts, deadline)
        self.cycles = self.equilibria is not None and self._beats_rest(self.equilibria, drafts)
        """Whether the best behaviour for ever is to keep moving. Plans then end free, and are lazy near their ends."""
        if self.cycles:
            self.model.settles = False
            self._begin(self.solver.smooth, self.solver.units)
            drafts = self._drafts(starts, deadline)

        # Simulations under random controls can be far off, so the units are measured again on optimal plans.
        found = [(plan, others) for plan, others in zip(drafts, tried) if plan.converged]
        saving = np.mean([abs(np.median([other.cost for other in others]) - plan.cost) for plan, others in found])
        self.solver.units = self.solver.units.measured(self.model, [plan for plan, _ in found], float(saving))
        self._multistart.drafts = [replace(plan, duals=None) for plan, _ in found]

    def _begin(self, smooth: Smooth, units: Units) -> None:
        self.solver = LocalSolver(smooth, units, self.dt)
        self._multistart = Multistart(self.solver, self._simulations)
        self.equilibria = Equilibria(smooth, units) if self.model.settles else None

    def _drafts(self, starts: np.ndarray, deadline: float | None) -> list[Plan]:
        drafts = []
        for start in starts:
            drafts.append(self._multistart.afresh(self._job(start, 0.0)))
            if drafts[-1].converged and deadline is not None:
                self.solver.deadline = deadline
        for _ in range(RESCUES):
            if not any(plan.converged for plan in drafts):
                self.solver.take_care(drafts)
                drafts = [self._multistart.afresh(self._job(starts[0], 0.0))]
        if not any(plan.converged for plan in drafts):
            raise NotApplicable("IPOPT converged from none of its first guesses")
        return drafts

    def _beats_rest(self, equilibria: Equilibria, drafts: list[Plan]) -> bool:
        """Whether nothing can rest, or the best plan from the cheapest rest leaves it for something cheaper."""
        draft = min(drafts, key=rank)
        rest = equilibria.at(draft.parameters)
        if not rest.found:
            return True
        cheaper = rest.rate - CYCLE_GAIN * np.ptp(rates := self.rates(draft))
        if rates.min() >= cheaper:
            return False
        job = self._job(np.append(rest.state, draft.parameters), 0.0)
        (plan,) = Multistart(self.solver, self._simulations).search([job], [None]) or [draft]
        _, *middle, _ = np.split(self.rates(plan), 4)
        return plan.solved and bool(np.mean(middle) < cheaper)

    def rates(self, plan: Plan) -> np.ndarray:
        """The running cost along a plan, at 400 even times."""
        t = np.linspace(plan.times[0], plan.times[-1], 400)
        return self.model.along(t[:, None], plan.at(t), plan.parameters, plan.decisions[plan.interval(t)])[1][:, 0]

    @property
    def has_rivals(self) -> bool:
        """Whether a search has found several optima from one start."""
        return self._multistart.has_rivals

    def _job(
        self,
        start: np.ndarray,
        t: float,
        margins: tuple[float, float] = (0, 0),
        smooth: bool = False,
        window: float = math.inf,
    ) -> Job:
        problem = self.problem
        solver = self.solver
        end = min(t + window, problem.duration + (t if problem.is_endless else 0.0))
        request = Request(margins[0], roughness=ROUGHNESS * smooth, latest=end)
        goal = None
        if self.equilibria is not None:
            rest = self.equilibria.at(start[self.model.moving :])
            request = replace(request, tail=rest.numbers)
            goal = rest.state if rest.found else None
        if problem.target is not None:
            goal, depth = solver.smooth.centre(start, solver.units.x)
            request = replace(request, target_room=margins[1] * depth)
        return Job(start, t, request, goal)

    def _given(self, warm: Plans | Rollout, row: int) -> Plan | None:
        if isinstance(warm, Plans):
            return warm.rows[row] if warm.rows[row].converged else None
        if warm.diverged[row]:
            return None
        clocks = warm.times.view(len(warm.times), -1).expand(-1, len(warm.costs))
        times, joined, u = (part[:, row].detach().cpu().numpy() for part in (clocks, warm.states, warm.controls))
        states, p = np.split(joined, [self.model.moving], axis=1)
        states = states - self.model.turns(np.diff(states, axis=0, prepend=states[:1])).cumsum(0)
        n = max(1, int((times[:-1] < float(warm.ends[row])).sum()))
        return Plan(times[: n + 1], states[: n + 1], self.model.decisions(u[:n]), p[0])

    def solve(
        self,
        x: Tensor,
        t: Tensor | float = 0.0,
        warm: Plans | Rollout | None = None,
        *,
        search: bool = False,
        margin: float | tuple[float, float] = 0.0,
        smooth: bool = False,
        deadline: float | None = None,
        accuracy: Accuracy = QUICK,
        window: float = math.inf,
    ) -> Plans:
        """A plan from each state x (B, d) at the time t. Each is a local optimum.

        Args:
            warm: a guess for each row. Without one, the nearest plan found so far is the guess.
            search: try several different guesses.
            margin: how far to keep inside the constraints, as a share of their ranges, and inside the target, as a
                share of its depth; one number or the pair.
            smooth: put a small price on the control's roughness, so that singular arcs do not chatter.
            deadline: a `time.perf_counter()` at which IPOPT is stopped, and the remaining rows are left unsolved.
            accuracy: of the mesh.
            window: plan only this far ahead, and end there as the problem does at its horizon.
        """
        self.solver.deadline = math.inf if deadline is None else deadline
        times = torch.as_tensor(t, dtype=torch.float64).detach().cpu().expand(len(x))
        times = times.clamp(max=self.problem.horizon - 1e-2 * self.dt)
        rows = np.column_stack([times.numpy(), x.detach().cpu().numpy()])
        _, first, copies = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        if warm is not None and not (warm.costs[first[copies.ravel()]] == warm.costs).all():
            first = copies = np.arange(len(rows))  # equal starts with different guesses
        order = np.sort(first)
        margins = margin if isinstance(margin, tuple) else (margin, margin)
        jobs = [self._job(rows[i, 1:], rows[i, 0], margins, smooth, window) for i in order]
        given = [None if warm is None else self._given(warm, i) for i in order]
        plans = self._multistart.search(jobs, given) if search else []
        if accuracy != QUICK:
            plans = [self.solver.refine(plan, accuracy) for plan in plans]
        for job, guess in list(zip(jobs, given))[len(plans) :]:
            if self.solver.is_late:
                plans.append(self._simulations.straight(job.start, np.array([job.t, job.end]), None))
            else:
                plans.append(self.solver.refine(self._multistart.quick(job, guess), accuracy))
                self._multistart.remember(plans[-1])
        return Plans.of(self.model, (plans[i] for i in np.searchsorted(order, first[copies.ravel()])))

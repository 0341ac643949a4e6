"""The trajectory optimiser: IPOPT on collocation, from several guesses and on meshes that it adapts."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.trajectories.collocation.local import COARSE, QUICK, Accuracy, Job, LocalSolver
from sdpi_rl.trajectories.collocation.model import Model
from sdpi_rl.trajectories.collocation.smooth import Smooth
from sdpi_rl.trajectories.collocation.units import Units
from sdpi_rl.trajectories.guesses.library import Library
from sdpi_rl.trajectories.guesses.multistart import SCOUTS, Multistart
from sdpi_rl.trajectories.guesses.simulations import Trials
from sdpi_rl.trajectories.plan import Plan, Request
from sdpi_rl.trajectories.plans import Plans
from sdpi_rl.trajectories.steady_state.equilibrium import Equilibria

ROUGHNESS = 1e-6  # its price, when asked for: a switch between the limits then pays about 0.02% of the unit of cost
RESCUES = 2  # further tries, each in the units of the last, when no first guess converges
OWN_SEEDS = 2**40  # added to the seed, so that the starts on which units are measured are not an audit's


class Optimiser:
    """Plans for one problem whose control changes every `dt`. Raises `NotApplicable` if IPOPT cannot serve it.

    It works on the CPU, and remembers its plans as guesses for later starts.
    """

    def __init__(self, problem: Problem, dt: float, seed: int = 0) -> None:
        self.problem = problem = problem.lenient
        self.dt, self.model = dt, Model(problem)
        self._trials = Trials(self.model, np.random.default_rng(seed))
        starts = np.unique(
            problem.sample_starts(SCOUTS, torch.Generator().manual_seed(OWN_SEEDS + seed % OWN_SEEDS)).numpy(), axis=0
        )
        simulations = [self._trials.simulate(start, np.linspace(0, problem.duration, COARSE + 1)) for start in starts]
        tame = [plan for plans in simulations for plan in sorted(plans, key=lambda plan: plan.cost)[: len(plans) // 2]]
        smooth, units = Smooth(self.model, tame), Units.guessed(self.model, tame)
        self.solver = LocalSolver(smooth, units, dt)
        self._multistart = Multistart(self.solver, self._trials)
        self.equilibria = Equilibria(smooth, units) if self.model.settles else None

        # Simulations under random controls can be far off, so the units are measured again on optimal plans.
        drafts = [self._multistart.afresh(self._job(start, 0.0)) for start in starts]
        for _ in range(RESCUES):
            if not any(plan.converged for plan in drafts):
                self.solver.take_care(drafts)
                drafts = [self._multistart.afresh(self._job(starts[0], 0.0))]
        if not (found := [(plan, tried) for plan, tried in zip(drafts, simulations) if plan.converged]):
            raise NotApplicable("IPOPT converged from none of its first guesses")
        saving = np.mean([abs(np.median([trial.cost for trial in tried]) - plan.cost) for plan, tried in found])
        self.solver.units = self.solver.units.measured(self.model, [plan for plan, _ in found], float(saving))
        self._multistart.library = Library([replace(plan, duals=None) for plan, _ in found])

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
        problem, solver = self.problem, self.solver
        end = min(t + window, problem.duration + (t if problem.is_endless else 0.0))
        request, goal = Request(margins[0], roughness=ROUGHNESS * smooth, latest=end), None
        if self.equilibria is not None:
            rest = self.equilibria.at(start[self.model.moving :])
            request, goal = replace(request, tail=rest.numbers), rest.state if rest.found else None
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
            deadline: a `time.perf_counter()` after which rows that have not been begun are left unsolved.
            accuracy: of the mesh.
            window: plan only this far ahead, and end there as the problem does at its horizon.
        """

        def late() -> bool:
            return deadline is not None and time.perf_counter() > deadline

        times = (
            torch.as_tensor(t, dtype=torch.float64)
            .detach()
            .cpu()
            .expand(len(x))
            .clamp(max=self.problem.horizon - 1e-2 * self.dt)
        )
        rows = np.column_stack([times.numpy(), x.detach().cpu().numpy()])
        _, first, copies = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        if warm is not None and not (warm.costs[first[copies.ravel()]] == warm.costs).all():
            first = copies = np.arange(len(rows))  # equal starts with different guesses
        order, margins = np.sort(first), margin if isinstance(margin, tuple) else (margin, margin)
        jobs = [self._job(rows[i, 1:], rows[i, 0], margins, smooth, window) for i in order]
        given = [None if warm is None else self._given(warm, i) for i in order]
        plans = self._multistart.search(jobs, given, late) if search else []
        if accuracy != QUICK:
            plans = [plan if late() else self.solver.refine(plan, accuracy) for plan in plans]
        for job, guess in list(zip(jobs, given))[len(plans) :]:
            if late():
                plans.append(self._trials.straight(job.start, np.array([job.t, job.end]), None))
            else:
                plans.append(self.solver.refine(self._multistart.quick(job, guess), accuracy))
                self._multistart.library.add(plans[-1])
        return Plans.of(self.model, (plans[i] for i in np.searchsorted(order, first[copies.ravel()])))

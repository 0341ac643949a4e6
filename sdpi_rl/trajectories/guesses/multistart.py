"""Which guesses to try: one where a near plan is known, and many where there may be several optima."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sdpi_rl.trajectories.collocation.local import DEGREES, QUICK, Job, LocalSolver, rank
from sdpi_rl.trajectories.guesses.simulations import Simulations
from sdpi_rl.trajectories.plan import Plan

SCOUTS = 3  # starts that try many guesses, to learn whether there are several optima
GUESSES = 15  # shared among the scouts
ITERATIONS = 750  # likewise. They run out first where cold solves are slow
FEW = 3  # guesses for each other start, where there are several optima
REMEMBERED = 256  # plans; more make the nearest no nearer, and slower to find
LATE = 10.0  # units of state that it counts as if a plan begins only when the job ends


class Multistart:
    """Chooses guesses for a local solver, and keeps the plans that it solves in its `library`."""

    def __init__(self, solver: LocalSolver, simulations: Simulations) -> None:
        self.solver = solver
        self.simulations = simulations
        self.drafts: list[Plan] = []  # which serve until the library has a plan
        self.library: list[Plan] = []
        self.has_rivals = False

    def remember(self, plan: Plan) -> None:
        """The first plans stay, since those come from the widest search."""
        if plan.solved:
            self.library = [*self.library[: REMEMBERED - 1], plan]

    def _nearest(self, job: Job, plans: Sequence[Plan]) -> list[Plan]:
        """The plan that passes nearest to the job's start, if there is any."""
        model = self.solver.model
        unit = self.solver.units.x
        x, p = np.split(job.start, [model.moving])
        p_unit = model.problem.domain.half_width.numpy()[model.moving :].clip(1e-100)

        def distance(plan: Plan) -> float:
            apart = np.square((plan.parameters - p) / p_unit).sum()
            if model.problem.is_endless:
                return np.square(model.difference(plan.states, x) / unit).sum(1).min() + apart
            there = plan.states[plan.degree * plan.interval(np.array(job.t))]
            late = LATE * max(0.0, plan.times[0] - job.t) / (job.end - job.t)
            return np.square(model.difference(there, x) / unit).sum() + apart + late**2

        return sorted(plans, key=distance)[:1]

    def _guesses(self, job: Job, count: int, with_beams: bool = False) -> list[Plan]:
        solver = self.solver
        where = solver.smooth, solver.units, job.start, solver.first_mesh(job.t, job.end)
        guesses = self.simulations.explored(*where) if with_beams else []
        guesses += self.simulations.guesses(*where, job.goal, count - len(guesses))
        return [guess.on(solver.first_mesh(job.t, guess.times[-1]), DEGREES[0]) for guess in guesses]

    def afresh(self, job: Job) -> Plan:
        """The first solved plan from new guesses, or the least bad."""
        plans: list[Plan] = []
        for guess in self._guesses(job, FEW):
            plans.append(self.solver.descend(guess, job.request))
            if plans[-1].solved or sum(plan.converged for plan in plans) > 1:
                break
        return min(plans, key=rank)

    def quick(self, job: Job, warm: Plan | None) -> Plan:
        """From `warm` and, unless that is an optimum, the nearest known plan. New guesses only if those fail."""
        guesses = [] if warm is None else [warm]
        if warm is None or not warm.converged:
            guesses += self._nearest(job, self.library or self.drafts)
        plans = [self.solver.descend(self.solver.moved(guess, job), job.request) for guess in guesses]
        plans.sort(key=rank)
        if not plans or not plans[0].converged or (not plans[0].solved and not self.solver.starts_outside(job)):
            plans.append(self.afresh(job))
        return min(plans, key=rank)

    def search(self, jobs: Sequence[Job], warm: Sequence[Plan | None]) -> list[Plan]:
        """The best plans found for the first jobs: all of them, unless it gets late."""
        solver = self.solver
        scouts = min(SCOUTS, len(jobs))
        best: list[Plan] = []
        rivals: list[Plan] = []  # optima that were beaten
        for i, (job, given) in enumerate(zip(jobs, warm)):
            if solver.is_late:
                break
            found = [self.quick(job, given)]
            budget = solver.iterations + ITERATIONS / scouts
            guesses = [solver.moved(plan, job) for plan in self._nearest(job, rivals)]
            if i < scouts or rivals:
                guesses += self._guesses(job, GUESSES // scouts if i < scouts else FEW, with_beams=True)
            for guess in guesses:
                if solver.iterations < budget:
                    found.append(solver.descend(guess, job.request, may_stretch=not found[0].solved))
            winner, *others = self._optima(found)
            rivals += [plan for plan in others if solver.better(winner, plan)][:1]
            best.append(winner)
            self.remember(winner)
        self.has_rivals |= bool(rivals)
        return best

    def _optima(self, found: list[Plan]) -> list[Plan]:
        """The best few distinct optima, best first. Each is refined, since a coarse mesh can misjudge them."""
        first, *others = sorted(found, key=rank)
        optima = [first]
        for plan in others:
            if plan.converged and len(optima) < FEW and self.solver.better(optima[-1], plan):
                optima.append(plan)
        return sorted((self.solver.refine(plan, QUICK) for plan in optima), key=rank)

"""Which guesses to try: one where a near plan is known, and many where there may be several optima."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from sdpi_rl.trajectories.collocation.local import DEGREES, QUICK, Job, LocalSolver, rank
from sdpi_rl.trajectories.guesses.library import Library, nearest
from sdpi_rl.trajectories.guesses.simulations import Trials
from sdpi_rl.trajectories.plan import Plan

SCOUTS = 3  # starts that try many guesses, to learn whether there are several optima
GUESSES, ITERATIONS = 15, 750  # shared among the scouts; the iterations run out first where cold solves are slow
FEW = 3  # guesses for each other start, where there are several optima
BEAMS = 2  # how many of a search's guesses come from beam searches
NEIGHBOURS = 3  # whose solutions each start then tries


class Multistart:
    """Chooses guesses for a local solver, and keeps what it finds."""

    def __init__(self, solver: LocalSolver, trials: Trials) -> None:
        self.solver, self.trials, self.library = solver, trials, Library()
        self.has_rivals = False

    def _guesses(self, job: Job, count: int, beams: int = 0) -> list[Plan]:
        solver, trials = self.solver, self.trials
        where = solver.smooth, solver.units, job.start, solver.first_mesh(job.t, job.end)
        guesses = trials.explored(*where, beams)
        guesses += trials.guesses(*where, job.goal, count - len(guesses))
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
            guesses += nearest(self.solver, job, self.library.plans, 1)
        plans = [self.solver.descend(self.solver.moved(guess, job), job.request) for guess in guesses]
        plans.sort(key=rank)
        if not plans or not plans[0].converged or (not plans[0].solved and not self.solver.starts_outside(job)):
            plans.append(self.afresh(job))
        return min(plans, key=rank)

    def search(self, jobs: Sequence[Job], warm: Sequence[Plan | None], late: Callable[[], bool]) -> list[Plan]:
        """The best plans found for the first jobs: all of them, unless it gets `late`."""
        solver, scouts = self.solver, min(SCOUTS, len(jobs))
        best: list[Plan] = []
        rivals: list[Plan] = []  # optima that were beaten
        for i, (job, given) in enumerate(zip(jobs, warm)):
            if late():
                return best
            found, budget = [self.quick(job, given)], solver.iterations + ITERATIONS / scouts
            guesses = [solver.moved(plan, job) for plan in nearest(solver, job, rivals, 1)]
            if i < scouts or rivals:
                guesses += self._guesses(job, GUESSES // scouts if i < scouts else FEW, BEAMS)
            found += [
                solver.descend(guess, job.request) for guess in guesses if solver.iterations < budget and not late()
            ]
            winner, *others = self._optima(found)
            rivals += [plan for plan in others if solver.better(winner, plan)][:1]
            best.append(winner)
            self.library.add(winner)
        if rivals:
            self.has_rivals = True
            self._borrow(jobs, best, late)
        return best

    def _optima(self, found: list[Plan]) -> list[Plan]:
        """The best few distinct optima, best first. Each is refined, since a coarse mesh can misjudge them."""
        first, *others = sorted(found, key=rank)
        optima = [first]
        for plan in others:
            if plan.converged and len(optima) < FEW and self.solver.better(optima[-1], plan):
                optima.append(plan)
        return sorted((self.solver.refine(plan, QUICK) for plan in optima), key=rank)

    def _borrow(self, jobs: Sequence[Job], best: list[Plan], late: Callable[[], bool]) -> None:
        """Restart each job from its neighbours' plans, for as long as that finds better optima."""
        solver, news = self.solver, list(best)
        while news:
            lenders, news = news, []
            for i, job in enumerate(jobs):
                for lender in nearest(solver, job, best[:i] + best[i + 1 :], NEIGHBOURS):
                    if lender not in lenders or not lender.converged or late():
                        continue
                    plan = solver.descend(solver.moved(lender, job), job.request)
                    if solver.better(plan, best[i]) and solver.better(plan := solver.refine(plan, QUICK), best[i]):
                        self.library.add(plan, instead_of=best[i])
                        best[i] = plan
                        news.append(plan)

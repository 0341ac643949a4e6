"""The plans found so far, as guesses for later starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sdpi_rl.trajectories.collocation.local import Job, LocalSolver
from sdpi_rl.trajectories.plan import Plan

REMEMBERED = 256  # plans; more make the nearest no nearer, and slower to find
LATE = 10.0  # units of state that it counts as if a plan begins only when the job ends


def nearest(solver: LocalSolver, job: Job, plans: Sequence[Plan], count: int) -> list[Plan]:
    """The `count` plans that pass nearest to the job's start."""
    problem, model = solver.problem, solver.model
    x, p = np.split(job.start, [model.moving])
    p_unit = problem.domain.half_width.numpy()[model.moving :].clip(1e-100)

    def distance(plan: Plan) -> float:
        apart = np.square((plan.parameters - p) / p_unit).sum()
        if problem.is_endless:
            return np.square(model.difference(plan.states, x) / solver.units.x).sum(1).min() + apart
        there = plan.states[plan.degree * plan.interval(np.array(job.t))]
        late = LATE * max(0.0, plan.times[0] - job.t) / (job.end - job.t)
        return np.square(model.difference(there, x) / solver.units.x).sum() + apart + late**2

    return sorted(plans, key=distance)[:count]


class Library:
    """Solved plans. The first are kept, since those come from the widest search."""

    def __init__(self, drafts: Sequence[Plan] = ()) -> None:
        self._drafts, self._plans = list(drafts), list[Plan]()

    @property
    def plans(self) -> list[Plan]:
        return self._plans or self._drafts

    def add(self, plan: Plan, instead_of: Plan | None = None) -> None:
        if plan.solved:
            self._plans = [*[known for known in self._plans if known is not instead_of][: REMEMBERED - 1], plan]

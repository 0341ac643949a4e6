"""From a guess to the nearest optimum, on a mesh fine enough for it."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdpi_rl.trajectories.collocation import mesh
from sdpi_rl.trajectories.collocation.smooth import Smooth
from sdpi_rl.trajectories.collocation.transcription import Collocation
from sdpi_rl.trajectories.collocation.units import Units
from sdpi_rl.trajectories.plan import KEPT, Plan, Request


@dataclass(frozen=True)
class Accuracy:
    """A mesh of up to `most` intervals is redrawn up to `rounds` times, to err by `tolerance` of the cost."""

    tolerance: float
    most: int
    rounds: int
    playable: bool = False  # whether the knots must be on the environment's steps even if the final time is free
    every_step: int = 0  # a plan of up to this many of the environment's steps gets an interval for each


QUICK = Accuracy(4e-4, 100, 4)
FINE = Accuracy(1e-5, 400, 4, playable=True, every_step=256)
COARSE = 32  # intervals on which guesses are tried
LEAST = 16  # intervals that a whole horizon keeps, however easy it seems
SLACK = 2.5  # times the tolerance: a smaller error is not worth another solve
ROUGH = 10  # times the tolerance: a mesh outgrows its size as far as it must to err by less
SMALLEST = 0.2  # of the unit of cost: a plan that costs less is made as accurate as one that costs this
DEGREES = range(2, 6)  # the lowest is quickest; a higher one serves where intervals can get no shorter
HOPELESS = 0.05  # of a constraint's range: a finer mesh will not mend a larger violation
CALMING = 1e-3, 1e-5  # the prices on roughness through which a careful solve passes
DISTINCT = 2e-3  # of the unit of cost: optima that differ by less are the same


@dataclass(frozen=True)
class Job:
    """One start, and what is asked of its plan."""

    start: np.ndarray  # the state, and then the parameters
    t: float
    request: Request
    goal: np.ndarray | None  # a state to head for, if the problem names one

    @property
    def end(self) -> float:
        return self.request.latest


def rank(plan: Plan, handicap: float = 0.0) -> tuple[bool, float, float]:
    """Less is better: convergence, then feasibility, then cost."""
    violation = round(plan.violation, 3) + (plan.violation > KEPT)
    return not plan.converged, violation, math.inf if math.isnan(plan.cost) else plan.cost + handicap


class LocalSolver:
    """The programs of one problem, in one set of units."""

    def __init__(self, smooth: Smooth, units: Units, dt: float) -> None:
        self.smooth = smooth
        self.model = smooth.model
        self.problem = smooth.model.problem
        self.units = units
        self.dt = dt
        self.deadline = math.inf  # a `time.perf_counter()` at which IPOPT is stopped
        self.iterations = 0  # of IPOPT so far: a measure of work that, unlike time, is the same in every run
        self.careful = False
        self._collocations: dict[int, Collocation] = {}

    @property
    def is_late(self) -> bool:
        return time.perf_counter() > self.deadline

    def collocation(self, degree: int) -> Collocation:
        if degree not in self._collocations:
            self._collocations[degree] = Collocation(self.smooth, degree)
        return self._collocations[degree]

    def take_care(self, failed: Sequence[Plan]) -> None:
        """From now on solve slowly and surely, in the units of plans that failed. Rates that turn sharply at a state
        limit, as a starved culture's do, need every limit as a bound and a calm control to begin with."""
        self.careful = True
        self.smooth.walls = np.stack([self.model.floor, self.model.ceiling])
        if finite := [plan for plan in failed if np.isfinite(plan.cost)]:
            self.units = self.units.measured(self.model, finite, math.inf)

    def better(self, new: Plan, old: Plan) -> bool:
        """Whether `new` is another and better optimum than `old`."""
        return rank(new, DISTINCT * self.units.cost) < rank(old)

    def starts_outside(self, job: Job) -> bool:
        """Whether the start already breaks a constraint on the state, so that no other guess could help."""
        x, p = np.split(job.start, [self.model.moving])
        values = self.model.along(job.t, x, p, np.stack([*self.model.usual, self.units.w_centre]))[2]
        return bool((values.min(0) > 0).any())

    def first_mesh(self, t: float, end: float) -> np.ndarray:
        """Even knots, or for a problem that settles, knots that spread out."""
        return self._legal(t + (end - t) * np.linspace(0, 1, COARSE + 1) ** (2 if self.model.settles else 1))

    def _legal(self, times: np.ndarray) -> np.ndarray:
        """A mesh with a round number of intervals, on the environment's steps unless the final time is free."""
        if self.problem.stop_at_target:
            return mesh.filled(times, None)
        return mesh.filled(mesh.snapped(times, self.dt), self.dt)

    def moved(self, plan: Plan, job: Job) -> Plan:
        """`plan` as a guess for `job`, on its own mesh as far as that goes."""
        x, p = np.split(job.start, [self.model.moving])
        if self.problem.is_endless:  # it does not matter when the plan passed nearest to x
            nearest = (
                np.square(self.model.difference(plan.states[: -1 : plan.degree], x) / self.units.x).sum(1).argmin()
            )
            plan = replace(plan, times=plan.times + job.t - plan.times[nearest])
        end = min(job.end, max(plan.times[-1], job.t + self.dt)) if self.problem.stop_at_target else job.end
        longest = (end - job.t) / 4
        shortest = 0.1 * min(self.dt, longest)
        knots = plan.times[(plan.times > job.t + shortest) & (plan.times < end - shortest)]
        if (
            plan.times[0] > job.t + longest
            or plan.times[-1] < end - longest
            or (plan.duals is None and len(knots) > COARSE)
        ):
            knots = self.first_mesh(job.t, end)[1:-1]
        guess = plan.on(self._legal(np.concatenate([[job.t], knots, [end]])), max(DEGREES[0], plan.degree))
        states = guess.states + self.model.turns(x - guess.states[0])
        return replace(guess, states=np.vstack([x, states[1:]]), parameters=p)

    def descend(self, guess: Plan, request: Request, may_stretch: bool = True) -> Plan:
        """One local solve. Constraints that cannot be kept are broken as little as possible, if it `may_stretch`."""
        plan = guess
        for roughness in (*(CALMING if self.careful and guess.duals is None else ()), request.roughness):
            if (seconds := self.deadline - time.perf_counter()) <= 0:
                return replace(plan, converged=False, duals=None, request=request)
            form = self.collocation(guess.degree)
            plan = form.solve(plan, self.units, replace(request, roughness=roughness), seconds)
            self.iterations += plan.iterations
            plan = replace(plan, elastic=plan.elastic or (guess.elastic and roughness > request.roughness))
        if not plan.converged and may_stretch and self.problem.is_constrained and not guess.elastic:
            return self.descend(replace(guess, elastic=True, duals=None), request)
        return plan

    def refine(self, plan: Plan, accuracy: Accuracy) -> Plan:
        """`plan`, solved again on better meshes until its estimated error is small."""
        share = (plan.request.latest - plan.times[0]) / self.problem.duration
        least = math.ceil(LEAST * share / (4 if self.model.settles else 1))
        request = plan.request
        steps = round(np.ptp(plan.times) / self.dt)
        if len(plan.decisions) < steps <= accuracy.every_step and plan.solved and not self.problem.stop_at_target:
            times = mesh.snapped(np.linspace(plan.times[0], plan.times[-1], 2 * steps + 2), self.dt)
            exact = self.descend(plan.on(times, plan.degree), request)
            plan = exact if exact.converged else plan
        for redrawn in range(accuracy.rounds):
            if plan.duals is None or plan.violation > HOPELESS or self.is_late:
                break
            tolerance = accuracy.tolerance * float(np.clip(np.abs(plan.costs).sum() / self.units.cost, SMALLEST, 1.0))
            hold, integration = mesh.errors(self.collocation(plan.degree), self.units, plan)
            is_one_step = np.diff(plan.times) < 1.5 * self.dt
            error = integration + hold * ~is_one_step
            is_full = len(error) >= 0.9 * accuracy.most and error[~is_one_step].sum() < SLACK * ROUGH * tolerance
            stuck = is_one_step | is_full
            raised = integration[stuck].sum() > SLACK * tolerance and plan.degree < DEGREES[-1]
            if not raised and error[~stuck].sum() < SLACK * tolerance:
                break
            aim = np.clip(mesh.least_error(error, accuracy.most), tolerance, ROUGH * tolerance)
            times = mesh.refined(plan.times, hold + integration, aim, least, FINE.most, self.dt, merge=not redrawn)
            times = self._legal(times)
            if not (finer := self.descend(plan.on(times, plan.degree + raised), request)).converged:
                break
            plan = finer
        if accuracy.playable and self.problem.stop_at_target and plan.converged:
            times = mesh.snapped(plan.times, self.dt)
            # Only the last interval may now stretch or shrink, so it needs some length.
            times = np.delete(times, -2) if len(times) > 2 and times[-1] - times[-2] < self.dt / 2 else times
            played = self.descend(plan.on(times, plan.degree), replace(request, fixed_knots=len(times) - 1))
            plan = replace(played, request=request) if played.converged else plan
        return plan

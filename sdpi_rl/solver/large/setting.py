"""What stays fixed while a value of small terms is iterated, and how such a value becomes a policy and is tried."""

from __future__ import annotations

import functools
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.policies.midpoint import MidpointPolicy
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.solver.incumbent import Candidate
from sdpi_rl.solver.large.evaluation import Paths
from sdpi_rl.solver.large.first_value import Linearised
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.task import Task
from sdpi_rl.solver.validation import Validation
from sdpi_rl.trajectories.collocation.model import MOST_STATES, MOST_VARIABLES
from sdpi_rl.trajectories.penalties import penalised
from sdpi_rl.trajectories.scales import control_scale, state_scale
from sdpi_rl.trajectories.shooting import Steadying
from sdpi_rl.values.base import Frame, Shape
from sdpi_rl.values.terms import TermValue

_STATES_IN_ROLLOUT = 8192  # of all its episodes together. A large system averages over its own parts.
_FEWEST_EPISODES = 16
_MOST_EPISODES = 128
_MORE_IF_CONSTRAINED = 5  # times as many held-out episodes, since a rare violation takes many to find
_WALL = 0.08  # of a constraint's range: the penalty begins this far inside it
_SHIFT = 1e-7  # h, as a share of the narrowest state's scale
_ROOM = 1.25  # the region is so many times as wide as the first paths


def is_large(problem: Problem) -> bool:
    """Whether it has too many states or controls for IPOPT."""
    return problem.moving > MOST_STATES or problem.dim + problem.controls.dim > MOST_VARIABLES


class Setting:
    """The linearisation, the held-out starts and the penalty on constraints."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.generator = task.generator
        self.problem = problem = task.problem.narrowed()
        self.walled = problem
        if problem.constraints is not None:
            weight = 1 / (_WALL**2 * (problem.constraints.width or 1))
            self.walled = penalised(problem.altered(structure=None), weight, _WALL).narrowed(problem.controls)
        self.linear = Linearised.at_rest(self.walled, self.generator)
        self.half_step = self.linear.half_step(task.dt)
        self.units = state_scale(problem).to(self.half_step)
        self.steering = (self.linear.model.B[:-1] * control_scale(problem).to(self.units)).T
        held_gain = self.linear.gain[:, :-1] @ (2 / task.dt * self.half_step)
        self.steadying = Steadying(held_gain, self.linear.model.R.diagonal())
        self.minimiser = choose_minimiser(problem, problem.domain)
        self.region = problem.around(Box(problem.domain.center - self.units.cpu(), problem.domain.center + self.units.cpu()), _ROOM)
        self.episodes = max(_FEWEST_EPISODES, min(_MOST_EPISODES, _STATES_IN_ROLLOUT // problem.dim))
        if is_large(problem):
            count = self.episodes * (_MORE_IF_CONSTRAINED if problem.is_constrained else 1)
            task.validation = Validation(task.problem, task.dt, self.generator, None, count)
            task.reference.steadying = self.steadying

    def _model(self, time_scale: float, gain: float) -> TermValue:
        problem = self.problem
        linear = self.linear
        t, x, _ = problem.probe(8, problem.domain, self.generator)
        quadratic = linear.quadratic(0 * t, linear.quadratic.lifted(problem, x))
        is_quadratic = problem.is_endless or torch.allclose(quadratic, problem.terminal_cost(x), 1e-2, 1e-2 * gain)
        hidden = self.task.settings.hidden or ((16,) if linear.rests else (16, 16))
        shape = Shape(tuple(hidden), 3, 0, terminal_feature=not is_quadratic)
        centre = tuple(problem.domain.center.tolist())
        frame = Frame(centre, tuple(self.units.tolist()), gain, 0.0, 1.0, 0.0, time_scale, time_scale)
        return TermValue(problem, shape, frame, self.generator.device).starting_from(linear.quadratic, linear.rests)

    @functools.cached_property
    def first_model(self) -> TermValue:
        """The Riccati value, before any rollout has shown its units."""
        start = self.linear.quadratic.lifted(self.problem, self.problem.sample_starts(8, self.generator))
        size = self.linear.quadratic(start.new_full((8,), self.problem.duration), start).abs().mean()
        return self._model(self.problem.duration / 8, float(size) or 1.0)

    @property
    def idle_model(self) -> TermValue:
        """V = 0, whose greedy policy takes the cheapest control."""
        first = self.first_model
        nothing = replace(first.quadratic, matrices=0 * first.quadratic.matrices[:1], shares=self.units.new_ones(1, 1))
        return TermValue(self.problem, replace(first.shape, terminal_feature=False), first.frame, first.device).starting_from(nothing, first.rests)

    def measured(self, model: TermValue, paths: Paths) -> TermValue:
        """`model`, which has no terms yet, in the units of `paths`. The region grows to hold those too."""
        states = paths.run.states.flatten(0, 1).cpu()
        hull = self.problem.around(Box(states.amin(0), states.amax(0)), _ROOM)
        self.region = Box(hull.low.minimum(self.region.low), hull.high.maximum(self.region.high))
        gain = float(paths.draw(1024, self.generator).to_go.abs().mean()) or 1.0
        return self._model(paths.time_scale, gain).with_theta(model.theta)

    @functools.cached_property
    def _equation(self) -> Equation:
        speeds = self.problem.dynamics(*self.problem.probe(64, self.region, self.generator)).nan_to_num(0.0, 0.0, 0.0)
        h = torch.full_like(self.units, _SHIFT * float(self.units.min()))
        return Equation(self.problem, h, speeds.abs().amax(0).clamp(min=1e-12), extends=False)

    def solution(self, model: TermValue) -> Solution:
        return Solution(self._equation, model, self.region, self.minimiser)

    def result(self, model: TermValue) -> Result:
        """In which the policy that is greedy for `model` acts."""
        solution = self.solution(model)
        return self.task.result(solution, MidpointPolicy(solution.policy, self.task.dt, self.half_step))

    def candidate(self, model: TermValue) -> Candidate:
        """Tried in float32, which is quicker, and kept in float64."""
        trial = self.task.validation.trial(self.result(model).policy)
        return Candidate.with_value(self.result(model.in_precision("float64")), trial)

    def explore(self, model: TermValue, wall: float) -> Paths:
        """Episodes from fresh starts."""
        starts = self.problem.sample_starts(self.episodes, self.generator)
        run = rollout(self.task.problem, self.result(model).policy, starts, self.task.dt)
        if run.diverged.all():
            raise NotApplicable("every episode diverged")
        return Paths(self.problem, self.penalised(run, wall), model.quadratic.origin if model.rests else None)

    def running_cost(self, wall: float, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """With the penalty on constraints at the strength `wall`."""
        cost = self.problem.running_cost(t, x, u)
        return cost + wall * (self.walled.running_cost(t, x, u) - cost) if wall else cost

    def penalised(self, run: Rollout, wall: float) -> Rollout:
        """`run`, with that penalty in its costs."""
        if not wall:
            return run
        t = run.times[1:, None].expand_as(run.step_costs)
        point = t.flatten(), run.states[1:].flatten(0, 1), run.controls.flatten(0, 1)
        rates = (self.running_cost(wall, *point) - self.running_cost(0.0, *point)).view_as(t)
        extra = rates * run.times.diff()[:, None] * (-self.problem.discount * t).exp()
        return replace(run, step_costs=run.step_costs + extra, costs=(run.costs + extra.sum(0)).nan_to_num(torch.inf, torch.inf))

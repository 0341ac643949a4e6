"""What stays fixed while a value of small terms is iterated, and how such a value becomes a policy and is tried."""

from __future__ import annotations

import copy
from dataclasses import replace

import torch

from sdpi_rl.errors import NotApplicable
from sdpi_rl.policies.midpoint import MidpointPolicy
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.solver.incumbent import Candidate
from sdpi_rl.solver.large.families import candidate_families
from sdpi_rl.solver.large.first_value import Linearised
from sdpi_rl.solver.large.paths import Paths
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.task import Task
from sdpi_rl.solver.validation import Validation
from sdpi_rl.trajectories.collocation.model import MOST_STATES, MOST_VARIABLES
from sdpi_rl.trajectories.penalties import penalised
from sdpi_rl.trajectories.regulator.steadying import Steadying, half_step
from sdpi_rl.trajectories.scales import control_scale, cost_scale, state_scale
from sdpi_rl.trajectories.shooting import descend
from sdpi_rl.values.base import Frame, Shape
from sdpi_rl.values.terms import Family, TermValue

_STATES_IN_ROLLOUT = 8192  # of all its episodes together. A large system averages over its own parts.
_FEWEST_EPISODES = 16
_MOST_EPISODES = 128
_MORE_IF_CONSTRAINED = 5  # times as many held-out episodes, since a rare violation takes many to find
_WALL = 0.08  # of a constraint's range: the penalty begins this far inside it
_SHIFT = 1e-7  # h, as a share of the narrowest state's scale
_ROOM = 1.25  # the region is so many times as wide as the first paths
_HIDDEN = (16, 16)
_GUIDES = 8  # optimised trajectories, along which a problem that cannot rest is linearised
_GUIDE_STEPS = 30
_SAMPLES = 2048  # states from which the terms' coordinates are scaled


def is_large(problem: Problem) -> bool:
    """Whether it has too many states or controls for IPOPT."""
    return problem.moving > MOST_STATES or problem.dim + problem.controls.dim > MOST_VARIABLES


class Setting:
    """The linearisation, the held-out starts and the penalty on constraints, whose strength is `wall`."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.generator = task.generator
        self.problem = problem = task.problem.narrowed()
        self.wall = 0.0
        self.penalised_problem = problem  # with that penalty in place of the constraints
        self.units = state_scale(problem).to(self.generator.device)
        self.minimiser = choose_minimiser(problem, problem.domain)
        centre = problem.domain.center
        self.region = problem.around(Box(centre - self.units.cpu(), centre + self.units.cpu()), _ROOM)
        self.episodes = max(_FEWEST_EPISODES, min(_MOST_EPISODES, _STATES_IN_ROLLOUT // problem.dim))
        self.equation = self._tiny_shifts()
        self.validation = self._validation()
        self.linearise(Linearised.at_rest(problem, self.generator, task.noise))

    def _validation(self) -> Validation:
        task = self.task
        if not is_large(self.problem):
            return task.value_validation
        count = self.episodes * (_MORE_IF_CONSTRAINED if self.problem.is_constrained else 1)
        task.validation = Validation(task.problem, task.dt, self.generator, None, count, task.noisy_model)
        return task.validation

    def linearise(self, linear: Linearised) -> None:
        """Start from the value of this linear model."""
        self.linear = linear
        self.half_step = half_step(linear.model, linear.gain, self.task.dt)
        self.prices = linear.model.R.diagonal()
        self.steering = (linear.model.B[:-1] * control_scale(self.problem).to(self.units)).T
        self.steadying = Steadying.of(linear.model, linear.gain, self.task.dt)
        start = linear.quadratic.lifted(self.problem, self.problem.sample_starts(8, self.generator))
        size = linear.quadratic(start.new_full((8,), self.problem.duration), start).abs().mean()
        self.first_model = self._model(self.problem.duration / 8, float(size) or 1.0)

    def serve_as_reference(self) -> None:
        """Let the search for the best trajectories start from this linear law, where IPOPT cannot serve."""
        if is_large(self.problem):
            self.task.reference.linear_law = self.result(self.first_model).policy, self.steadying

    def along_optimised(self, run: Rollout) -> Setting:
        """The same, linearised along trajectories that were optimised from the cheapest episodes of `run`."""
        guesses = run.rows(run.costs.argsort()[:_GUIDES])
        best = descend(self.problem, guesses, _GUIDE_STEPS, self.task.budget.deadline(0.3), self.steadying)
        other = copy.copy(self)
        other.linearise(Linearised.along(self.problem, best, self.task.noise))
        return other

    def _walled(self, strength: float) -> Problem:
        """At strength 1, an episode on the edge of all its constraints pays about its own cost again."""
        problem = self.problem
        if problem.constraints is None:
            return problem
        price = strength * self.first_model.frame.gain / (_WALL**2 * (problem.constraints.width or 1))
        return penalised(problem, price / (cost_scale(problem) or 1.0), _WALL).narrowed(problem.controls)

    def set_wall(self, strength: float) -> None:
        """Give the penalty this strength from now on."""
        self.wall = strength
        self.penalised_problem = self._walled(strength)

    def _model(self, time_scale: float, gain: float) -> TermValue:
        problem = self.problem
        linear = self.linear
        t, x, _ = problem.probe(8, problem.domain, self.generator)
        quadratic = linear.quadratic(0 * t, linear.quadratic.lifted(problem, x))
        is_quadratic = problem.is_endless or torch.allclose(quadratic, problem.terminal_cost(x), 1e-2, 1e-2 * gain)
        shape = Shape(tuple(self.task.settings.hidden or _HIDDEN), 3, 0, terminal_feature=not is_quadratic)
        centre = tuple(problem.domain.center.tolist())
        frame = Frame(centre, tuple(self.units.tolist()), gain, 0.0, 1.0, 0.0, time_scale, time_scale)
        return TermValue(problem, shape, frame, self.generator.device).starting_from(linear.quadratic, linear.rests)

    @property
    def idle_model(self) -> TermValue:
        """V = 0, whose greedy policy takes the cheapest control."""
        first = self.first_model
        nothing = replace(first.quadratic, matrices=0 * first.quadratic.matrices[:1], shares=self.units.new_ones(1, 1))
        shape = replace(first.shape, terminal_feature=False)
        return TermValue(self.problem, shape, first.frame, first.device).starting_from(nothing, first.rests)

    def measured(self, model: TermValue, paths: Paths) -> TermValue:
        """`model`, which has no terms yet, in the units of `paths`. The region grows to hold those too."""
        states = paths.run.states.flatten(0, 1).cpu()
        hull = self.problem.around(Box(states.amin(0), states.amax(0)), _ROOM)
        self.region = Box(hull.low.minimum(self.region.low), hull.high.maximum(self.region.high))
        gain = float(paths.draw(_SAMPLES, self.generator).to_go.abs().mean()) or 1.0
        frame = replace(model.frame, gain=gain)
        if not model.theta.any():  # a stiffened value opens with its gate, which must then stay as it is
            frame = replace(frame, layer=paths.time_scale, time_scale=paths.time_scale)
        blank = TermValue(self.problem, model.shape, frame, model.device)
        return blank.starting_from(model.quadratic, model.rests).with_theta(model.theta)

    def families(self, paths: Paths) -> dict[str, Family]:
        """The kinds of term that the value may be given, scaled to `paths`."""
        y = self.linear.quadratic.lifted(self.problem, paths.draw(_SAMPLES, self.generator).x)
        return candidate_families(self._walled(1.0), self.linear, paths.time_scale, y, self.generator)

    def _tiny_shifts(self) -> Equation:
        speeds = self.problem.dynamics(*self.problem.probe(64, self.region, self.generator)).nan_to_num(0.0, 0.0, 0.0)
        h = torch.full_like(self.units, _SHIFT * float(self.units.min()))
        return Equation(self.problem, h, speeds.abs().amax(0).clamp(min=1e-12), extends=False, noise=self.task.noise)

    def solution(self, model: TermValue) -> Solution:
        return Solution(self.equation, model, self.region, self.minimiser)

    def result(self, model: TermValue, value: TermValue | None = None) -> Result:
        """In which the policy that is greedy for `model` acts. Its cost is predicted by `value`, or else by `model`."""
        policy = MidpointPolicy(self.solution(model).policy, self.task.dt, self.half_step)
        return self.task.result(self.solution(value or model), policy)

    def candidate(self, model: TermValue) -> Candidate:
        """Tried in float32, which is quicker, and kept in float64."""
        trial = self.validation.trial(self.result(model).policy)
        return Candidate.with_value(self.result(model.in_precision("float64")), trial)

    def roll_out(self, model: TermValue, starts: torch.Tensor, seed: int) -> Rollout:
        """The episodes of the policy of `model`, with the penalty in their costs. `seed` is that of any noise."""
        task = self.task
        free = task.problem.altered(constraints=None)  # which need not be watched between the steps
        return self.penalised(
            rollout(free, self.result(model).policy, starts, task.dt, plant=task.noisy_model, seed=seed)
        )

    def explore(self, model: TermValue) -> Paths:
        """Episodes from fresh starts."""
        seed = int(torch.randint(2**31, (), generator=self.generator, device=self.generator.device))
        run = self.roll_out(model, self.problem.sample_starts(self.episodes, self.generator), seed)
        if run.diverged.all():
            raise NotApplicable("every episode diverged")
        return Paths(self.problem, run, model.quadratic.origin if model.rests else None)

    def penalised(self, run: Rollout) -> Rollout:
        """`run`, with the penalty in its costs."""
        if not self.wall:
            return run
        t = run.times[1:, None].expand_as(run.step_costs)
        point = t.flatten(), run.states[1:].flatten(0, 1), run.controls.flatten(0, 1)
        rates = (self.penalised_problem.running_cost(*point) - self.problem.running_cost(*point)).view_as(t)
        extra = rates * run.times.diff()[:, None] * (-self.problem.discount * t).exp()
        costs = (run.costs + extra.sum(0)).nan_to_num(torch.inf, torch.inf)
        return replace(run, step_costs=run.step_costs + extra, costs=costs)

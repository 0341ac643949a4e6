"""What one call of the solver is asked, and what its methods share."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from sdpi_rl.dynamics.report import report_of
from sdpi_rl.policies import Law
from sdpi_rl.policies.controller import Safeguards
from sdpi_rl.policies.projection import Projection
from sdpi_rl.problem import Problem
from sdpi_rl.scheme.noise import noise_of, only_noise
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.solver.budget import Budget
from sdpi_rl.solver.reference import Reference
from sdpi_rl.solver.result import Result, own_copy
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.validation import Validation


class Task:
    """A problem whose control is held for `dt`.

    Args:
        plant: how the real thing differs from the problem.
        previous: what an earlier call of `learn` gave.
        effort: below 1 for a rough policy that only gathers data.
        looks_ahead: the problem was learned from an env's steps, which are too long to follow the value's slope.
        is_formula: false for a learned model that is rough or a network.
    """

    def __init__(
        self,
        problem: Problem,
        dt: float,
        settings: Settings,
        generator: torch.Generator,
        *,
        plant: Plant | None = None,
        previous: Result | None = None,
        effort: float = 1.0,
        looks_ahead: bool = False,
        is_formula: bool = True,
    ) -> None:
        self.budget = Budget(settings.max_seconds)
        self.report = report_of(problem)
        self.problem = own_copy(problem, self.report)
        self.dt = dt
        self.plant = None if plant is None else SampledPlant(self.problem, plant, dt)
        self.noise = noise_of(self.problem, plant, dt)
        self.noisy_model = only_noise(plant)
        self.safeguards = Safeguards()  # until training for the plant has found its margins
        self.settings = settings
        self.generator = generator
        self.seed = generator.initial_seed() % 2**31
        self.previous = previous
        self.effort = effort
        self.looks_ahead = looks_ahead
        self.is_formula = is_formula
        self.target_gap = settings.target_gap or Settings.target_gap or 0.0
        self.reference = Reference(self.problem, dt, self.seed, is_formula, self.budget)
        if previous is not None:
            _require_same_layout(previous.problem, self.problem)

    @functools.cached_property
    def validation(self) -> Validation:
        """The starts on which candidates are compared."""
        return Validation(self.problem, self.dt, self.generator, self.reference)

    @functools.cached_property
    def value_validation(self) -> Validation:
        """The starts on which values and their greedy policies are compared, with any process noise."""
        if self.noisy_model is None:
            return self.validation
        return Validation(self.problem, self.dt, self.generator, None, plant=self.noisy_model)

    @functools.cached_property
    def projection(self) -> Projection:
        """Onto the constraints that the control enters directly."""
        return Projection.of(self.problem, self.dt)

    @functools.cached_property
    def model_error(self) -> Tensor | None:
        """The held-out error of each coordinate of learned dynamics, (d,)."""
        if self.report is None:
            return None
        return torch.tensor(self.report.componentwise_error, device=self.generator.device).double()

    def result(self, solution: Solution, policy: Law | None = None) -> Result:
        """A result in which `policy` acts, or else the policy that is greedy for `solution`."""
        return Result(self.problem, solution, self.projection.around(policy or solution.policy), self.dt, self.report)


def _require_same_layout(trained: Problem, problem: Problem) -> None:
    """Refuse to go on learning on a problem that the trained value model does not fit."""
    for name in ("dim", "moving", "horizon", "periodic", "structure"):
        if getattr(trained, name) != getattr(problem, name):
            raise ValueError(
                f"This agent was trained with {name} = {getattr(trained, name)}, but this environment has "
                f"{getattr(problem, name)}. Make a new SDPI() for it."
            )

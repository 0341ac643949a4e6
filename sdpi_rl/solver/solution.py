"""A value model, and the semi-discrete equation that it was fitted to."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from torch import Tensor

from sdpi_rl.policies.greedy import GreedyPolicy
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import Minimiser
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.values import ValueModel


@dataclass(frozen=True)
class Solution:
    """An iterate of policy iteration. `region` is where the equation was fitted."""

    equation: Equation
    model: ValueModel
    region: Box
    minimiser: Minimiser

    @property
    def problem(self) -> Problem:
        return self.equation.problem

    @functools.cached_property
    def policy(self) -> GreedyPolicy:
        """The feedback law that is greedy for this value."""
        return GreedyPolicy(self.problem, self.model, self.equation.h, self.region, self.minimiser)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """V at physical time t (B,) and x (B, d). In a target that ends the episode, that is the terminal cost."""
        problem = self.problem
        values = self.model.values(problem.duration - t, self.policy.within_reach(x))
        if problem.target is None or not problem.stop_at_target:
            return values
        return values.where(problem.target(x).amax(1) > 0, problem.terminal_cost(x))

    def with_theta(self, theta: Tensor) -> Solution:
        """With other parameters in the model."""
        return replace(self, model=self.model.with_theta(theta))

    def greedy(self, tau: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """The control (B, m) that minimises f . gradient + L."""
        return self.minimiser(self.problem, self.problem.duration - tau, x, gradient)

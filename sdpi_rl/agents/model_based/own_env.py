"""An environment built from a `Problem`, of which only the dynamics are treated as unknown."""

from __future__ import annotations

import math

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.model_based.stepping import Experience, Stepper
from sdpi_rl.dynamics import Transitions, identify
from sdpi_rl.problem import Box, Finite, Problem
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.simulation.integrator import time_grid

# How far the cost may rise above its largest value on the domain, in units of its size there.
_ASTRAY, _BLOWN_UP = 3.0, 50.0


def clear_of(walls: Box | None, states: np.ndarray) -> np.ndarray:
    """Which of `states` (n, d) touch no wall. A step that ends on one was clipped, and does not show f."""
    if walls is None:
        return np.ones(len(states), dtype=bool)
    touching = [np.isclose(states, wall.numpy(), rtol=1e-6, atol=0) for wall in (walls.low, walls.high)]
    return ~(touching[0] | touching[1]).any(1)


class OwnSystem:
    """Reads the problem's sets and costs, and never calls its dynamics."""

    def __init__(self, problem: Problem, dt: float, stepper: Stepper) -> None:
        self.problem, self.controls, self.dt = problem, problem.controls, dt
        self.times = np.array(time_grid(problem.horizon, dt))
        expenses = self._expense(*problem.probe(64, problem.domain, torch.Generator().manual_seed(0)))
        self.dearest = float(expenses.max())
        self.scale = max(self.dearest - float(expenses.min()), abs(self.dearest)) or math.inf
        actions = stepper.action_space
        plain = isinstance(self.controls, Finite) or actions == gym.spaces.Box(-1, 1, (self.controls.dim,))
        if not plain or stepper.observation_space.shape != (problem.dim + 1,):
            raise ValueError(
                f"A wrapper changed the env's spaces to {stepper.observation_space} and {actions}, so its steps "
                "no longer show the problem's states and controls. Learn from env.unwrapped."
            )

    def action(self, u: Tensor) -> np.ndarray:
        """Controls (B, m) as the env's actions."""
        return self.controls.to_action(u).numpy().astype(np.int64 if isinstance(self.controls, Finite) else np.float32)

    def should_restart(self, step: Experience, budget: int, at_random: bool) -> bool:
        """Episodes are cut where no good policy would go, and random ones also in order to see several starts."""
        age = step.index.min() + 1
        if at_random and len(step.index) < 5 and age >= max(20, budget // 5):
            return True
        t = self.times[np.minimum(step.index + 1, len(self.times) - 1)]
        expense = self._expense(torch.tensor(t), torch.tensor(step.outcomes[:, :-1]), torch.tensor(step.controls))
        excess = float(expense.max()) - self.dearest
        return excess > _BLOWN_UP * self.scale or (at_random and age >= 10 and excess > _ASTRAY * self.scale)

    def _expense(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.problem.running_cost(t, x, u) + self.problem.terminal_cost(x) / self.problem.horizon

    def follow(self, policy: Policy, observations: np.ndarray, index: np.ndarray) -> Tensor:
        """The controls of `policy` for observations (B, k), made after `index` (B,) steps of their episodes."""
        t = self.times[np.minimum(index, len(self.times) - 1)]
        return policy(torch.tensor(t), torch.tensor(observations[:, :-1])).cpu()

    def model(self, experience: Experience, seed: int) -> Problem:
        """The problem, with its dynamics learned from `experience`."""
        problem = self.problem
        index = np.minimum(experience.index, len(self.times) - 2)
        clock = 1 - self.times[index + 1] / problem.horizon
        # Lenient, since a wrapper that adds measurement noise may add it to the clock too.
        if abs((experience.outcomes[:, -1] - clock).mean()) > 0.01 + 0.2 * (experience.outcomes[:, -1] - clock).std():
            raise ValueError(
                "The observations are not [x, tau / T], one step of dt apart: a wrapper rescales them or skips "
                "steps. Learn from env.unwrapped."
            )
        free = clear_of(problem.state_limits, experience.outcomes[:, :-1])
        if not free.any():
            raise ValueError("Every step ended on the state_limits, where the dynamics cannot be seen.")
        steps, index = experience.take(free), index[free]
        data = Transitions.from_arrays(
            steps.observations[:, :-1],
            steps.controls,
            steps.outcomes[:, :-1],
            np.diff(self.times)[index],
            self.times[index],
        )
        periods = {i: float(problem.period[i]) for i in problem.periodic}
        return problem.replace(dynamics=identify(data, periodic=periods, structure=problem.structure, seed=seed))

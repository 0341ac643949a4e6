"""An environment built from a `Problem`, of which only the dynamics are treated as unknown."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.model_based.stepping import Experience, Stepper
from sdpi_rl.dynamics import Transitions, identify
from sdpi_rl.envs.spaces import action_space, observation_space
from sdpi_rl.problem import Box, Finite, Problem
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.simulation.integrator import time_grid

# How far the cost may rise above its largest value on the domain, in units of its size there.
_ASTRAY = 3.0
_BLOWN_UP = 50.0
_STARTS, _STARTS_WITH_PARAMETERS = 5, 25  # random episodes in a round: each shows only one value of the parameters


def clear_of(walls: Box | None, states: np.ndarray) -> np.ndarray:
    """Which of `states` (n, d) touch no wall. A step that ends on one was clipped, and does not show f."""
    if walls is None:
        return np.ones(len(states), dtype=bool)
    touching = [np.isclose(states, wall.numpy(), rtol=1e-6, atol=0) for wall in (walls.low, walls.high)]
    return ~(touching[0] | touching[1]).any(1)


class OwnSystem:
    """Reads the joined problem's sets and costs, and never calls its dynamics."""

    adapter = None  # the agent reads this env's observations as they are

    def __init__(self, problem: Problem, dt: float, stepper: Stepper) -> None:
        self.problem = problem
        self.controls = problem.typical_controls
        self.dt = dt
        self.times = np.array(time_grid(problem.duration, dt))
        expenses = self._expense(*problem.probe(64, problem.domain, torch.Generator().manual_seed(0)))
        self.dearest = float(expenses.max())
        self.scale = max(self.dearest - float(expenses.min()), abs(self.dearest)) or math.inf
        actions = stepper.action_space
        if actions != action_space(problem) or stepper.observation_space.shape != observation_space(problem).shape:
            raise ValueError(
                f"A wrapper changed the env's spaces to {stepper.observation_space} and {actions}, so its steps "
                "no longer show the problem's states and controls. Learn from env.unwrapped."
            )

    def action(self, u: Tensor) -> np.ndarray:
        """Controls (B, m) as the env's actions."""
        actions = self.problem.controls.to_action(u).numpy()
        return actions.astype(np.int64 if isinstance(self.controls, Finite) else np.float32)

    def should_restart(self, step: Experience, budget: int, at_random: bool) -> bool:
        """Episodes are cut where no good policy would go, and random ones also in order to see several starts."""
        age = step.index.min() + 1
        dim = self.problem.dim
        starts, shortest = (_STARTS, 20) if self.problem.moving == dim else (_STARTS_WITH_PARAMETERS, 4)
        if at_random and len(step.index) < starts and age >= max(shortest, budget // starts):
            return True
        t = self.times[np.minimum(step.index + 1, len(self.times) - 1)]
        expense = self._expense(torch.tensor(t), torch.tensor(step.outcomes[:, :dim]), torch.tensor(step.controls))
        excess = float(expense.max()) - self.dearest
        return excess > _BLOWN_UP * self.scale or (at_random and age >= 10 and excess > _ASTRAY * self.scale)

    def _expense(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.problem.running_cost(t, x, u) + self.problem.terminal_cost(x) / self.problem.duration

    def follow(self, policy: Policy, observations: np.ndarray, index: np.ndarray) -> Tensor:
        """The controls of `policy` for observations (B, k), made after `index` (B,) steps of their episodes."""
        t = self.times[np.minimum(index, len(self.times) - 1)]
        return policy(torch.tensor(t), torch.tensor(observations[:, : self.problem.dim])).cpu()

    def model(self, experience: Experience, seed: int) -> Problem:
        """The problem, with its dynamics learned from `experience`."""
        problem = self.problem
        moving = self.problem.moving
        # The step that reaches the target stops there, after less than dt.
        whole = experience.take(~(experience.terminated & problem.stop_at_target))
        steps = whole.take(clear_of(problem.state_limits, whole.outcomes[:, : problem.dim]))
        if not len(steps.index):
            raise ValueError("Every step ended on the state_limits or the target, where the dynamics cannot be seen.")
        index = np.minimum(steps.index, len(self.times) - 2)
        if not problem.is_endless:
            _require_clock(steps.outcomes[:, -1], 1 - self.times[index + 1] / problem.horizon)
        x, p = np.split(steps.observations[:, : problem.dim], [moving], axis=1)
        data = Transitions.from_arrays(
            x,
            steps.controls,
            steps.outcomes[:, :moving],
            np.diff(self.times)[index],
            0.0 if problem.is_endless else self.times[index],
            parameters=p if p.size else None,
        )
        names = problem.state_names
        data = replace(
            data, state_names=names[:moving], control_names=problem.control_names, parameter_names=names[moving:]
        )
        periods = {i: float(problem.period[i]) for i in problem.periodic}
        model = identify(data, periodic=periods, structure=problem.structure, seed=seed)

        def joined(t: Tensor, z: Tensor, u: Tensor) -> Tensor:
            return torch.cat([model(t, z[:, :moving], u, z[:, moving:]), torch.zeros_like(z[:, moving:])], 1)

        return problem.replace(dynamics=joined if p.size else model)


def _require_clock(observed: np.ndarray, expected: np.ndarray) -> None:
    # Lenient, since a wrapper that adds measurement noise may add it to the clock too.
    if abs((observed - expected).mean()) > 0.01 + 0.2 * (observed - expected).std():
        raise ValueError(
            "The observations are not [x, tau / T], one step of dt apart: a wrapper rescales them or skips "
            "steps. Learn from env.unwrapped."
        )

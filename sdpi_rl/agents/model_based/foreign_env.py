"""A Gymnasium environment with no `Problem`: dynamics, cost, limits and horizon are all inferred."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.model_based.adapter import Adapter, check_spaces, control_set, to_actions
from sdpi_rl.agents.model_based.observations import Encoding
from sdpi_rl.agents.model_based.own_env import clear_of
from sdpi_rl.agents.model_based.rewards import Task, infer_task
from sdpi_rl.agents.model_based.stepping import Experience, Stepper
from sdpi_rl.dynamics import Transitions, identify
from sdpi_rl.dynamics.findings import NO_EFFECT
from sdpi_rl.envs.unwrapping import find_base_env
from sdpi_rl.problem import Box, Problem
from sdpi_rl.simulation.closed_loop import Policy

_ASSUMED_LIMIT = 1_000  # steps, for an env that states none and never ended
_NO_CLOCK = (
    "the last step of an episode pays a reward that depends on the state, but the observation does not show when "
    "that step comes, so the policy ignores it: wrap the env in gymnasium.wrappers.TimeAwareObservation"
)


def _stated_limit(env: Any) -> int | None:
    """The time limit, in steps, of the env or of the first copy in a vector env."""
    while env is not None:
        own = vars(env)
        limit = own.get("_max_episode_steps") or own.get("max_episode_steps")
        if limit := limit or getattr(getattr(env, "spec", None), "max_episode_steps", None):
            return int(limit)
        env = own.get("env") or own.get("venv") or own.get("envs", [None])[0]
    return None


def _starts(first: np.ndarray, domain: Box) -> Callable[[int, int, torch.Generator], Tensor]:
    """Draws from the box around the states `first` (n, d), widened by what so few are likely to have missed."""
    low, high = first.min(0), first.max(0)
    missed = (high - low) / max(1, len(first) - 1)
    box = Box(*domain.project(torch.tensor(np.stack([low - missed, high + missed])))) if len(first) > 1 else domain
    return lambda count, _, generator: box.sample(count, generator)


class ForeignSystem:
    """Time is in the env's own unit if it has a `dt` or `tau`, and otherwise in steps. `model` sets the attributes."""

    problem: Problem
    task: Task
    episode_steps: int
    adapter: Adapter
    is_formula: bool
    """Whether the latest model is a formula that fits closely, and not a rough one or a network."""

    def __init__(self, stepper: Stepper) -> None:
        self.observation_space = stepper.observation_space
        self.action_space = stepper.action_space
        check_spaces(self.observation_space, self.action_space)
        self.controls = control_set(self.action_space)
        self.limit = _stated_limit(stepper.env)
        stated = (getattr(find_base_env(stepper.env), name, None) for name in ("dt", "tau"))
        self.dt = next((float(dt) for dt in stated if isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf), 1.0)

    def action(self, u: Tensor) -> np.ndarray:
        return to_actions(self.action_space, u)

    def should_restart(self, step: Experience, budget: int, at_random: bool) -> bool:
        """Only an env that may never end is cut short."""
        return self.limit is None and bool(step.index.min() >= max(500, budget // 2))

    def follow(self, policy: Policy, observations: np.ndarray, index: np.ndarray) -> Tensor:
        return policy(*self.adapter.locate(observations)).cpu()

    def model(self, experience: Experience, seed: int) -> Problem:
        """The last reward becomes a terminal cost, and early ends a target or a constraint."""
        if not np.isfinite(experience.rewards).all():
            raise ValueError("The environment returned a reward that is NaN or infinite.")
        encoding = Encoding.of(experience)
        dt = self.dt
        angles = len(encoding.angles)
        limit = self._time_limit(experience) or _ASSUMED_LIMIT
        before, after = encoding.states(experience.observations), encoding.states(experience.outcomes)
        times = dt * encoding.steps_taken(experience.observations)
        steps = Transitions.from_arrays(before, experience.controls, after, dt, times)
        steps = replace(steps, state_names=encoding.names)
        task = infer_task(steps, experience, angles, limit, seed)

        low, high = np.minimum(before.min(0), after.min(0)), np.maximum(before.max(0), after.max(0))
        walls = self._walls(encoding, low, high)
        dynamics = identify(steps.take(clear_of(walls, after)), periodic=range(angles), seed=seed)
        low[:angles], high[:angles] = -math.pi, math.pi
        problem = Problem(
            dynamics,
            task.running_cost,
            controls=self.controls,
            domain=Box(low, high),
            horizon=dt * limit,
            periodic=range(angles),
            state_limits=walls if (walls.low.isfinite() | walls.high.isfinite()).any() else None,
        )
        first = before[experience.index == 0]
        problem = problem.replace(
            **task.endings(has_clock=encoding.clock is not None), starts=_starts(first, problem.domain)
        )
        if encoding.clock is None:  # the time limit cannot be seen coming, so it acts as a discount
            problem = problem.replace(horizon=math.inf, discount=1 / problem.horizon).lasting(problem.horizon)
        self.is_formula = dynamics.is_formula
        report = dynamics.report
        faults = [fault for fault in report.faults if NO_EFFECT not in fault]
        if len(report.faults) - len(faults) == self.controls.dim:  # some actions of an env may well do the same
            faults.append(f"the action {NO_EFFECT}")
        if encoding.clock is None and task.goal is None and task.at_time_limit.model is not None:
            faults.append(_NO_CLOCK)
        description = "\n".join([report.description, *task.notes])
        dynamics.report = replace(report, description=description, faults=tuple(faults))
        self.adapter = Adapter(self.observation_space, self.action_space, encoding, dt, problem.duration)
        self.problem = problem
        self.task = task
        self.episode_steps = limit
        return problem

    def _time_limit(self, experience: Experience) -> int | None:
        """The stated limit, else the length of the episodes that were truncated or that all ended alike."""
        cut, ended = (experience.index[flags] + 1 for flags in (experience.truncated, experience.terminated))
        if len(ended) > 1 and not len(cut) and ended.min() == experience.index.max() + 1:
            return int(ended[0])
        return self.limit or (int(cut.max()) if len(cut) else None)

    def _walls(self, encoding: Encoding, low: np.ndarray, high: np.ndarray) -> Box:
        """The bounds of the observation space, where they are finite and the env keeps to them."""
        angles = len(encoding.angles)
        ends = []
        for sign, bounds, reached in ((-1, self.observation_space.low, low), (1, self.observation_space.high, high)):
            bound = np.append(np.full(angles, np.inf), sign * bounds[encoding.plain].astype(np.float64))
            ends.append(sign * np.where((bound < 1e20) & (sign * reached <= bound) & (high > low), bound, np.inf))
        return Box(*ends)

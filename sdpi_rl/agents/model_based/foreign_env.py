"""A Gymnasium environment with no `Problem`: dynamics, cost, limits and horizon are all inferred."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from sdpi_rl.agents.model_based.adapter import Adapter, check_spaces, control_set, to_actions
from sdpi_rl.agents.model_based.observations import Encoding
from sdpi_rl.agents.model_based.own_env import clear_of
from sdpi_rl.agents.model_based.rewards import Cost, failure_well, fit_cost, goal_well, with_effort_priced
from sdpi_rl.agents.model_based.stepping import Experience, Stepper
from sdpi_rl.dynamics import Transitions, identify
from sdpi_rl.dynamics.identification import NO_EFFECT
from sdpi_rl.dynamics.screening import UnidentifiableError, least_transitions
from sdpi_rl.envs.unwrapping import find_base_env
from sdpi_rl.problem import Box, Problem
from sdpi_rl.simulation.closed_loop import Policy

_FEWEST_STEPS_AHEAD, _TIME_CONSTANTS_AHEAD = 50, 12  # enough for a swing-up; a longer horizon is harder to fit
_ASSUMED_LIMIT = 1_000  # steps, for an env that states none and never ended


def _stated_limit(env: Any) -> int | None:
    """The time limit, in steps, of the env or of the first copy in a vector env."""
    while env is not None:
        own = vars(env)
        limit = own.get("_max_episode_steps") or own.get("max_episode_steps")
        if limit := limit or getattr(getattr(env, "spec", None), "max_episode_steps", None):
            return int(limit)
        env = own.get("env") or own.get("venv") or own.get("envs", [None])[0]
    return None


class ForeignSystem:
    """Time is in the env's own unit if it has a `dt` or `tau`, and otherwise in steps."""

    adapter: Adapter

    def __init__(self, stepper: Stepper) -> None:
        self.observation_space, self.action_space = stepper.observation_space, stepper.action_space
        check_spaces(self.observation_space, self.action_space)
        self.controls, self.limit = control_set(self.action_space), _stated_limit(stepper.env)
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
        if not np.isfinite(experience.rewards).all():
            raise ValueError("The environment returned a reward that is NaN or infinite.")
        encoding, dt = Encoding.of(experience), self.dt
        angles, limit = len(encoding.angles), self._time_limit(experience)
        before, after = encoding.states(experience.observations), encoding.states(experience.outcomes)
        times = dt * encoding.steps_taken(experience.observations)
        steps = Transitions.from_arrays(before, experience.controls, after, dt, times)
        steps = replace(steps, state_names=encoding.names)
        early = experience.terminated & (experience.index + 1 != limit)
        costs, notes, can_fail = self._costs(steps, experience, early, angles, limit or _ASSUMED_LIMIT, seed)

        seen = np.vstack([before, after[~early]])
        low, high = seen.min(0), seen.max(0)
        walls = self._walls(encoding, np.minimum(low, after.min(0)), np.maximum(high, after.max(0)))
        dynamics = identify(steps.take(clear_of(walls, after)), periodic=range(angles), seed=seed)
        if can_fail:  # what follows a failure never happens, so the plan need not go there
            margin = np.where(np.arange(len(low)) < angles, np.inf, (high - low) / 4)
            walls = Box(np.maximum(walls.low.numpy(), low - margin), np.minimum(walls.high.numpy(), high + margin))
        low[:angles], high[:angles] = -math.pi, math.pi
        problem = Problem(
            dynamics,
            lambda t, x, u: sum(cost(t, x, u).reshape(-1) for cost in costs),
            controls=self.controls,
            # A receding horizon starts afresh at every step, so from anywhere.
            domain=Box(low, high),
            horizon=dt * (limit or _ASSUMED_LIMIT),
            periodic=range(angles),
            state_limits=walls if (walls.low.isfinite() | walls.high.isfinite()).any() else None,
        )
        if encoding.clock is None:
            ahead = max(_FEWEST_STEPS_AHEAD, _TIME_CONSTANTS_AHEAD / max(dt * problem.fastest_rate, 1e-9))
            problem = problem.replace(horizon=min(problem.horizon, dt * round(ahead)))
        problem, more = with_effort_priced(problem, dt)
        report = dynamics.report
        faults = [fault for fault in report.faults if NO_EFFECT not in fault]
        if len(report.faults) - len(faults) == self.controls.dim:  # some actions of an env may well do the same
            faults.append(f"the action {NO_EFFECT}")
        description = "\n".join([report.description, *notes, *more])
        dynamics.report = replace(report, description=description, faults=tuple(faults))
        self.adapter = Adapter(self.observation_space, self.action_space, encoding, dt, problem.horizon)
        return problem

    def _time_limit(self, experience: Experience) -> int | None:
        """The stated limit, else the length of the episodes that were truncated or that all ended alike."""
        cut, ended = (experience.index[flags] + 1 for flags in (experience.truncated, experience.terminated))
        if len(ended) > 1 and not len(cut) and ended.min() == experience.index.max() + 1:
            return int(ended[0])
        return self.limit or (int(cut.max()) if len(cut) else None)

    def _walls(self, encoding: Encoding, low: np.ndarray, high: np.ndarray) -> Box:
        """The bounds of the observation space, where they are finite and the env keeps to them."""
        angles, ends = len(encoding.angles), []
        for sign, bounds, reached in ((-1, self.observation_space.low, low), (1, self.observation_space.high, high)):
            bound = np.append(np.full(angles, np.inf), sign * bounds[encoding.plain].astype(np.float64))
            ends.append(sign * np.where((bound < 1e20) & (sign * reached <= bound) & (high > low), bound, np.inf))
        return Box(*ends)

    def _costs(
        self, steps: Transitions, experience: Experience, early: np.ndarray, angles: int, limit: int, seed: int
    ) -> tuple[list[Cost], list[str], bool]:
        """The terms of the running cost, a note on each, and whether episodes can end badly."""
        costs: list[Cost] = []
        going_on = ~experience.terminated
        rewards, notes, informative = experience.rewards[going_on], [], False
        if len(rewards) < least_transitions(steps.states.shape[1], self.controls.dim):
            raise UnidentifiableError(f"Only {len(rewards)} steps did not end their episode: too few to learn from.")
        if np.ptp(rewards):
            cost, note, informative = fit_cost(steps.take(going_on), rewards, angles, seed)
            costs, notes = [cost], [note]
        # What an early end gains, per unit of time, over going on for half an episode.
        gain = (experience.rewards / (limit / 2) - rewards.mean()) / self.dt
        failed, reached = early & (gain < 0), early & (gain > 0)
        if failed.any():
            alone = not informative and not reached.any()
            costs.append(failure_well(steps.states, steps.next_states[failed], angles, -gain[failed].mean(), alone))
            notes.append(f"Episodes that ended badly: {failed.sum()}. L penalises nearing the edge of the states seen.")
        if reached.any():
            costs.append(goal_well(steps.states, steps.next_states[reached], angles, gain[reached].mean()))
            notes.append(f"Episodes that ended well: {reached.sum()}. L penalises the distance to where they did.")
        if not (informative or failed.any() or reached.any()):
            how = "varied only with the action" if np.ptp(rewards) else f"was always {rewards[0]:g}"
            raise UnidentifiableError(
                f"In {len(steps):,} steps of exploration the reward {how} and no early end gained or lost anything, "
                "so nothing says which states are better. Allow more transitions, give a reward that varies with "
                "the state, or write the cost yourself in a Problem."
            )
        return costs, notes, bool(failed.any())

"""Policies rolled out on a `Problem` from one batch of initial states."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.policies import feedback_law
from sdpi_rl.auditing.slices import Function, take_slices
from sdpi_rl.auditing.trials import Evidence, Trial, from_rollout, telling_episode, time_per_action
from sdpi_rl.baselines.planner import Planner
from sdpi_rl.baselines.zero import Zero
from sdpi_rl.envs.starts import as_rows, with_parameters, with_state
from sdpi_rl.envs.wrappers import Wrappers
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Policy, Rollout, rollout
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.trajectories.search import better, optimise, replay

_TYPICAL_STARTS = 32


def initial_states(problem: Problem, dt: float, starts: Any, parameters: Any, episodes: int, seed: int) -> Tensor:
    """Joined states (B, d): the user's `starts` and `parameters`, checked, and drawn where those leave off."""
    widths = {"starts": (problem.moving, problem.dim), "parameters": (problem.dim - problem.moving,)}
    given = {name: rows for name, rows in zip(widths, (starts, parameters)) if rows is not None}
    counts = [len(as_rows(name, rows, widths[name])) for name, rows in given.items() if widths[name][0]]
    # One row of parameters serves every drawn start.
    episodes = episodes if starts is None and counts in ([], [1]) else max(counts)
    size = episodes * problem.dim * len(time_grid(problem.duration, dt))
    limits.require_at_most("Episodes x steps x states", size, limits.MAX_ROLLOUT_VALUES, "Use fewer episodes.")
    x = problem.sample_starts(episodes, torch.Generator().manual_seed(seed))
    x = x if starts is None else with_state(problem, x, "starts", starts)
    return x if parameters is None else with_parameters(problem, x, "parameters", parameters)


@torch.no_grad()
def _value(agent: Any, t: Tensor, x: Tensor) -> Tensor:
    # Not `agent.value`, whose one warning about the trained region belongs to the user.
    return agent.cost_to_go(t.to(agent.device), x.to(agent.device)).cpu()


def _prediction(problem: Problem, value: Function, run: Rollout) -> tuple[np.ndarray, float]:
    """What the value says that each episode costs, and its mean size at the problem's own starts."""
    t = torch.zeros_like(run.costs)
    predicted = value(t, run.states[0])
    if problem.is_endless and not problem.stop_at_target:  # the episode leaves some unpaid
        predicted = predicted - math.exp(-problem.discount * problem.duration) * value(t, run.states[-1])
    drawn = problem.sample_starts(_TYPICAL_STARTS, torch.Generator().manual_seed(0))
    return predicted.numpy(), float(value(0 * drawn[:, 0], drawn).nan_to_num(0.0).abs().mean())


class Contest:
    """Rolls out the audited policy at once, and then each baseline that is asked for."""

    def __init__(self, agent: Any, wrappers: Wrappers, problem: Problem, dt: float, x: Tensor) -> None:
        self._wrappers, self._problem, self._dt, self._x = wrappers, problem, dt, x
        self._resting: Rollout | None = None
        is_wrapped = not wrappers.maps_change_nothing()
        law = feedback_law(agent, wrappers, problem, is_wrapped)
        self._best = own = rollout(problem, law, x, dt)
        has_value = isinstance(agent, Agent) and hasattr(agent, "cost_to_go")
        value = functools.partial(_value, agent) if has_value else None
        predicted, typical = (None, 0.0) if value is None else _prediction(problem, value, own)
        shown = telling_episode(own.costs.numpy(), own.breaches.numpy())
        slices = None if isinstance(agent, Planner) else take_slices(problem, law, value, own, shown)
        recoding = str(wrappers) if is_wrapped else None
        self.evidence = Evidence(shown, problem, dt, x.numpy(), recoding, predicted, slices, typical)
        self.audited = self._trial(agent, law, own)

    def trial(self, policy: Any) -> Trial:
        """What a baseline does."""
        law = feedback_law(policy, self._wrappers, self._problem)
        run = rollout(self._problem, law, self._x, self._dt)
        if isinstance(policy, Zero):
            self._resting = run
        return self._trial(policy, law, run)

    def _trial(self, policy: Any, law: Policy, run: Rollout) -> Trial:
        problem, self._best = self._problem, better(self._best, run)
        is_plan = isinstance(policy, Planner)
        halved = replay(problem, run, 2) if is_plan else rollout(problem, law, self._x, self._dt, 2).costs
        trial = from_rollout(policy, problem, run, self.evidence.shown, halved)
        return dataclasses.replace(trial, seconds_per_action=time_per_action(law, run))

    def optimum(self, seed: int) -> Trial:
        """The best open-loop controls found. They are never worse than a policy that has had its trial."""
        clock, problem = time.perf_counter(), self._problem
        run = optimise(problem, self._x, self._dt, [self._best], seed=seed)
        seconds = time.perf_counter() - clock
        trial = from_rollout(None, problem, run, self.evidence.shown, replay(problem, run, 2))
        rest = self._resting or rollout(problem, Zero(problem, self._dt).act, self._x, self._dt)
        resting = rest.costs.where(~rest.failed, math.inf).numpy()
        return dataclasses.replace(trial, training_seconds=seconds, resting_costs=resting)

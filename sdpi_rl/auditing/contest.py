"""Policies rolled out on a `Problem` from one batch of initial states."""

from __future__ import annotations

import dataclasses
import functools
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.policies import feedback_law
from sdpi_rl.auditing.slices import take_slices
from sdpi_rl.auditing.trials import Evidence, Trial, from_rollout, time_per_action
from sdpi_rl.baselines.planner import Planner
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.trajectories.search import optimise, replay

_AHEAD = 1e-3  # a baseline that saves less than this share anywhere is not worth a search of its own


def initial_states(problem: Problem, dt: float, starts: Any, episodes: int, seed: int) -> Tensor:
    """The user's `starts`, checked, or else `episodes` drawn ones: (B, d)."""
    if starts is None:
        size = episodes * problem.dim * len(time_grid(problem.horizon, dt))
        limits.require_at_most("Episodes x steps x states", size, limits.MAX_ROLLOUT_VALUES, "Use fewer episodes.")
        return problem.sample_starts(episodes, torch.Generator().manual_seed(seed))
    x = torch.tensor(np.atleast_2d(np.array(starts.tolist() if isinstance(starts, Tensor) else starts, np.float64)))
    if x.ndim != 2 or x.shape[1] != problem.dim or not len(x) or not x.isfinite().all():
        raise ValueError(f"starts must be finite states of shape (B, {problem.dim}), got shape {tuple(x.shape)}.")
    if problem.state_limits is not None and not problem.state_limits.contains(problem.wrap(x)).all():
        raise ValueError(f"starts must lie inside the state limits, {problem.state_limits}.")
    return x


@torch.no_grad()
def _initial_value(agent: Any, x: Tensor) -> np.ndarray:
    # Not `agent.value`, whose one warning about the trained region belongs to the user.
    x = x.to(agent.device)
    return agent.cost_to_go(0 * x[:, 0], x).cpu().numpy()


def _cheaper(run: Rollout, other: Rollout) -> Rollout:
    """`run`, overwritten by `other` from the initial states where that costs less."""
    rows = other.costs < run.costs
    states, controls = (
        getattr(other, name).where(rows[:, None], getattr(run, name)) for name in ("states", "controls")
    )
    costs = torch.minimum(run.costs, other.costs)
    return Rollout(run.times, states, controls, costs, costs.isinf())


class Contest:
    """Rolls out the audited policy at once, and then each baseline that is asked for."""

    def __init__(self, agent: Any, env: Any, problem: Problem, dt: float, x: Tensor) -> None:
        self._env, self._problem, self._dt, self._x = env, problem, dt, x
        law = feedback_law(agent, env, problem, dt)
        self._own = self._best = rollout(problem, law, x, dt)
        has_value = isinstance(agent, Agent) and hasattr(agent, "cost_to_go")
        value = functools.partial(_initial_value, agent) if has_value else None
        slices = None if isinstance(agent, Planner) else take_slices(problem, law, value)
        predicted = None if value is None else value(x)
        self.evidence = Evidence(int(self._own.costs.argmax()), problem, dt, x.numpy(), predicted, slices)
        self.audited = self.trial(agent, self._own)

    def trial(self, policy: Any, run: Rollout | None = None) -> Trial:
        """What `policy` does, if `run` does not already say."""
        problem, law = self._problem, feedback_law(policy, self._env, self._problem, self._dt)
        run = run or rollout(problem, law, self._x, self._dt)
        self._best = _cheaper(self._best, run)
        is_plan = isinstance(policy, Planner)
        halved = replay(problem, run, 2) if is_plan else rollout(problem, law, self._x, self._dt, 2).costs
        trial = from_rollout(policy, problem, run, self.evidence.shown, halved)
        return dataclasses.replace(trial, seconds_per_action=time_per_action(law, run))

    def optimum(self, seed: int) -> Trial:
        """The best open-loop controls found. They are never worse than a policy that has had its trial."""
        clock, own, best = time.perf_counter(), self._own, self._best
        is_ahead = (best.costs < own.costs - _AHEAD * own.costs.abs()).any()
        run = _cheaper(optimise(self._problem, self._x, self._dt, [own, best] if is_ahead else [own], seed=seed), best)
        seconds = time.perf_counter() - clock
        trial = from_rollout(None, self._problem, run, self.evidence.shown, replay(self._problem, run, 2))
        return dataclasses.replace(trial, training_seconds=seconds, is_optimum=True)

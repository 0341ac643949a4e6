"""The last check of a policy for a foreign environment: does the env pay it what the model promised?"""

from __future__ import annotations

import numpy as np
import torch

from sdpi_rl.agents.model_based.foreign_env import ForeignSystem
from sdpi_rl.agents.model_based.stepping import Experience
from sdpi_rl.dynamics import Transitions
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.simulation.integrator import stable_substeps, step

_MOST_MISMATCH = 0.1  # of what the rewards of an episode amount to
_STANDARD_ERRORS = 2.0  # allowed on top of it


def _model_returns(system: ForeignSystem, policy: Policy, first: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The return of `policy` on the latest model, from the observations `first` (B, k), in at most `lengths` steps."""
    problem = system.problem
    task = system.task
    dt = system.dt
    substeps = stable_substeps(problem, dt)
    t, x = system.adapter.locate(first)
    returns = np.zeros(len(x))
    going = np.ones(len(x), dtype=bool)
    for taken in range(1, lengths.max() + 1):
        u = policy(t, x)
        moved = problem.wrap(step(problem, t, x, u, dt, substeps)[0])
        steps = Transitions(t.numpy(), x.numpy(), u.numpy(), moved.numpy(), np.full(len(x), dt))
        rewards = task.running.rewards(steps)
        ended = np.zeros_like(going)
        if taken == system.episode_steps:
            rewards -= task.at_time_limit(moved).numpy()
        else:
            if task.goal is not None:
                ended = (task.goal(moved) <= 0).numpy()
                rewards -= np.where(ended, task.at_goal(moved).numpy(), 0.0)
            if task.safety is not None:
                failed = (task.safety(moved) < 0).numpy() & ~ended
                rewards -= np.where(failed, task.at_failure, 0.0)
                ended |= failed
        returns += np.where(going, rewards, 0.0)
        going &= ~ended & (taken < lengths)
        if not going.any():
            break
        x = moved
        t = t if problem.is_endless else t + dt
    return returns


@torch.no_grad()
def return_fault(system: ForeignSystem, policy: Policy, trial: Experience, explored: Experience) -> str:
    """Why the model cannot be trusted, from a `trial` of `policy` in the env. Empty if its returns are the model's."""
    begins = np.flatnonzero(trial.index == 0)
    if not len(begins):
        return ""
    ends = np.append(begins[1:], len(trial.index)) - 1
    real = np.add.reduceat(trial.rewards, begins)
    # An episode that the env ended early may go on in the model. One that was cut short is cut short there too.
    lengths = np.where(trial.terminated[ends], system.episode_steps, trial.index[ends] + 1)
    predicted = _model_returns(system, policy, trial.observations[begins], lengths)
    # A constant added to every reward must not hide a mismatch, unless only the length of an episode counts.
    per_step = min(np.abs(trial.rewards).mean(), explored.rewards.std() or np.inf)
    allowed = _MOST_MISMATCH * per_step * len(trial.rewards) / len(begins)
    differences = real - predicted
    if len(begins) > 1:
        allowed += _STANDARD_ERRORS * min(differences.std(ddof=1) / np.sqrt(len(begins)), allowed)
    if abs(differences.mean()) <= allowed:
        return ""
    return (
        f"the environment returned {real.mean():.4g} where the learned model predicts {predicted.mean():.4g} "
        f"(the mean of {len(begins)} trial episode(s)), so the model misses part of its rewards or dynamics"
    )

"""Run a policy and its baselines from the same initial states."""

from __future__ import annotations

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.policies import feedback_law, name_of, named_baselines, require_predict
from sdpi_rl.auditing.report import Report
from sdpi_rl.auditing.slices import take_slices
from sdpi_rl.auditing.trials import Trial, from_episodes, from_rollout, telling_episode, time_per_action
from sdpi_rl.baselines import NotApplicable, make_baseline
from sdpi_rl.baselines.episodes import play, single_env
from sdpi_rl.baselines.neural import GymPolicy
from sdpi_rl.baselines.optimal import Optimal
from sdpi_rl.baselines.planner import Planner
from sdpi_rl.checks import whole_number
from sdpi_rl.envs.unwrapping import find_problem
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.trajectories.search import optimise, replay


def _initial_states(problem: Problem, dt: float, starts: Any, episodes: int, seed: int) -> Tensor:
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


def _attempt(report: Report, name: str, run: Callable[[], Trial]) -> None:
    """Add a baseline's trial to the report, or the reason why there is none."""
    try:
        report._trials[name] = run()
    except NotApplicable as reason:
        report.skipped[name] = f"does not apply: {reason}"
    except Exception as error:
        report.skipped[name] = f"failed with {type(error).__name__}: {error}"
        warnings.warn(f"The baseline {name} {report.skipped[name]}", stacklevel=4)


def _initial_value(agent: Any, x: Tensor) -> np.ndarray:
    # Not `agent.value`, whose one warning about the trained region belongs to the user.
    with torch.no_grad():
        x = x.to(agent.device)
        return agent.cost_to_go(0 * x[:, 0], x).cpu().numpy()


def _audit_problem(report: Report, agent: Any, env: Any, rivals: dict[str, Any], problem: Problem, dt: float) -> None:
    x, seed = torch.tensor(report.starts), report.seed
    law = feedback_law(agent, env, problem, dt)
    audited = rollout(problem, law, x, dt)
    report._shown = telling_episode(audited.costs.numpy())
    # The cheapest rollouts so far become warm starts, so that `optimal` is never above any contender.
    cheapest: list[Rollout] = []

    def trial_of(policy: Any, run: Rollout | None = None) -> Trial:
        law = feedback_law(policy, env, problem, dt)
        if run is None:
            run = rollout(problem, law, x, dt)
            cheapest[:] = [_cheaper(run, *cheapest)]
        trial = from_rollout(problem, run, report._shown, getattr(policy, "region", None))
        halved = replay(problem, run, 2) if isinstance(policy, Planner) else rollout(problem, law, x, dt, 2).costs
        trial.halved_costs, trial.seconds_per_action = halved.numpy(), time_per_action(law, run)
        trial.add_training(policy)
        return trial

    def optimum(name: str) -> Trial:
        clock = time.perf_counter()
        ahead = [run for run in cheapest if (run.costs < audited.costs - 1e-3 * audited.costs.abs()).any()]
        run = optimise(problem, x, dt, [audited, *ahead], seed=seed)
        run, seconds = _cheaper(run, *cheapest), time.perf_counter() - clock
        trial = from_rollout(problem, run, report._shown)
        trial.halved_costs, trial.training_seconds = replay(problem, run, 2).numpy(), seconds
        report._reference = name
        return trial

    report._trials[report.audited] = trial_of(agent, audited)
    optimal = [name for name, entry in rivals.items() if isinstance(entry, Optimal) or entry == "optimal"]
    for name, entry in rivals.items():
        if name not in optimal:
            _attempt(report, name, lambda entry=entry: trial_of(_built(entry, env, seed)))  # type: ignore[misc]
    for name in optimal:
        _attempt(report, name, functools.partial(optimum, name))

    value = (
        functools.partial(_initial_value, agent) if isinstance(agent, Agent) and hasattr(agent, "cost_to_go") else None
    )
    report.predicted = None if value is None else value(x)
    report._slices = None if isinstance(agent, Planner) else take_slices(problem, law, value)
    report._states_per_site = problem.structure.states_per_site if problem.structure else 1


def _built(entry: Any, env: Any, seed: int) -> Any:
    return make_baseline(entry, env, seed) if isinstance(entry, str) else entry


def _cheaper(run: Rollout, other: Rollout | None = None) -> Rollout:
    """`run`, overwritten by `other` from the initial states where that costs less."""
    if other is not None:
        rows = other.costs < run.costs
        states, controls = run.states.clone(), run.controls.clone()
        states[:, rows], controls[:, rows] = other.states[:, rows], other.controls[:, rows]
        costs = torch.minimum(run.costs, other.costs)
        return Rollout(run.times, states, controls, costs, costs.isinf())
    return run


def _audit_steps(report: Report, agent: Any, env: Any, rivals: dict[str, Any], episodes: int) -> None:
    normalise, env = getattr(env, "normalize_obs", None), single_env(env)  # Stable-Baselines3's VecNormalize

    def trial_of(policy: Any) -> Trial:
        raw = isinstance(policy, Agent | GymPolicy)
        played = [play(policy, env, report.seed + i, None if raw else normalise) for i in range(episodes)]
        if not report._trials:
            report._shown = telling_episode(np.array([episode.cost for episode in played]))
        trial = from_episodes(played, env.action_space, report._shown)
        trial.add_training(policy)
        return trial

    report._trials[report.audited] = trial_of(agent)
    for name, entry in rivals.items():
        _attempt(report, name, lambda entry=entry: trial_of(_built(entry, env, report.seed)))  # type: ignore[misc]


def audit(
    agent: Any,
    env: Any,
    baselines: Any = ("zero", "lqr", "optimal"),
    episodes: int = 64,
    seed: int = 0,
    starts: Any = None,
) -> Report:
    """Roll out `agent` and each baseline from the same initial states, with the true dynamics in float64.

    Args:
        agent: any object with Stable-Baselines3's `predict`.
        env: an environment built from a `Problem`, or any other Gymnasium environment. The latter is played
            through `env.step` from `reset(seed=seed + i)`, and its cost is minus the return.
        baselines: names for `make_baseline`, objects with `predict`, or a mapping from keys to either.
            One that does not apply, or fails, is listed in `report.skipped` with the reason.
        episodes, seed: how many initial states to draw, and from which stream.
        starts: initial states (B, d) to use instead.
    """
    require_predict(agent, "The audited agent")
    episodes, seed, name = whole_number("episodes", episodes), whole_number("seed", seed, 0), name_of(agent)
    rivals, report = named_baselines(baselines, name), Report(agent, env, name, seed)
    if (found := find_problem(env)) is not None:
        report.starts = _initial_states(*found, starts, episodes, seed).numpy()
        _audit_problem(report, agent, env, rivals, *found)
    elif starts is not None:
        raise ValueError("starts needs an environment built from a Problem. Others are started by their seeds.")
    else:
        _audit_steps(report, agent, env, rivals, episodes)
    return report

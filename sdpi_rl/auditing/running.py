"""Run a policy and its baselines from the same initial states."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.contest import Contest, initial_states
from sdpi_rl.auditing.interrupts import raise_if_interrupted
from sdpi_rl.auditing.played import PlayedContest
from sdpi_rl.auditing.policies import name_of, named_baselines, require_fit, require_predict
from sdpi_rl.auditing.report import Report
from sdpi_rl.auditing.tables import counted
from sdpi_rl.auditing.trials import Evidence, Trial
from sdpi_rl.baselines import NotApplicable, make_baseline
from sdpi_rl.baselines.optimal import Optimal
from sdpi_rl.checks import whole_number
from sdpi_rl.envs.unwrapping import find_base_env, find_plant, find_problem, plain_env
from sdpi_rl.envs.wrappers import Wrappers
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.theory.certificates.plants import differences


def _attempt(run: Callable[[Any], Trial], rivals: dict[str, Any]) -> tuple[dict[str, Trial], dict[str, str]]:
    """The baselines' trials, and for the others the reason why there is none."""
    trials = {}
    skipped = {}
    for name, entry in rivals.items():
        try:
            trials[name] = run(entry)
        except NotApplicable as reason:
            skipped[name] = f"does not apply: {reason}"
        except Exception as error:
            raise_if_interrupted(error)
            skipped[name] = f"failed with {type(error).__name__}: {error}"
            warnings.warn(f"The baseline {name} {skipped[name]}", stacklevel=3)
    return trials, skipped


def _is_optimal(entry: Any) -> bool:
    return isinstance(entry, Optimal) or entry == "optimal"


def _title(env: Any, problem: Problem | None) -> str:
    base = find_base_env(env)
    spec = getattr(base, "spec", None)
    if problem is None:
        return spec.id if spec else type(base).__name__
    size = f"{counted(problem.dim, 'state')} and {counted(problem.controls.dim, 'control')}"
    return f"{spec.id} ({size})" if spec else f"a problem with {size}"


def _contest(agent: Any, env: Any, problem: Problem, dt: float, x: Tensor, seed: int) -> Contest | PlayedContest:
    """Batched rollouts where they give what the environment would, and otherwise its own steps."""
    require_fit(agent, problem)
    wrappers = Wrappers(env)
    is_batched = wrappers.maps_tell_all()
    try:
        if is_batched:
            return Contest(agent, wrappers, SampledPlant(problem, find_plant(env), dt), x, seed)
        known = Evidence(0, problem, None, x.numpy(), str(wrappers))
        return PlayedContest(agent, env, len(x), seed, known)
    except ValueError as error:
        if is_batched and wrappers.maps_change_nothing():
            raise
        raise ValueError(
            f"{wrappers} changes the observations or actions, and the audit fails there: {error}"
        ) from error


@torch.inference_mode(False)
def audit(
    agent: Any,
    env: Any,
    baselines: Any = ("zero", "lqr", "optimal"),
    episodes: int = 64,
    seed: int = 0,
    starts: Any = None,
    parameters: Any = None,
) -> Report:
    """Roll out `agent` and each baseline from the same initial states, with the true dynamics in float64.

    On an environment with a `Plant`, each acts through its controller and all meet the same faults and noise.

    Args:
        agent: any object with Stable-Baselines3's `predict`.
        env: an environment built from a `Problem`, or any other Gymnasium environment. The latter is played
            through `env.step` from `reset(seed=seed + i)`, and its cost is minus the return.
        baselines: names for `make_baseline`, objects with `predict`, or a mapping from keys to either.
            One that does not apply, or fails, is listed in `report.skipped` with the reason.
        episodes, seed: how many initial states to draw, and from which stream.
        starts: initial states (B, d) to use instead. A problem's parameters may follow them in each row.
        parameters: (k,) or (B, k), to use instead of drawn ones.
    """
    require_predict(agent, "The audited agent")
    episodes = whole_number("episodes", episodes)
    seed = whole_number("seed", seed, 0)
    name = name_of(agent)
    rivals = named_baselines(baselines, name)
    found = find_problem(env)
    title = _title(env, found[0].posed if found else None)
    contest: Contest | PlayedContest
    if found is not None:
        x = initial_states(*found, starts, parameters, episodes, seed)
        contest = _contest(agent, env, *found, x, seed)
        plant = find_plant(env)
        changed = differences(agent, found[0], plant, found[1]) if isinstance(agent, Agent) else []
        contest.evidence = dataclasses.replace(contest.evidence, plant=plant, differences=tuple(changed))
        env = plain_env(*found, plant)
    elif starts is not None or parameters is not None:
        raise ValueError("starts and parameters need an environment built from a Problem. Others start by their seeds.")
    else:
        contest = PlayedContest(agent, env, episodes, seed, Evidence(0))

    def trial(entry: Any) -> Trial:
        if _is_optimal(entry):
            return contest.optimum(seed)
        return contest.trial(make_baseline(entry, env, seed) if isinstance(entry, str) else entry)

    # The optimum comes last, since it starts from the others' trajectories.
    trials, skipped = _attempt(trial, dict(sorted(rivals.items(), key=lambda item: _is_optimal(item[1]))))
    return Report(agent, title, seed, {name: contest.audited} | trials, skipped, contest.evidence)

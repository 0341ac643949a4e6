"""Run a policy and its baselines from the same initial states."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.contest import Contest, initial_states
from sdpi_rl.auditing.policies import name_of, named_baselines, require_predict
from sdpi_rl.auditing.report import Report
from sdpi_rl.auditing.trials import Evidence, Trial, from_episodes
from sdpi_rl.baselines import NotApplicable, make_baseline
from sdpi_rl.baselines.episodes import Episode, play, single_env
from sdpi_rl.baselines.neural import GymPolicy
from sdpi_rl.baselines.optimal import Optimal
from sdpi_rl.checks import whole_number
from sdpi_rl.envs.unwrapping import find_base_env, find_problem


class _SteppedContest:
    """`Contest` for an environment with no `Problem`, which is played through `env.step`."""

    def __init__(self, agent: Any, env: Any, episodes: int, seed: int) -> None:
        self._normalise = getattr(env, "normalize_obs", None)  # Stable-Baselines3's VecNormalize
        self._env, self._seeds = single_env(env), range(seed, seed + episodes)
        played = self._play(agent)
        self.evidence = Evidence(int(np.argmax([episode.cost for episode in played])))
        self.audited = from_episodes(agent, played, self._env.action_space, self.evidence.shown)

    def _play(self, policy: Any) -> list[Episode]:
        normalise = None if isinstance(policy, Agent | GymPolicy) else self._normalise
        return [play(policy, self._env, seed, normalise) for seed in self._seeds]

    def trial(self, policy: Any) -> Trial:
        return from_episodes(policy, self._play(policy), self._env.action_space, self.evidence.shown)


def _attempt(run: Callable[[Any], Trial], rivals: dict[str, Any]) -> tuple[dict[str, Trial], dict[str, str]]:
    """The baselines' trials, and for the others the reason why there is none."""
    trials, skipped = {}, {}
    for name, entry in rivals.items():
        try:
            trials[name] = run(entry)
        except NotApplicable as reason:
            skipped[name] = f"does not apply: {reason}"
        except Exception as error:
            skipped[name] = f"failed with {type(error).__name__}: {error}"
            warnings.warn(f"The baseline {name} {skipped[name]}", stacklevel=3)
    return trials, skipped


def _is_optimal(entry: Any) -> bool:
    return isinstance(entry, Optimal) or entry == "optimal"


def _title(env: Any, evidence: Evidence) -> str:
    base, problem = find_base_env(env), evidence.problem
    if (spec := getattr(base, "spec", None)) is None:
        return repr(problem) if problem else type(base).__name__
    return f"{spec.id} (d = {problem.dim:,})" if problem else spec.id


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
    rivals = named_baselines(baselines, name)
    contest: Contest | _SteppedContest
    if (found := find_problem(env)) is not None:
        contest = Contest(agent, env, *found, initial_states(*found, starts, episodes, seed))
    elif starts is not None:
        raise ValueError("starts needs an environment built from a Problem. Others are started by their seeds.")
    else:
        contest = _SteppedContest(agent, env, episodes, seed)

    def trial(entry: Any) -> Trial:
        if isinstance(contest, Contest) and _is_optimal(entry):
            return contest.optimum(seed)
        return contest.trial(make_baseline(entry, env, seed) if isinstance(entry, str) else entry)

    # The optimum comes last, since it starts from the others' trajectories.
    trials, skipped = _attempt(trial, dict(sorted(rivals.items(), key=lambda item: _is_optimal(item[1]))))
    return Report(
        agent, _title(env, contest.evidence), seed, {name: contest.audited} | trials, skipped, contest.evidence
    )

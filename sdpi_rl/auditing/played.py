"""Policies played through `env.step`: the only way with no `Problem`, or under wrappers that hide what they do."""

from __future__ import annotations

import dataclasses
import functools
import time
from typing import Any

import gymnasium as gym
import numpy as np

from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.margins import measure_margins
from sdpi_rl.auditing.margins.stepped import SteppedBench
from sdpi_rl.auditing.trials import Evidence, Trial, from_episodes, telling_episode
from sdpi_rl.baselines.episodes import Episode, play, single_env
from sdpi_rl.baselines.neural import GymPolicy
from sdpi_rl.errors import NotApplicable


class PlayedContest:
    """As `Contest`. Episode i begins with `reset(seed=seed + i)`, at the i-th of any starts that are `known`."""

    def __init__(self, agent: Any, env: Any, episodes: int, seed: int, known: Evidence) -> None:
        self._normalise = getattr(env, "normalize_obs", None)  # Stable-Baselines3's VecNormalize
        self._env = single_env(env)
        options = [None] * episodes if known.starts is None else [{"state": x} for x in known.starts]
        self._beginnings = list(enumerate(options, seed))
        clock = time.thread_time()
        played = self._play(agent)
        seconds = time.thread_time() - clock
        costs, breaches = np.array([(episode.cost, episode.breach) for episode in played]).T
        bench = SteppedBench(functools.partial(self._episode, agent), self._env, played, seconds / episodes)
        self.evidence = dataclasses.replace(
            known, shown=telling_episode(costs, breaches), margins=measure_margins(bench, patience=2 * seconds)
        )
        self.audited = from_episodes(agent, played, self._env.action_space, self.evidence.shown)

    def _episode(self, policy: Any, env: gym.Env, number: int) -> Episode:
        normalise = None if isinstance(policy, Agent | GymPolicy) else self._normalise
        seed, options = self._beginnings[number]
        return play(policy, env, seed, normalise, options)

    def _play(self, policy: Any) -> list[Episode]:
        return [self._episode(policy, self._env, number) for number in range(len(self._beginnings))]

    def trial(self, policy: Any) -> Trial:
        is_reshaped = self._env.observation_space.shape != self._env.unwrapped.observation_space.shape
        if self.evidence.problem is not None and isinstance(policy, Agent) and is_reshaped:
            raise NotApplicable(f"it needs the plain observations, and {self.evidence.recoding} reshapes them")
        return from_episodes(policy, self._play(policy), self._env.action_space, self.evidence.shown)

    def optimum(self, seed: int) -> Trial:
        cause = f"{self.evidence.recoding} alters them" if self.evidence.problem else "this environment has no Problem"
        raise NotApplicable(f"it needs the dynamics and the costs as functions, and {cause}")

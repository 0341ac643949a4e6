"""Paths of a lookahead policy on its model, and the cost to go that they show at each of their states."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.policies.lookahead import LookaheadPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose, uniform

_PATHS, _STEPS = 256, 24  # side by side, and the steps that each takes in a round
_LIFE = 60  # the mean steps before a path begins again, or nearly all of them would be at rest
_ANYWHERE = 0.5  # of the paths begin anywhere in the domain, so that some meet a target the policy cannot find yet
_AT_RANDOM = 0.1  # of the controls, since the policy asks for the value beside its path too
_TRACE = 0.9  # how much of a later step's error counts, for each step that it is away
_ROOM = 1.3  # times the region. A model is a guess out there, and a path that leaves begins again.


class LookaheadPaths:
    """Many paths, which go on from one round to the next."""

    def __init__(self, problem: Problem, dt: float, generator: torch.Generator) -> None:
        self.problem = problem
        self.dt = dt
        self.generator = generator
        self.t, self.x = self._starts()

    def _chance(self, share: float) -> Tensor:
        return uniform((_PATHS,), self.generator) < share

    def _starts(self) -> tuple[Tensor, Tensor]:
        problem = self.problem
        generator = self.generator
        anywhere = self._chance(_ANYWHERE)
        x = problem.domain.sample(_PATHS, generator).where(anywhere[:, None], problem.sample_starts(_PATHS, generator))
        steps = choose(round(problem.duration / self.dt), _PATHS, generator).to(x)
        return self.dt * steps * anywhere * (not problem.is_endless), x

    def follow(self, policy: LookaheadPolicy) -> tuple[Tensor, Tensor, Tensor]:
        """One round. Returns the times to go (n,) and the states (n, d) that it met, and the cost to go from each.

        That is what the best step promises, corrected by how far the value is from such a promise further on.
        """
        problem = self.problem
        room = self.problem.around(policy.greedy.region, _ROOM)
        rows = []
        for _ in range(_STEPS):
            u, promised = policy.best(self.t, self.x)
            u = problem.controls.sample(_PATHS, self.generator).where(self._chance(_AT_RANDOM)[:, None], u)
            moved, _, is_done, fails = policy.moved(self.t, self.x, u)
            ends = is_done | fails | ~room.contains(moved) | self._chance(1 / _LIFE)
            rows.append((self.t, self.x, promised, ends))
            t, x = self._starts()
            self.t = t.where(ends, self.t + self.dt * (not problem.is_endless))
            self.x = x.where(ends[:, None], moved)
        t, x, promised, ends = (torch.stack(part) for part in zip(*rows))
        tau = problem.duration - t.flatten()
        x = x.flatten(0, 1)
        values = policy.greedy.model.values(tau, x).view_as(t)
        fading = _TRACE * math.exp(-problem.discount * self.dt)
        for k in reversed(range(_STEPS - 1)):
            promised[k] += fading * ~ends[k] * (promised[k + 1] - values[k + 1])
        return tau, x, promised.flatten()

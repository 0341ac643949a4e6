"""The state behind a foreign environment's observation: its angles, and its clock if it has one."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from sdpi_rl.agents.model_based.stepping import Experience


@dataclass(frozen=True)
class Encoding:
    """The state lists the angles, in [-pi, pi], and then the observation's other entries."""

    angles: list[tuple[int, int, float]]
    """The entries that hold a cosine and its sine, and the direction that counts as zero."""
    plain: list[int]
    clock: tuple[int, float, float] | None
    """The entry that counts the steps, its first value, and its change in one step."""

    @classmethod
    def of(cls, experience: Experience) -> Encoding:
        """Recognise the entries from how they behave."""
        seen = experience.observations
        clock = _find_clock(experience)
        free = [k for k in range(seen.shape[1]) if clock is None or k != clock[0]]
        bounded = [k for k in free if np.abs(seen[:, k]).max() < 1.2 and len(np.unique(seen[:, k])) > 3]
        angles = []
        for first, second in sorted(itertools.combinations(bounded, 2), key=lambda pair: pair[1] - pair[0]):
            squares = np.square(seen[:, [first, second]])
            off_circle = np.sqrt(np.square(squares.sum(1) - 1).mean())
            if first in free and second in free and off_circle < 0.15 * squares[:, 0].std():
                going_on = experience.take(~experience.terminated)
                angles.append(
                    (first, second, _best_direction(going_on.observations[:, [first, second]], going_on.rewards))
                )
                free = [k for k in free if k not in (first, second)]
        return cls(angles, free, clock)

    def states(self, observations: np.ndarray) -> np.ndarray:
        """(n, k) -> (n, d)."""
        turned = [np.arctan2(observations[:, s], observations[:, c]) - zero for c, s, zero in self.angles]
        return np.column_stack([*((a + math.pi) % math.tau - math.pi for a in turned), observations[:, self.plain]])

    def steps_taken(self, observations: np.ndarray) -> np.ndarray:
        """What the clock shows (n,). With no clock it is always the start."""
        if self.clock is None:
            return np.zeros(len(observations))
        entry, start, change = self.clock
        return np.round((observations[:, entry] - start) / change)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each coordinate of the state."""
        return (*(f"angle{c}" for c, _, _ in self.angles), *(f"obs{k}" for k in self.plain))


def _find_clock(experience: Experience) -> tuple[int, float, float] | None:
    if np.ptp(experience.index) < 2:
        return None
    changes, starts = np.polyfit(experience.index, experience.observations, 1)
    misses = np.abs(experience.observations - starts - np.outer(experience.index, changes)).max(0)
    moving = np.ptp(experience.observations, axis=0) > 0
    entries = np.flatnonzero(moving & (misses < 0.01 * np.abs(changes)))
    return (int(entries[0]), float(starts[entries[0]]), float(changes[entries[0]])) if len(entries) else None


def _best_direction(pair: np.ndarray, rewards: np.ndarray) -> float:
    """The quarter turn nearest to where rewards are highest. The angle then wraps opposite its goal."""
    if len(np.unique(rewards)) < 2:
        return 0.0
    along, across, _ = np.linalg.lstsq(np.column_stack([pair, np.ones(len(pair))]), rewards)[0]
    return round(math.atan2(across, along) / (math.pi / 2)) * math.pi / 2

"""What happens inside a step: a constraint broken between its ends, or a target entered."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem import Problem
from sdpi_rl.problem.equalities import equalities
from sdpi_rl.simulation.tolerances import Excess

_LOOKS = 9  # along a path, evenly spaced
ZOOMS = 10  # for the target: each looks at a quarter or less, so 1e-6 of a step is not missed


class Path(NamedTuple):
    """The cubic from `start` to `end` (B, d), whose tangents there are `first` and `last` per share of the way."""

    start: Tensor
    end: Tensor
    first: Tensor
    last: Tensor

    def __call__(self, shares: Tensor) -> Tensor:
        """(K, B) -> (K, B, d)."""
        s = shares[:, :, None]
        chord = self.end - self.start
        cube = self.first + self.last - 2 * chord
        return self.start + s * (self.first + s * (chord - self.first - cube + s * cube))


class Bracket(NamedTuple):
    """Shares (B,) of a path, between which it first enters the target or comes nearest to it."""

    low: Tensor
    high: Tensor
    reached: Tensor  # booleans: it is inside at `high`
    is_near: Tensor  # booleans: it is inside, or may be between two looks


def _looks(like: Tensor) -> Tensor:
    return torch.linspace(0, 1, _LOOKS, dtype=like.dtype, device=like.device)[:, None]


def violation(problem: Problem, t: Tensor, h: Tensor, u: Tensor, path: Path) -> Excess:
    """The worst excess over the constraints along a step of h from t. `at_update` watches the equalities."""
    if problem.constraints is None:
        return Excess(torch.zeros_like(t), torch.zeros_like(t))
    constraints = problem.constraints
    tolerances = beside(problem.tolerances["constraints"], t)
    is_equality = problem.derived(equalities)

    def values(shares: Tensor) -> Tensor:
        point = (t + shares * h).flatten(), path(shares).flatten(0, 1), u.repeat(len(shares), 1)
        found = constraints(*point).view(len(shares), len(t), -1)
        return found.where(beside(~is_equality, t), -tolerances) if is_equality.any() else found

    looks = _looks(t)
    seen = values(looks.expand(-1, len(t)))
    # Two more looks find a small obstacle between the others: at the tops of a parabola and of a V through the worst.
    worst = (seen / tolerances).amax(2)
    before = worst[:-2]
    here = worst[1:-1]
    after = worst[2:]
    drops = torch.stack([2 * here - before - after, here - before.minimum(after)])
    offsets = ((after - before) / (2 * drops.clamp(min=1e-30))).clamp(-1, 1)
    tops = values((looks[1:-1] + offsets / (_LOOKS - 1)).where(here >= here.amax(0), 0.0).amax(1))
    return Excess.of(seen.amax(0).maximum(tops.amax(0)), tolerances)


def at_update(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> Excess | None:
    """The excess when the control is chosen, if there are equalities that the control enters.

    No held control can keep those while the state moves, so they are judged only then.
    """
    if problem.constraints is None or not problem.derived(equalities).any():
        return None
    return Excess.of(problem.constraints(t, x, u), problem.tolerances["constraints"])


def zoom(problem: Problem, low: Tensor, high: Tensor, *path: Tensor) -> Bracket:
    """A narrower bracket: about the first look that is inside the target, or else about the nearest miss."""
    assert problem.target is not None
    shares = low + _looks(low) * (high - low)
    outside = problem.target(Path(*path)(shares).flatten(0, 1)).amax(1).view(_LOOKS, -1)
    least = outside.amin(0)
    reached = least <= 0
    best = shares.where(outside <= least.clamp(min=0), high).amin(0)
    spacing = (high - low) / (_LOOKS - 1)
    is_near = least <= (outside[1:] - outside[:-1]).abs().amax(0)
    return Bracket((best - spacing).maximum(low), best.where(reached, (best + spacing).minimum(high)), reached, is_near)

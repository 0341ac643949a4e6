"""What happens inside a step: a constraint broken between its ends, or a target entered."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.tolerances import Excess

_CHECKS = 9  # of the constraints in a step, which finds a peak to 1/64 of what the step's two ends would miss
_LOOKS, _ZOOMS = 9, 10  # for the target: each zoom looks at a quarter or less, so 1e-6 of a step is not missed


class Interpolant(NamedTuple):
    """The cubic through a step's two ends and its slopes there, as coefficients (B, d) of the share of the step."""

    constant: Tensor
    linear: Tensor
    square: Tensor
    cube: Tensor

    @staticmethod
    def of(x: Tensor, moved: Tensor, dt: Tensor, slopes: tuple[Tensor, Tensor] | None) -> Interpolant:
        """Without `slopes`, the straight line."""
        chord = moved - x
        first, last = (chord, chord) if slopes is None else (dt[:, None] * slope for slope in slopes)
        return Interpolant(x, first, 3 * chord - 2 * first - last, first + last - 2 * chord)

    def __call__(self, shares: Tensor) -> Tensor:
        """(K, B) -> (K, B, d)."""
        s = shares[:, :, None]
        return self.constant + s * (self.linear + s * (self.square + s * self.cube))


def violation(problem: Problem, t: Tensor, dt: Tensor, u: Tensor, path: Interpolant, share: Tensor) -> Excess:
    """The worst excess over the constraints in the first `share` of the step."""
    if problem.constraints is None:
        return Excess(torch.zeros_like(t), torch.zeros_like(t))
    shares = torch.linspace(0, 1, _CHECKS, dtype=t.dtype, device=t.device)[:, None] * share
    values = problem.constraints((t + shares * dt).flatten(), path(shares).flatten(0, 1), u.repeat(_CHECKS, 1))
    return Excess.of(values.view(_CHECKS, len(t), -1).amax(0), problem.tolerances["constraints"])


def first_entry(problem: Problem, path: Interpolant) -> tuple[Tensor, Tensor]:
    """The share of the step (B,) after which the episode stops at the target, or 1; and whether it does."""
    high = torch.ones_like(path.constant[:, 0])
    low, reached = 0 * high, high < 0
    if problem.target is None or not problem.stop_at_target:
        return high, reached
    looks = torch.linspace(0, 1, _LOOKS, dtype=high.dtype, device=high.device)[:, None]
    for _ in range(_ZOOMS):
        shares = torch.lerp(low, high, looks)
        outside = problem.target(path(shares).flatten(0, 1)).amax(1).view(_LOOKS, -1)
        reached, (least, nearest) = (outside <= 0).any(0), outside.min(0)
        if not (reached | (least <= outside.diff(dim=0).abs().amax(0))).any():
            break
        # Close in on the first point inside, or else on the nearest miss.
        index = (outside <= 0).int().argmax(0).where(reached, nearest)
        low, high = shares.gather(0, torch.stack([index - 1, index + ~reached]).clamp(0, _LOOKS - 1))
    return high.where(reached, 1.0), reached

"""A logarithmic barrier that stays finite past its bound, and the step that minimises it on a linear model.

A weight w on it leaves each constraint the slack w / multiplier. So each margin costs w, and cheap ones are wide.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import softplus

_SOFT = 0.01  # the slack below which the logarithm turns into a straight line
_NEWTON_STEPS = 8
_STIFFEST = 400  # slacks whose curvature enters a Newton step


def barrier(slacks: Tensor) -> Tensor:
    """-log(softplus(slack / soft)), and zero for an infinite slack."""
    scaled = slacks / _SOFT
    return -scaled.where(scaled < -20, softplus(scaled).log()).where(slacks != torch.inf, 0.0)


def _force(slacks: Tensor) -> Tensor:
    """Minus the barrier's slope."""
    scaled = (slacks / _SOFT).clamp(min=-20)
    return scaled.sigmoid() / softplus(scaled) / _SOFT


def minimise(gradient: Tensor, slacks: Tensor, slopes: Tensor, weight: float) -> Tensor:
    """About the least of gradient . y + |y|^2 / 2 + weight sum barrier(slacks + slopes y).

    The shapes are (P,), (N,) and (N, P). Each Newton step is solved among the slacks, by Woodbury's identity.
    """
    y = torch.zeros_like(gradient)
    kernel = slopes @ slopes.T
    lengths = 2 * 0.5 ** torch.arange(12).to(y)
    for _ in range(_NEWTON_STEPS):
        now = slacks + slopes @ y
        forces = weight * _force(now)
        downhill = forces @ slopes - gradient - y
        # Past its bound the barrier has no curvature. This one aims a step at the bound.
        give = (now.abs() + _SOFT) / forces
        stiff = (kernel.diagonal() / give).argsort(descending=True)[:_STIFFEST]
        held = torch.linalg.solve(kernel[stiff[:, None], stiff] + give[stiff].diag(), slopes[stiff] @ downhill)
        trials = y + lengths[:, None] * (downhill - held @ slopes[stiff])
        walls = weight * barrier(slacks + trials @ slopes.T).sum(1)
        y = trials[(trials @ gradient + trials.square().sum(1) / 2 + walls).argmin()]
    return y

"""States near the guides, with the outputs that a policy may give there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import Features, FittedPolicy, embedded
from sdpi_rl.randomness import choose, normal, uniform
from sdpi_rl.solver.imitation.guides import Guides

_NEAREST, _FARTHEST = 0.02, 0.3  # spreads from a guide, for an example
_MOST_CHANGE = 0.3  # of a control's unit; a gain says little about a larger one
_CROWDED = 4  # states. With more, the guides lie further apart, and examples must reach further to fill the gaps.
_OUTLIER = 2.5  # times the mean error; beyond it an error counts linearly, as two routes cannot both be followed
_SETTLED = 5.0  # the extra weight where an endless run comes to rest, since an error there lasts for ever
_ON_LIMIT = 0.01  # of a control's unit. IPOPT's controls stop just short of a limit.


@dataclass(frozen=True)
class Examples:
    """B states near the guides, and what the control should be there, in the policy's units."""

    features: Features
    least: Tensor  # (B, m): every output from this one
    most: Tensor  # to this one is right. They differ on a limit, and in the dead zone.
    weights: Tensor  # (B, m)

    @staticmethod
    def draw(policy: FittedPolicy, guides: Guides, count: int, generator: torch.Generator) -> Examples:
        problem, index = policy.problem, choose(len(guides.t), count, generator)
        t, x, u, gains = guides.t[index], guides.x[index], guides.u[index], guides.gains[index]
        spread = policy.spread[policy.position(t, embedded(problem, x)).long()]
        if problem.periodic:  # an angle's spread, from those of its cosine and sine
            periodic = list(problem.periodic)
            spread[:, periodic] = (
                spread[:, periodic].hypot(spread[:, problem.dim :]) * problem.period[periodic].to(x) / (2 * math.pi)
            )
        reach = max(1.0, problem.dim / _CROWDED)
        size = reach * _FARTHEST * (_NEAREST / _FARTHEST) ** uniform((count, 1), generator)
        dx = size * spread[:, : problem.dim] * normal(tuple(x.shape), generator) / problem.dim**0.25
        change = (gains @ dx[:, :, None])[:, :, 0]
        shorter = (reach * _MOST_CHANGE / (change / policy.unit).abs().amax(1, keepdim=True)).clamp(max=1)
        (low, high), zone = policy.limits / policy.unit, policy.dead_zone
        wanted = (u + shorter * change).clamp(*policy.limits) / policy.unit
        output, is_zero = wanted + zone * wanted.sign(), (wanted.abs() < _ON_LIMIT) & (zone > 0)
        least = output.where(~is_zero, -zone).where(wanted > low + _ON_LIMIT, -torch.inf)
        most = output.where(~is_zero, zone).where(wanted < high - _ON_LIMIT, torch.inf)
        weights = torch.ones_like(wanted)
        if problem.is_endless and not problem.stop_at_target:
            weights = weights * (1 + _SETTLED * guides.progress[index, None] ** 2)
        return Examples(policy.features(t, problem.admit(x + shorter * dx)), least, most, weights)

    def error(self, output: Tensor) -> Tensor:
        """How far an output (B, m) is from the right ones."""
        return output - output.clamp(self.least, self.most)

    def softened(self, error: Tensor) -> Tensor:
        """The weights (B, m) of Huber's loss."""
        size = (self.weights * error).abs()
        limit = _OUTLIER * size.mean() + 1e-300
        return self.weights * (limit / size.maximum(limit)).sqrt()

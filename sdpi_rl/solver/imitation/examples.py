"""States near the guides, with the outputs that a policy may give there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import Features, FittedPolicy, embedded
from sdpi_rl.randomness import choose, normal, uniform
from sdpi_rl.solver.imitation.guides import Guides

_REACH = 0.3  # the furthest that an example is from its guide: in spreads of the state, and in units of the control
_NEAREST = 0.07  # as a share of that
_CROWDED = 4  # states. With more, the guides lie further apart, and examples must reach further to fill the gaps.
_OUTLIER = 2.5  # times the mean error; beyond it an error counts linearly, as two routes cannot both be followed
ON_LIMIT = 0.01  # of a control's unit. IPOPT's controls stop just short of a limit.


def right_outputs(policy: FittedPolicy, u: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the most output (B, n) that give the controls u. They differ on a limit, and in the dead zone."""
    low, high = policy.limits / policy.unit
    wanted = (u / policy.unit).clamp(low, high)
    zone = policy.dead_zone
    is_zero = (wanted.abs() < ON_LIMIT) & (zone > 0)
    output = wanted + zone * wanted.sign()
    least = output.where(~is_zero, -zone).where(wanted > low + ON_LIMIT, -torch.inf)
    most = output.where(~is_zero, zone).where(wanted < high - ON_LIMIT, torch.inf)
    angles = list(policy.angles)
    turned = (u / policy.unit - (low + high) / 2)[:, angles]
    least[:, angles] = most[:, angles] = turned.cos()
    return torch.cat([least, turned.sin()], 1), torch.cat([most, turned.sin()], 1)


@dataclass(frozen=True)
class Examples:
    """B states near the guides. Every output from `least` to `most` is right there."""

    features: Features
    least: Tensor  # (B, n)
    most: Tensor  # (B, n)
    weights: Tensor  # (B, 1)

    @staticmethod
    def draw(policy: FittedPolicy, guides: Guides, count: int, generator: torch.Generator) -> Examples:
        problem = policy.problem
        index = choose(len(guides.t), count, generator)
        t = guides.t[index]
        x = guides.x[index]
        reach = _REACH * max(1.0, problem.dim / _CROWDED)
        distance = reach * _NEAREST ** uniform((count, 1), generator) / problem.dim**0.25
        dx = distance * _spread(policy, t, x) * normal(tuple(x.shape), generator)
        du = (guides.gains[index] @ dx[:, :, None])[:, :, 0]
        shorter = (reach / (du / policy.unit).abs().amax(1, keepdim=True)).clamp(max=1)
        features = policy.features(t, problem.admit(x + shorter * dx))
        return Examples(features, *right_outputs(policy, guides.u[index] + shorter * du), guides.weights[index, None])

    def error(self, output: Tensor) -> Tensor:
        """How far an output (B, n) is from the right ones."""
        return output - output.clamp(self.least, self.most)

    def huber_weights(self, error: Tensor) -> Tensor:
        """The weights (B, n) that turn least squares into Huber's loss."""
        size = (self.weights * error).abs()
        limit = _OUTLIER * size.mean() + 1e-300
        return self.weights * (limit / size.maximum(limit)).sqrt()


def _spread(policy: FittedPolicy, t: Tensor, x: Tensor) -> Tensor:
    """Of the guides near these points, (B, d). An angle's comes from those of its cosine and sine."""
    problem = policy.problem
    periodic = list(problem.periodic)
    spread, of_sines = policy.spread[policy.position(t, embedded(problem, x)).long()].tensor_split([problem.dim], 1)
    spread[:, periodic] = spread[:, periodic].hypot(of_sines) * problem.period[periodic].to(x) / (2 * math.pi)
    return spread

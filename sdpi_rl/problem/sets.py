"""Sets of controls and states. Each keeps its numbers in float64 and answers on its argument's device."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.devices import beside
from sdpi_rl.randomness import choose, normal, uniform


def _numbers(name: str, values: Any) -> Tensor:
    try:
        array = np.array(values.detach().tolist() if isinstance(values, Tensor) else values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers, got {values!r}.") from error
    if array.size == 0 or np.isnan(array).any():
        raise ValueError(f"{name} must hold at least one number and no NaN, got {values!r}.")
    return torch.from_numpy(np.atleast_1d(array))


class Box:
    """The points with `low <= z <= high` in every coordinate. An end may be infinite."""

    @torch.inference_mode(False)
    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = _numbers("Box low", low), _numbers("Box high", high)
        if self.low.ndim != 1 or self.low.shape != self.high.shape:
            raise ValueError(
                "Box low and high must be flat lists of one length, got shapes "
                f"{tuple(self.low.shape)} and {tuple(self.high.shape)}."
            )
        if (self.low > self.high).any():
            i = int((self.low > self.high).nonzero()[0])
            raise ValueError(f"Box low is above high in coordinate {i}: {self.low[i]:g} > {self.high[i]:g}. Swap them.")
        self.dim = len(self.low)
        self.center = (self.low + self.high) / 2
        self.half_width = (self.high - self.low) / 2
        self._has_ends = self.half_width.isfinite()
        self._finite_ends = [end.isfinite().nonzero()[:, 0] for end in (self.low, self.high)]
        self.is_bounded = bool(self._has_ends.all())
        # A coordinate with an infinite end is its own action.
        self._zero = self.center.where(self._has_ends, 0.0)
        self._unit = self.half_width.where(self._has_ends, 1.0)

    @property
    def bounds(self) -> Box:
        """The smallest box that holds the set."""
        return self

    def project(self, z: Tensor) -> Tensor:
        """The nearest point of the set: (..., n) -> (..., n)."""
        return z.clamp(beside(self.low, z), beside(self.high, z))

    def contains(self, z: Tensor) -> Tensor:
        """(..., n) -> (...) booleans."""
        return ((z >= beside(self.low, z)) & (z <= beside(self.high, z))).all(-1)

    def excess(self, z: Tensor) -> Tensor:
        """How far z (B, n) lies beyond each finite end, lower ends first: (B, k), negative inside."""
        below, above = (beside(ends, z) for ends in self._finite_ends)
        return torch.cat([beside(self.low, z)[below] - z[:, below], z[:, above] - beside(self.high, z)[above]], 1)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Uniform points, (count, n)."""
        unit = uniform((count, self.dim), generator)
        return beside(self.low, unit) + 2 * beside(self.half_width, unit) * unit

    def saturated(self, u: Tensor) -> Tensor:
        """Which coordinates sit on a limit: (..., m) -> (..., m) booleans."""
        slack = 1e-6 * beside(self._unit, u)
        return (u <= beside(self.low, u) + slack) | (u >= beside(self.high, u) - slack)

    def from_action(self, action: Tensor) -> Tensor:
        return self.project(beside(self._zero, action) + beside(self._unit, action) * action)

    def to_action(self, u: Tensor) -> Tensor:
        action = (u - beside(self._zero, u)) / beside(self._unit, u).clamp(min=1e-300)
        return action.clamp(-1, 1) if self.is_bounded else action.clamp(-1, 1).where(beside(self._has_ends, u), u)

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=12):
            low, high = (np.array2string(end.numpy(), separator=", ") for end in (self.low, self.high))
        return f"Box({low}, {high})"


class Ball:
    """The controls of Euclidean norm at most `radius`, in `dim` dimensions."""

    def __init__(self, radius: float, dim: int) -> None:
        self.radius = positive_number("Ball radius", radius)
        self.dim = whole_number("Ball dim", dim)
        limits.require_at_most("Ball dim", self.dim, limits.MAX_DIM, "Use fewer controls.")
        self.bounds = Box([-self.radius] * self.dim, [self.radius] * self.dim)

    def project(self, z: Tensor) -> Tensor:
        """The nearest point of the set: (..., m) -> (..., m)."""
        squared = (z * z).sum(-1, keepdim=True)
        return z * (self.radius / squared.clamp(min=self.radius**2).sqrt())

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Uniform points, (count, m)."""
        direction = torch.nn.functional.normalize(normal((count, self.dim), generator), dim=1)
        return self.radius * direction * uniform((count, 1), generator) ** (1 / self.dim)

    def saturated(self, u: Tensor) -> Tensor:
        return (u.norm(dim=-1, keepdim=True) >= self.radius * (1 - 1e-6)).expand(u.shape)

    def from_action(self, action: Tensor) -> Tensor:
        return self.project(self.radius * action.clamp(-1, 1))

    def to_action(self, u: Tensor) -> Tensor:
        return (u / self.radius).clamp(-1, 1)

    def __repr__(self) -> str:
        return f"Ball({self.radius:g}, {self.dim})"


class Finite:
    """A list of controls, one row each. A flat list means scalar controls."""

    @torch.inference_mode(False)
    def __init__(self, points: Any) -> None:
        rows = _numbers("Finite points", points)
        self.points = rows[:, None] if rows.ndim == 1 else rows
        if self.points.ndim != 2 or not self.points.isfinite().all():
            raise ValueError(f"Finite needs one row of finite numbers per control, got {points!r}.")
        limits.require_at_most(
            "The number of Finite controls", len(self.points), limits.MAX_FINITE_CONTROLS, "Use a Box."
        )
        self.dim = self.points.shape[1]
        self.bounds = Box(self.points.amin(0), self.points.amax(0))

    def project(self, z: Tensor) -> Tensor:
        """The nearest point of the set: (..., m) -> (..., m)."""
        return self.from_action(self.to_action(z)).to(z)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Uniform points, (count, m)."""
        return self.from_action(choose(len(self.points), count, generator))

    def saturated(self, u: Tensor) -> Tensor:
        return self.bounds.saturated(u)

    def from_action(self, action: Tensor) -> Tensor:
        return beside(self.points, action)[action]

    def to_action(self, u: Tensor) -> Tensor:
        return (u[..., None, :] - beside(self.points, u)).square().sum(-1).argmin(-1)

    def __repr__(self) -> str:
        return f"Finite({self.points.tolist()})"


ControlSet = Box | Ball | Finite

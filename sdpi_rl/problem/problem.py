"""A finite-horizon optimal control problem."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.graphs.graph import Graph
from sdpi_rl.problem.functions import BatchedFunction
from sdpi_rl.problem.locality import check_layout, check_locality
from sdpi_rl.problem.sets import Box, ControlSet
from sdpi_rl.problem.structure import Chain
from sdpi_rl.randomness import normal, uniform


def _no_cost(x: Tensor) -> Tensor:
    return torch.zeros_like(x[:, 0])


def spectral_radius(field: Callable[[Tensor], Tensor], x: Tensor, scale: Tensor, generator: torch.Generator) -> float:
    """The fastest rate of a vector field near the states x (B, d), whose units are `scale` (d,), by power iteration."""
    direction, drift, growth = normal(tuple(x.shape), generator), field(x), []
    for _ in range(16):
        direction = torch.nn.functional.normalize(direction, dim=1)
        direction = ((field(x + 1e-5 * scale * direction) - drift) / (1e-5 * scale)).nan_to_num(0.0, 0.0, 0.0)
        growth.append(direction.norm(dim=1))
    # The geometric mean copes with complex pairs, and the quantile with a sample that sits on a jump.
    return float(torch.stack(growth[4:]).log().mean(0).exp().quantile(0.9))


class Problem:
    """Minimise `J = integral of running_cost(t, x, u) dt + terminal_cost(x(T))` with `dx/dt = dynamics(t, x, u)`.

    Args:
        dynamics: torch function of t (B,), x (B, d), u (B, m), returning (B, d).
        running_cost: the same arguments, returning (B,).
        terminal_cost: x (B, d) -> (B,). Zero by default.
        controls: a `Box`, `Ball` or `Finite`.
        domain: the box where episodes start. It may be a single point.
        horizon: the final time T.
        periodic: coordinates that wrap over the domain's width.
        state_limits: a box outside which the functions are never called. States stop at its walls.
        structure: a `Chain` or `Ring`, checked against the functions. It makes thousands of states cheap.
        starts: `starts(count, dim, generator) -> (count, dim)`, the initial states. Uniform by default.
        h, N: for costs that are defined for one semi-discrete equation. `SDPI()` then solves that one.
    """

    def __init__(
        self,
        dynamics: Callable[..., Any],
        running_cost: Callable[..., Any],
        terminal_cost: Callable[..., Any] | None = None,
        *,
        controls: ControlSet,
        domain: Box,
        horizon: float,
        periodic: Sequence[int] | None = None,
        state_limits: Box | None = None,
        structure: Chain | None = None,
        starts: Callable[[int, int, torch.Generator], Tensor] | None = None,
        h: float | None = None,
        N: float | None = None,
    ) -> None:
        self.controls, self.domain, self.state_limits = controls, domain, state_limits
        self.structure, self.starts = structure, starts
        self.horizon = positive_number("horizon", horizon)
        self.h = None if h is None else positive_number("h", h)
        self.N = None if N is None else positive_number("N", N)
        listed = () if periodic is None else periodic
        self.periodic = tuple(sorted({whole_number("A periodic coordinate", i, 0) for i in listed}))
        self._check_sets()
        self.dim = domain.dim
        self.is_periodic = torch.zeros(self.dim, dtype=torch.bool)
        self.is_periodic[list(self.periodic)] = True
        self.period = torch.where(self.is_periodic, 2 * domain.half_width, 0.0)
        self.frequency = torch.where(self.is_periodic, 1 / self.period, 0.0)
        # The env id and arguments of a built-in problem, which a saved agent names instead of tracing.
        self.origin: tuple[str, dict[str, Any]] | None = None
        self._unchecked: Problem | None = None
        # Recorded functions know one length only, so a loaded chain cannot be shortened.
        self.resizable = not isinstance(getattr(dynamics, "function", dynamics), Graph)
        if structure is not None:
            check_layout(self)

        # A batch size unlike d and m, so that a transposed result cannot pass for a right one.
        count = next(n for n in (5, 6, 7) if n not in (self.dim, controls.dim))
        probe = self.probe(count, domain, torch.Generator().manual_seed(0))
        self.dynamics = BatchedFunction("dynamics", dynamics, self.dim, self.admit, probe)
        self.running_cost = BatchedFunction("running_cost", running_cost, None, self.admit, probe)
        final = _no_cost if terminal_cost is None else terminal_cost
        self.terminal_cost = BatchedFunction("terminal_cost", final, None, self.admit, probe[1:2])
        if structure is not None and self.resizable:
            check_locality(self)

    def _check_sets(self) -> None:
        controls, domain, walls = self.controls, self.domain, self.state_limits
        if not isinstance(controls, ControlSet):
            raise TypeError(f"controls must be an sdpi_rl.Box, Ball or Finite, got {controls!r}.")
        if not isinstance(domain, Box) or not isinstance(walls, Box | None):
            raise TypeError(f"domain and state_limits must be sdpi_rl.Box, got {domain!r} and {walls!r}.")
        if not isinstance(self.structure, Chain | None):
            raise TypeError(f"structure must be an sdpi_rl.Chain or Ring, got {self.structure!r}.")
        for name, box in (("controls", controls.bounds), ("domain", domain)):
            if not box.half_width.isfinite().all():
                raise ValueError(f"{name} must have finite bounds, got {box}. Replace infinity by a limit.")
        most = limits.MAX_DENSE_DIM if self.structure is None else limits.MAX_DIM
        remedy = f"A declared Chain or Ring may have up to {limits.MAX_DIM:,}."
        limits.require_at_most("The dimension", max(domain.dim, controls.dim), most, remedy)
        if self.periodic and self.periodic[-1] >= domain.dim:
            raise ValueError(f"periodic names coordinate {self.periodic[-1]}, but the last is {domain.dim - 1}.")
        if (domain.half_width[list(self.periodic)] == 0).any():
            raise ValueError(f"A periodic coordinate wraps over the domain's width, which is zero in {domain}.")
        if walls is not None and (
            walls.dim != domain.dim or not (walls.contains(domain.low) and walls.contains(domain.high))
        ):
            raise ValueError(f"state_limits {walls} must contain the domain {domain}.")

    def wrap(self, x: Tensor) -> Tensor:
        """Periodic coordinates brought into the domain: (..., d) -> (..., d)."""
        if not self.periodic:
            return x
        return x - self.period.to(x) * ((x - self.domain.low.to(x)) * self.frequency.to(x)).floor()

    def admit(self, x: Tensor) -> Tensor:
        """States wrapped, and clamped to the state limits."""
        x = self.wrap(x)
        return x if self.state_limits is None else self.state_limits.project(x)

    def confine(self, low: Tensor, high: Tensor) -> Box:
        """The box from `low` to `high`, cut to the state limits, with one whole period where a coordinate wraps."""
        if self.state_limits is not None:
            low, high = self.state_limits.project(low), self.state_limits.project(high)
        periodic = self.is_periodic
        return Box(
            torch.where(periodic, self.domain.low, low.cpu()), torch.where(periodic, self.domain.high, high.cpu())
        )

    def around(self, box: Box, factor: float) -> Box:
        """`box`, `factor` times as wide, and confined."""
        margin = (factor - 1) * box.half_width
        return self.confine(box.low - margin, box.high + margin)

    def probe(self, count: int, region: Box, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Uniform (t, x, u) with x in `region`."""
        t = self.horizon * uniform((count,), generator)
        return t, region.sample(count, generator), self.controls.sample(count, generator)

    def sample_starts(self, count: int, generator: torch.Generator) -> Tensor:
        """Initial states, (count, d), on the generator's device."""
        if self.starts is None:
            return self.domain.sample(count, generator)
        x = self.starts(count, self.dim, generator)
        if not isinstance(x, Tensor) or x.shape != (count, self.dim) or not x.isfinite().all():
            raise ValueError(f"starts must return a finite tensor of shape ({count}, {self.dim}), got {x!r}.")
        return x.to(generator.device, torch.float64)

    def replace(self, **changes: Any) -> Problem:
        """A new problem with some of the constructor's arguments changed."""
        return Problem(**{name: getattr(self, name) for name in inspect.signature(Problem).parameters} | changes)

    def strict(self) -> Problem:
        """The same problem, with functions that raise where they would return NaN or infinity."""
        strict = copy.copy(self)
        strict._unchecked = self.lenient
        for name in ("dynamics", "running_cost", "terminal_cost"):
            setattr(strict, name, getattr(self, name).made_strict())
        return strict

    @property
    def lenient(self) -> Problem:
        """The problem that `strict` was called on."""
        return self._unchecked or self

    @functools.cached_property
    def fastest_rate(self) -> float:
        """An estimate of the spectral radius of df/dx over the domain."""
        generator = torch.Generator().manual_seed(0)
        t, x, u = self.probe(16, self.domain, generator)
        scale = torch.where(self.domain.half_width > 0, self.domain.half_width, 1 + self.domain.center.abs())
        return spectral_radius(lambda z: self.dynamics(t, z, u), x, scale, generator)

    def __repr__(self) -> str:
        return f"Problem(dim={self.dim}, controls={self.controls}, horizon={self.horizon:g})"

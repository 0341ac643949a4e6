"""An optimal control problem, as a user poses it."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.graphs.graph import Graph
from sdpi_rl.problem import parameters as joining
from sdpi_rl.problem.consistency import beyond_chains, check_features, check_sets, check_timeless, checked_names
from sdpi_rl.problem.control_range import finite_stand_in, typical_controls
from sdpi_rl.problem.definition import Definition
from sdpi_rl.problem.functions import ANY_WIDTH, BatchedFunction
from sdpi_rl.problem.locality import check_layout, check_locality
from sdpi_rl.problem.periodicity import box_excess, periodic_controls
from sdpi_rl.problem.sets import Box, ControlSet
from sdpi_rl.problem.structure import Chain
from sdpi_rl.problem.tolerances import tolerances


def _no_cost(x: Tensor, *p: Tensor) -> Tensor:
    return torch.zeros_like(x[:, 0])


class Problem(Definition):
    """Minimise `J = integral of running_cost(t, x, u) dt + terminal_cost(x(T))` with `dx/dt = dynamics(t, x, u)`.

    Args:
        dynamics: torch function of t (B,), x (B, d), u (B, m), returning (B, d).
        running_cost: the same arguments, returning (B,).
        terminal_cost: x (B, d) -> (B,). Zero by default.
        controls: a `Box`, `Ball` or `Finite`. A limit may be infinite where the cost grows with the control.
        domain: the box where episodes start. It may be a single point.
        horizon: the final time T, or `math.inf` for a law that runs for ever.
        constraints: (t, x, u) -> (B,) or (B, k), each to stay <= 0 at all times; or a `Box` that holds the state.
        target: x -> (B,) or (B, k), each to be <= 0 at the end; or a `Box`.
        stop_at_target: end the episode on first entering the target, by `horizon` at the latest.
        discount: costs at time t are weighted by exp(-discount t).
        parameters: a `Box` of set-points or other constants. Every function then gets p (B, k) as its last argument.
        state_names, control_names: used in messages, tables and plots.
        periodic: coordinates that wrap over the domain's width.
        state_limits: a box outside which the functions are never called. States stop at its walls.
        structure: a `Chain` or `Ring`, checked against the functions. It makes thousands of states cheap.
        starts: `starts(count, dim, generator) -> (count, dim)`, the initial states. Uniform by default.
        h, N: for costs that are defined for one semi-discrete equation. `SDPI()` then solves that one.
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        dynamics: Callable[..., Any],
        running_cost: Callable[..., Any],
        terminal_cost: Callable[..., Any] | None = None,
        *,
        controls: ControlSet,
        domain: Box,
        horizon: float,
        constraints: Callable[..., Any] | Box | None = None,
        target: Callable[..., Any] | Box | None = None,
        stop_at_target: bool = False,
        discount: float = 0.0,
        parameters: Box | None = None,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        periodic: Sequence[int] | None = None,
        state_limits: Box | None = None,
        structure: Chain | None = None,
        starts: Callable[[int, int, torch.Generator], Tensor] | None = None,
        h: float | None = None,
        N: float | None = None,
    ) -> None:
        self.controls = controls
        self.domain = domain
        self.state_limits = state_limits
        self.parameters = parameters
        self.structure = structure
        self.starts = starts
        self.stop_at_target = stop_at_target
        self.constraint_box, self.target_box = (z if isinstance(z, Box) else None for z in (constraints, target))
        is_endless = isinstance(horizon, numbers.Real) and horizon == math.inf
        self.horizon = math.inf if is_endless else positive_number("horizon", horizon)
        self.duration = 1.0 if is_endless else self.horizon
        self.discount = 0.0 if discount == 0 else positive_number("discount", discount)
        self.h = None if h is None else positive_number("h", h)
        self.N = None if N is None else positive_number("N", N)
        listed = () if periodic is None else periodic
        self.periodic = tuple(sorted({whole_number("A periodic coordinate", i, 0) for i in listed}))
        check_sets(self)
        self.dim = self.moving = domain.dim
        self.state_names = checked_names("state_names", state_names, "x", self.dim)
        self.control_names = checked_names("control_names", control_names, "u", controls.dim)
        self.is_periodic = torch.zeros(self.dim, dtype=torch.bool)
        self.is_periodic[list(self.periodic)] = True
        self.period = torch.where(self.is_periodic, 2 * domain.half_width, 0.0)
        self.frequency = torch.where(self.is_periodic, 1 / self.period, 0.0)
        self._facts = {}
        self.resizable = not isinstance(getattr(dynamics, "function", dynamics), Graph)
        if structure is not None:
            check_layout(self)

        self.typical_controls = finite_stand_in(controls)
        self._take_functions(dynamics, running_cost, terminal_cost, constraints, target)
        check_features(self)
        if parameters is not None:
            self.typical_controls = self.joined.typical_controls
            return
        if is_endless:
            check_timeless(self)
        is_chain = structure is not None and not beyond_chains(self)
        self.typical_controls = controls if is_chain else typical_controls(self)
        if is_chain and self.resizable:
            check_locality(self)

    def _take_functions(self, dynamics: Any, running_cost: Any, final: Any, constraints: Any, target: Any) -> None:
        # A batch size unlike d and m, so that a transposed result cannot pass for a right one.
        count = next(n for n in (5, 6, 7) if n not in (self.dim, self.controls.dim))
        generator = torch.Generator().manual_seed(0)
        point = dict(zip("txu", self.probe(count, self.domain, generator)))
        point |= {} if self.parameters is None else {"p": self.parameters.sample(count, generator)}
        end = {name: value for name, value in point.items() if name in "xp"}
        labels = {"x": self.state_names, "u": self.control_names}

        def checked(name: str, function: Any, width: int | None, probe: dict[str, Tensor]) -> BatchedFunction:
            return BatchedFunction(name, function, width, self.admit, probe, labels)

        if isinstance(constraints, Box):
            beyond_limits = box_excess(self, constraints)
            constraints = lambda t, x, *rest: beyond_limits(x)  # noqa: E731
        if isinstance(target, Box):
            beyond_target = box_excess(self, target)
            target = lambda x, *rest: beyond_target(x)  # noqa: E731
        self.dynamics = checked("dynamics", dynamics, self.dim, point)
        self.running_cost = checked("running_cost", running_cost, None, point)
        self.terminal_cost = checked("terminal_cost", _no_cost if final is None else final, None, end)
        self.constraints = None if constraints is None else checked("constraints", constraints, ANY_WIDTH, point)
        self.target = None if target is None else checked("target", target, ANY_WIDTH, end)

    @property
    def tolerances(self) -> dict[str, Tensor]:
        """The excess (k,) that counts as none, for each column of those of "constraints" and "target" that it has."""
        names = [name for name in ("constraints", "target") if getattr(self, name) is not None]
        return {name: self.joined.derived(tolerances, name) for name in names}

    @functools.cached_property
    def periodic_controls(self) -> tuple[int, ...]:
        """The controls that are angles: every function repeats in them over the width of their limits."""
        return periodic_controls(self.joined)

    @functools.cached_property
    def joined(self) -> Problem:
        """The same problem with its parameters as states that never move. The library works on this one.

        It has no `structure` where a short chain cannot stand for the whole.
        """
        if self.parameters is not None:
            joined = self.replace(structure=None, **joining.joined_arguments(self))
            return joined.altered(moving=self.dim, posed=self)
        if self.structure is not None and beyond_chains(self):
            return self.altered(structure=None, posed=self)
        return self

    @functools.cached_property
    def posed(self) -> Problem:
        """The inverse of `joined`."""
        if self.moving == self.dim:
            return self
        whole = self.altered(moving=self.dim, _facts={})
        return whole.replace(**joining.posed_arguments(self)).altered(joined=self)

    def __repr__(self) -> str:
        return f"Problem(dim={self.dim}, controls={self.controls}, horizon={self.horizon:g})"

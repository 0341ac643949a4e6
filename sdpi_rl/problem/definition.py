"""What a problem consists of, and what follows from that. `Problem` adds the constructor and its checks."""

from __future__ import annotations

import copy
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem.functions import BatchedFunction
from sdpi_rl.problem.sets import Box, ControlSet
from sdpi_rl.problem.structure import Chain
from sdpi_rl.randomness import choose, normal, uniform

FUNCTIONS = ("dynamics", "running_cost", "terminal_cost", "constraints", "target")
_TIME_PROBES = 4096  # points times states

_Fact = TypeVar("_Fact")


def spectral_radius(field: Callable[[Tensor], Tensor], x: Tensor, scale: Tensor, generator: torch.Generator) -> float:
    """The fastest rate of a vector field near the states x (B, d), whose units are `scale` (d,), by power iteration."""
    direction = normal(tuple(x.shape), generator)
    drift = field(x)
    growth = []
    for _ in range(16):
        direction = torch.nn.functional.normalize(direction, dim=1)
        direction = ((field(x + 1e-5 * scale * direction) - drift) / (1e-5 * scale)).nan_to_num(0.0, 0.0, 0.0)
        growth.append(direction.norm(dim=1))
    # The geometric mean copes with complex pairs, and the quantile with a sample that sits on a jump.
    return float(torch.stack(growth[4:]).log().mean(0).exp().quantile(0.9))


class Definition:
    """The fields of `Problem`, of which that class's docstring describes the public ones."""

    dynamics: BatchedFunction
    running_cost: BatchedFunction
    terminal_cost: BatchedFunction
    constraints: BatchedFunction | None
    target: BatchedFunction | None
    constraint_box: Box | None
    target_box: Box | None
    controls: ControlSet
    typical_controls: ControlSet
    """A finite set for probing and for units: `controls`, unless its limits are infinite or far too loose."""
    domain: Box
    dim: int
    moving: int
    """How many coordinates move. In a joined problem the rest are the parameters."""
    parameters: Box | None
    state_limits: Box | None
    structure: Chain | None
    starts: Callable[[int, int, torch.Generator], Tensor] | None
    horizon: float
    duration: float
    """The length of an episode, which is finite even when the horizon is not."""
    discount: float
    stop_at_target: bool
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    periodic: tuple[int, ...]
    is_periodic: Tensor  # (d,)
    period: Tensor  # (d,), zero where a coordinate does not wrap
    frequency: Tensor  # (d,), likewise
    origin: tuple[str, dict[str, Any]] | None = None
    """The env id and arguments of a built-in problem, which a saved agent names instead of recording it."""
    resizable: bool
    """Recorded functions know one length only, so a loaded chain cannot be shortened."""
    record_key: str | None = None
    """Only in a frozen problem that calls none of the user's code. It is the same where the functions are."""
    _lenient: Self | None = None
    _facts: dict[tuple[Any, ...], Any]

    @property
    def is_endless(self) -> bool:
        """Whether the horizon is infinite, so that nothing depends on time."""
        return math.isinf(self.horizon)

    @property
    def is_constrained(self) -> bool:
        """Whether a trajectory can be wrong, and not just costly."""
        return self.constraints is not None or self.target is not None

    def features(self) -> list[str]:
        """What the problem has beyond a finite horizon and costs, by name."""
        used = {
            "constraints": self.constraints is not None,
            "a target": self.target is not None,
            "an infinite horizon": self.is_endless,
            "a discount": self.discount > 0,
            "parameters": self.parameters is not None or self.moving < self.dim,
        }
        return [name for name, is_used in used.items() if is_used]

    @property
    def functions(self) -> dict[str, BatchedFunction]:
        """The functions that it has, by name."""
        return {name: function for name in FUNCTIONS if (function := getattr(self, name)) is not None}

    def derived(self, find: Callable[..., _Fact], *arguments: Any) -> _Fact:
        """`find(problem, *arguments)`, found once for this problem and all its `altered` copies."""
        key = (find, *arguments)
        if key not in self._facts:
            with torch.inference_mode(False):
                self._facts[key] = find(self.lenient, *arguments)
        return self._facts[key]

    def has_derived(self, find: Callable[..., Any]) -> bool:
        """Whether `derived(find)` has been asked for."""
        return (find,) in self._facts

    def wrap(self, x: Tensor) -> Tensor:
        """Periodic coordinates brought into the domain: (..., d) -> (..., d)."""
        if not self.periodic:
            return x
        return x - beside(self.period, x) * ((x - beside(self.domain.low, x)) * beside(self.frequency, x)).floor()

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

    def difference(self, x: Tensor, y: Tensor) -> Tensor:
        """x - y, the short way round in periodic coordinates."""
        gap = x - y
        return gap - beside(self.period, gap) * (gap * beside(self.frequency, gap)).round() if self.periodic else gap

    def probe(self, count: int, region: Box, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Uniform (t, x, u) with x in `region`."""
        t = self.duration * uniform((count,), generator)
        return t, region.sample(count, generator), self.typical_controls.sample(count, generator)

    def depends_on_time(self, region: Box | None = None) -> bool:
        """Whether any function was seen to change with t, at random points of `region` or else of the domain."""
        t, x, u = self.probe(max(4, _TIME_PROBES // self.dim), region or self.domain, torch.Generator().manual_seed(0))
        return not all(torch.equal(f(t, x, u), f(0 * t, x, u)) for f in self.functions.values() if f.state_index)

    def sample_starts(self, count: int, generator: torch.Generator) -> Tensor:
        """Initial states, (count, d), on the generator's device."""
        if self.starts is None:
            return self.domain.sample(count, generator)
        # A user's function may know nothing of devices, so it draws on the CPU.
        on_cpu = generator.device.type == "cpu"
        own = generator if on_cpu else torch.Generator().manual_seed(int(choose(2**62, 1, generator)))
        x = self.starts(count, self.dim, own)
        if not isinstance(x, Tensor) or x.shape != (count, self.dim) or not x.isfinite().all():
            raise ValueError(f"starts must return a finite tensor of shape ({count}, {self.dim}), got {x!r}.")
        return x.to(generator.device, torch.float64)

    def replace(self, **changes: Any) -> Self:
        """A new problem with some of the constructor's arguments changed."""
        kept = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        kept |= {"constraints": self.constraint_box or self.constraints, "target": self.target_box or self.target}
        if changes.get("domain", self.domain).dim != self.dim:
            kept["state_names"] = None
        if changes.get("controls", self.controls).dim != self.controls.dim:
            kept["control_names"] = None
        other = type(self)(**kept | changes)
        other.moving = other.dim - (self.dim - self.moving)
        other.duration = self.duration if other.is_endless and self.is_endless else other.duration
        return other

    def altered(self, **fields: Any) -> Self:
        """A copy with some fields changed. Unlike `replace` it checks nothing, and so takes no time."""
        other = copy.copy(self)
        for derived in ("joined", "posed", "_lenient", "periodic_controls"):
            vars(other).pop(derived, None)
        vars(other).update(fields)
        return other

    def lasting(self, duration: float) -> Self:
        """The same problem with episodes of this length, if its horizon is infinite."""
        return self.altered(duration=duration) if self.is_endless and duration != self.duration else self

    def narrowed(self, controls: ControlSet | None = None) -> Self:
        """The same problem with these limits on the control, by default the typical ones."""
        controls = controls or self.typical_controls
        return self if controls is self.controls else self.altered(controls=controls, typical_controls=controls)

    def strict(self) -> Self:
        """The same problem, with functions that raise where they would return NaN or infinity."""
        return self.altered(_lenient=self.lenient, **{name: f.made_strict() for name, f in self.functions.items()})

    @property
    def lenient(self) -> Self:
        """The problem that `strict` was called on."""
        return self._lenient or self

    @functools.cached_property
    def fastest_rate(self) -> float:
        """An estimate of the spectral radius of df/dx over the domain."""
        generator = torch.Generator().manual_seed(0)
        t, x, u = self.probe(16, self.domain, generator)
        scale = torch.where(self.domain.half_width > 0, self.domain.half_width, 1 + self.domain.center.abs())
        return spectral_radius(lambda z: self.dynamics(t, z, u), x, scale, generator)

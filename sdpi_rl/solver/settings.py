"""The solver's settings. Every one has a default that is chosen from the problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from sdpi_rl.checks import positive_number, require_known, whole_number
from sdpi_rl.problem import Box

_CHOICES = {
    "optimizer": ("auto", "gauss-newton", "adam"),
    "residual": ("policy", "bellman", "unsafe-continuous"),
    "sampling": ("adaptive", "uniform"),
    "activation": ("tanh", "silu"),
    "dtype": ("auto", "float32", "float64"),
    "value_model": ("auto", "dense", "pairs", "windows", "spectral", "terms"),
    "initial_policy": ("greedy", "default"),
}
_BOXES = ("region", "focus", "policy_box")


@dataclass(frozen=True)
class Settings:
    """Keyword arguments of `SDPI`. None and "auto" leave the choice to the solver."""

    h: float | None = None
    """The stencil's shift. Given, that semi-discrete equation is solved; by default h shrinks towards zero."""
    N: float | Sequence[float] | None = None
    """The envelope |f_i| <= 2 N_i: one number, or one per coordinate."""
    target_gap: float | None = 1e-3
    """Stop once the cost is within this share of the best trajectories found. None measures no gap."""
    guides: bool = True
    """Start from a policy fitted to optimised trajectories."""
    max_seconds: float | None = None
    """Compress the schedule to end within about this time."""
    certifiable: bool = False
    """Train wherever any control can lead, which `certify` needs for a small exit term."""
    tolerance: float | None = None
    """Stop widening the network once the mean held-out residual, over the mean rate of cost, is below this."""

    value_model: str | nn.Module = "auto"
    """"dense"; "terms"; for chains "pairs", "windows" or "spectral"; or a module of [x, tau / T]."""
    hidden: Sequence[int] | None = None
    """Layer widths. Given, one network of this size is trained."""
    activation: str = "tanh"
    """"silu" gives the paper's plain perceptron."""
    radius: int | None = None
    """How many sites a chain model's terms reach."""
    terminal_feature: bool = True
    """Let the model use g(x) as an input and scale it."""
    dtype: str = "auto"
    """The network's precision in training. The problem's functions always run in float64."""

    optimizer: str = "auto"
    """"gauss-newton" or "adam". By default Adam is used only above 6,000 parameters."""
    steps: int | None = None
    """Optimiser steps in all. Given, one network is trained for exactly this long."""
    batch_size: int | None = None
    learning_rate: float = 2e-3
    """Adam's, with cosine decay over each policy iteration."""
    residual: str = "policy"
    """"policy" freezes the policy between improvements. "bellman" trains on the Bellman residual directly.
    "unsafe-continuous" drops the monotone stencil, and can settle on a wrong solution at a kink."""
    iterations: int | None = None
    """Policy iterations that share the steps. By default the policy is improved after every step."""
    initial_policy: str = "greedy"
    """The first policy evaluated when `iterations` is given: greedy for g, or the "default" policy."""
    default_policy: Callable[[Tensor, Tensor], Tensor] | None = None
    """u(t, x), evaluated outside `policy_box`. By default the control nearest zero. It is not saved."""
    policy_box: Box | None = None
    """The paper's Q_L: in training, the policy is improved only inside it."""

    region: Box | None = None
    """Sample this box uniformly, instead of following closed-loop trajectories."""
    sampling: str = "adaptive"
    """"adaptive" draws part of each batch near the largest residuals."""
    focus: Box | None = None
    """Draw 30% of each batch from this box."""
    continuation: bool = True
    """Start from a large h and a short horizon. The large h is what selects the viscosity solution."""

    def against_guides(self) -> list[str]:
        """The settings that ask for the paper's algorithm alone, with no start from optimised trajectories."""
        asked = {
            name: getattr(self, name) is not None
            for name in ("h", "iterations", "default_policy", "policy_box", "region")
        }
        asked |= {
            "guides=False": not self.guides,
            "certifiable": self.certifiable,
            "residual": self.residual != "policy",
        }
        return [name for name, is_asked in asked.items() if is_asked]

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name, choices in _CHOICES.items():
            if not (name == "value_model" and isinstance(self.value_model, nn.Module)):
                require_known(name, [getattr(self, name)], choices)
        for field in dataclasses.fields(self):
            name = field.name
            value = getattr(self, field.name)
            if value is None and (field.default is None or name == "target_gap"):
                continue
            if name in ("h", "max_seconds", "tolerance", "learning_rate", "target_gap"):
                keep(name, positive_number(name, value))
            elif name in ("steps", "batch_size", "iterations", "radius"):
                keep(name, whole_number(name, value, {"radius": 0, "batch_size": 8}.get(name, 1)))
            elif isinstance(field.default, bool) and not isinstance(value, bool):
                raise ValueError(f"{name} must be True or False, got {value!r}.")
            elif name in _BOXES and not (isinstance(value, Box) and value.half_width.isfinite().all()):
                raise ValueError(f"{name} must be an sdpi_rl.Box with finite bounds, got {value!r}.")
        if self.N is not None:
            listed = np.ndim(self.N) == 1
            keep("N", tuple(positive_number("N", n) for n in self.N) if listed else positive_number("N", self.N))  # type: ignore[union-attr]
        if self.hidden is not None:
            if np.ndim(self.hidden) != 1 or not len(self.hidden):
                raise ValueError(f"hidden must be a list of layer widths, such as [20, 20, 20]; got {self.hidden!r}.")
            keep("hidden", tuple(whole_number("A layer width", width) for width in self.hidden))
        if self.default_policy is not None and not callable(self.default_policy):
            raise ValueError(f"default_policy must be a function u(t, x), got {self.default_policy!r}.")

    @staticmethod
    def from_record(record: dict[str, Any]) -> Settings:
        """Settings from keywords, in which a box may be a table of `low` and `high`."""
        require_known("setting", record, (field.name for field in dataclasses.fields(Settings)))
        record = dict(record)
        for name in _BOXES:
            if isinstance(table := record.get(name), dict):
                require_known(f"key of {name}", table, ("low", "high"))
                record[name] = Box(table.get("low"), table.get("high"))
        return Settings(**record)

    def to_record(self) -> dict[str, Any]:
        """The settings that differ from the defaults, as JSON. Functions and modules are left out."""
        values = {field.name: (getattr(self, field.name), field.default) for field in dataclasses.fields(self)}
        return {
            name: {"low": value.low.tolist(), "high": value.high.tolist()} if isinstance(value, Box) else value
            for name, (value, default) in values.items()
            if value != default and not callable(value)
        }

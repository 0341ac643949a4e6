"""The variables that a model sees: all of (t, x, u, p), or on a chain what lies within reach of one site."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from sdpi_rl.problem import Chain


@dataclass(frozen=True)
class Variable:
    """One input of a model. A flag is 0 or 1, and marks a special site of a chain."""

    name: str
    kind: Literal["state", "control", "time", "flag", "parameter"]
    period: float = 0.0


class Layout:
    """Turns a batch into a table with one row per variable, and one column per point and site.

    `states`, `controls` and `periods` describe the whole system, or with a `structure` one site of it.
    """

    def __init__(
        self,
        states: Sequence[str],
        controls: Sequence[str],
        periods: Sequence[float],
        structure: Chain | None,
        parameters: Sequence[str] = (),
    ) -> None:
        self.structure = structure
        self.periods = list(periods)
        self.width = len(states)
        self.control_width = len(controls)
        self.reach = 0 if structure is None else structure.interaction_range
        self.offsets = range(-self.reach, self.reach + 1)
        places = [""] if structure is None else [f"[i{k:+d}]" if k else "[i]" for k in self.offsets]
        self.outputs = [name + places[self.reach] for name in states]
        self.variables = [Variable(n + at, "state", p) for at in places for n, p in zip(states, periods)]
        self.variables += [Variable(name + at, "control") for at in places for name in controls]
        self.variables.append(Variable("t", "time"))
        if structure is not None:
            flags = [] if structure.closed else [f"(no site i{k:+d})" for k in self.offsets if k]
            flags += ["(i is actuated)"] * (structure.actuator_period > 1)
            self.variables += [Variable(name, "flag") for name in flags]
        self.variables += [Variable(name, "parameter") for name in parameters]
        self.names = {"state": list(states), "control": list(controls), "parameter": list(parameters)}

    def sites(self, x: Tensor, u: Tensor) -> int:
        """The number of sites, 1 with no structure. Refuses sizes that do not fit."""
        sites = 1 if self.structure is None else x.shape[-1] // self.width
        actuators = 1 if self.structure is None else self.structure.actuators(sites)
        if x.shape[1:] != (sites * self.width,) or u.shape != (x.shape[0], actuators * self.control_width):
            raise ValueError(
                f"The model takes x of shape (B, {sites * self.width}) and u of shape "
                f"(B, {actuators * self.control_width}), got {tuple(x.shape)} and {tuple(u.shape)}."
            )
        return sites

    def __call__(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        """t (B,), x (B, d), u (B, m), p (B, k) -> (variables, sites * B), site after site."""
        sites = self.sites(x, u)
        structure = self.structure
        shared = [p.T] if self.names["parameter"] else []
        if structure is None:
            return torch.cat([x.T, u.T, t[None], *shared])
        period = structure.actuator_period
        count = x.shape[0]
        states = x.reshape(count, sites, self.width).permute(2, 1, 0)
        controls = u.reshape(count, -1, self.control_width).permute(2, 1, 0)[:, :, None]
        controls = torch.nn.functional.pad(controls, (0, 0, 0, period - 1)).flatten(1, 2)[:, :sites]
        site = torch.arange(sites, device=x.device)
        flags = [] if structure.closed else [(site + k < 0) | (site + k >= sites) for k in self.offsets if k]
        flags += [site % period == 0] * (period > 1)
        rows = [*self._shifted(states), *self._shifted(controls), t.expand(1, sites, count)]
        rows += [flag.to(x.dtype)[:, None].expand(1, sites, count) for flag in flags]
        return torch.cat(rows + [each[:, None].expand(-1, sites, -1) for each in shared]).flatten(1)

    def _shifted(self, values: Tensor) -> list[Tensor]:
        """Each neighbour's values (width, sites, B), zero beyond an end."""
        assert self.structure is not None
        if self.structure.closed:
            return [values.roll(-k, 1) for k in self.offsets]
        padded = torch.nn.functional.pad(values, (0, 0, self.reach, self.reach))
        return [padded[:, k : k + values.shape[1]] for k in range(len(self.offsets))]

    def gather(self, rates: Tensor, x: Tensor) -> Tensor:
        """Rates by site (width, sites * B), as (B, d) like `x`."""
        if self.structure is None:
            return rates.T.contiguous()
        return rates.reshape(self.width, -1, x.shape[0]).permute(2, 1, 0).reshape(x.shape).contiguous()

"""The value model for many states: a quadratic, plus a sum of small terms that share their weights."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.randomness import normal
from sdpi_rl.scheme.stencil import Stencil, shifted_blocks
from sdpi_rl.values.base import ValueModel
from sdpi_rl.values.quadratic import Quadratic

_MOST_PARAMETERS = 16  # of the problem's, that every term is told


@dataclass(frozen=True)
class Family:
    """Terms of one kind. Each reads r linear coordinates of the state: those of a site, or two sites' differences."""

    readout: Tensor  # (d + 1, sites, r)
    pairs: Tensor  # (2, J) site numbers, or (2, 0) for one term on each site
    labels: Tensor  # (J, q): constants that tell unlike terms apart

    def __len__(self) -> int:
        return len(self.labels)

    def __call__(self, y: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """y (B, d + 1) -> (B, J, r)."""
        sites = (y @ self.readout.flatten(1)).unflatten(1, self.readout.shape[1:]).to(dtype)
        if not self.pairs.shape[1]:
            return sites
        return sites.index_select(1, self.pairs[0]) - sites.index_select(1, self.pairs[1])


class TermValue(ValueModel):
    """V = (1 + gate theta_0) y'P y + (1 - gate) (g - y'P(0) y) + gate gain sum over families of mean_j phi(z_j).

    phi(z) = sum_k (c_k . a) (e_k . a) s_k(a). Here a is z, the term's labels and the context (1, parameters, time).
    s is a network of sigmoids with the widths `shape.hidden`. The middle part is left out where g is that quadratic.
    A model that `rests` has its least value at the quadratic's origin, so c and e read z alone.
    """

    kind = "terms"
    quadratic: Quadratic
    families: tuple[Family, ...] = ()
    rests = False

    def starting_from(self, quadratic: Quadratic, rests: bool) -> Self:
        """The model that is this quadratic, with no terms yet."""
        other = self.with_theta(quadratic.origin.new_zeros(1))
        other.quadratic = quadratic
        other.rests = rests
        return other

    def with_family(self, family: Family, generator: torch.Generator) -> Self:
        """The same function, with more terms, which are zero."""
        *random, last = self._layers(family)
        weights = [normal(shape, generator).flatten() / math.sqrt(shape[0]) for shape in random]
        other = self.with_theta(torch.cat([self.theta, *weights, self.theta.new_zeros(math.prod(last))]))
        other.families = (*self.families, family)
        return other

    def in_precision(self, dtype: str) -> Self:
        """The same function, with its terms computed in "float32" or "float64"."""
        other = copy.copy(self)
        other.shape = dataclasses.replace(self.shape, dtype=dtype)
        other.dtype = getattr(torch, dtype)
        return other

    def _layers(self, family: Family) -> list[tuple[int, int]]:
        """The shapes of a family's weights: the layers of s, then e, then c."""
        own = family.readout.shape[2]
        parameters = min(self.problem.dim - self.problem.moving, _MOST_PARAMETERS)
        context = 1 + parameters + (0 if self.problem.is_endless else 2)
        widths = own + family.labels.shape[1] + context, *self.shape.hidden
        factor = own if self.rests else widths[0], widths[-1]
        return [*itertools.pairwise(widths), factor, factor]

    def context(self, tau: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gate (B,), and what every term is told (B, c)."""
        gate, features, _ = self.clock.read(tau)
        told = slice(self.problem.moving, self.problem.moving + _MOST_PARAMETERS)
        columns = [torch.ones_like(x[:, :1]), (x[:, told] - self.center[told]) / self.half_width[told]]
        return gate, torch.cat(columns if self.problem.is_endless else [*columns, features], 1)

    def inputs(self, y: Tensor, context: Tensor) -> list[Tensor]:
        """Each family's a, (B, J, r + q + c)."""
        told = context.to(self.dtype)[:, None]
        inputs = []
        for family in self.families:
            labels = family.labels.to(self.dtype).expand(y.shape[0], -1, -1)
            inputs.append(torch.cat([family(y, self.dtype), labels, told.expand(-1, len(family), -1)], 2))
        return inputs

    def terms(self, theta: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        """Each family's gain / J phi(a), (B, n), for a (B, n, .). `theta` is (P,), or (B, P) with one per row."""
        start = 1
        results = []
        for family, a in zip(self.families, inputs):
            weights = []
            for shape in self._layers(family):
                weights.append(theta[..., start : start + math.prod(shape)].unflatten(-1, shape).to(a.dtype))
                start += math.prod(shape)
            *layers, e, c = weights
            s = a
            for layer in layers:
                s = (s @ (2 * layer)).sigmoid() - 0.5
            read = a[:, :, : e.shape[-2]]
            results.append(((read @ c) * (read @ e) * s).sum(2) * (self.frame.gain / len(family)))
        return results

    def remainder(self, gate: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """(1 - gate) (g - y'P(0) y), (B,)."""
        if not self.shape.terminal_feature:
            return 0 * gate
        return (1 - gate) * (self.problem.terminal_cost(x) - self.quadratic(0 * gate, y))

    def _beyond_quadratic(self, gate: Tensor, context: Tensor, x: Tensor, y: Tensor) -> Tensor:
        total = self.remainder(gate, x, y)
        for terms in self.terms(self.theta, self.inputs(y, context)):
            total = total + gate * terms.sum(1).double()
        return total

    def __call__(self, tau: Tensor, x: Tensor) -> Tensor:
        gate, context = self.context(tau, x)
        y = self.quadratic.lifted(self.problem, x)
        return (1 + gate * self.theta[0]) * self.quadratic(tau, y) + self._beyond_quadratic(gate, context, x, y)

    def quadratic_slope(self, tau: Tensor, x: Tensor) -> Tensor:
        """The slope of the first part alone, (B, d)."""
        scale = 2 + 2 * self.clock.read(tau)[0] * self.theta[0]
        return scale[:, None] * self.quadratic.times(tau, self.quadratic.lifted(self.problem, x))[:, :-1]

    def _slope_beyond_quadratic(self, tau: Tensor, x: Tensor) -> Tensor:
        """The slope of the other parts in the states that move, (B, d), in bounded memory."""
        if not (self.families or self.shape.terminal_feature):
            return torch.zeros_like(x)
        slopes = []
        for time, block in self._in_blocks(tau, x):
            gate, context = self.context(time, block)
            with torch.enable_grad():
                free = block.detach().requires_grad_()
                total = self._beyond_quadratic(gate, context, free, self.quadratic.lifted(self.problem, free)).sum()
                slopes.append(torch.autograd.grad(total, free)[0].nan_to_num(0.0, 0.0, 0.0))
        return torch.cat(slopes)

    def gradient(self, tau: Tensor, x: Tensor, h: Tensor) -> Tensor:
        """This model is only used with an h so small that its centred differences are its derivative."""
        return self.slope(tau, x)

    def slope(self, tau: Tensor, x: Tensor) -> Tensor:
        return self.quadratic_slope(tau, x) + self._slope_beyond_quadratic(tau, x)

    def stencil(self, tau: Tensor, x: Tensor, h: Tensor) -> Stencil:
        """By 2d + 3 evaluations for each point."""
        value = self.values(tau, x)
        instant = 1e-6 * (tau + self.frame.layer)
        rate = (self.values(tau + instant, x) - self.values(tau - instant, x)) / (2 * instant)
        blocks = [
            self.values(tau.repeat(2 * block.shape[1]), block.flatten(0, 2)).view(block.shape[:3])
            for _, block in shifted_blocks(x, h)
        ]
        up, down = (torch.cat(blocks, dim=1) - value).transpose(1, 2)
        return Stencil(value, rate, up, down, h)

    @property
    def numbers_per_point(self) -> int:
        return self.problem.dim + sum(map(len, self.families)) * max(self.shape.hidden)

    def record(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, tensors = super().record()
        parts = {"quadratic": self.quadratic} | {f"family{k}": each for k, each in enumerate(self.families)}
        tensors |= {f"{part}.{name}": z for part, held in parts.items() for name, z in vars(held).items()}
        return description | {"rests": self.rests}, tensors

    def restore(self, description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        def part(prefix: str, kind: type) -> Any:
            return kind(*(tensors[f"{prefix}.{field.name}"].to(self.device) for field in dataclasses.fields(kind)))

        self.rests = bool(description["rests"])
        self.quadratic = part("quadratic", Quadratic)
        self.families = tuple(part(f"family{k}", Family) for k in range(sum(".readout" in name for name in tensors)))
        self.theta = tensors["theta"].to(self.device, torch.float64)
        expected = 1 + sum(math.prod(shape) for family in self.families for shape in self._layers(family))
        if self.theta.shape != (expected,) or not self(self.center.new_ones(1), self.center[None]).isfinite().all():
            raise ValueError(f"the value model needs {expected} finite parameters")

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise NotApplicable("A value of small terms is trained by its own iteration, which chooses the terms.")

    _initial = _correction = on_stencils = _refuse

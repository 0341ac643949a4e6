"""A feedback law fitted to optimised trajectories: linear feedback about their mean, plus a small network."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem

_COSINES = 6  # of time. The tables follow anything faster.
_LAYER = 0.01  # of a constraint's range: within this of its bound, the right control changes fast
_REACH = 30.0  # spreads from the mean, beyond which the state is taken to be no further


def embedded(problem: Problem, x: Tensor) -> Tensor:
    """States (B, d) with each periodic coordinate replaced by its cosine, and the sines appended: (B, e)."""
    if not problem.periodic:
        return x
    angle = 2 * math.pi * problem.frequency.to(x) * x
    return torch.cat(
        [angle.cos().where(problem.is_periodic.to(x.device), x), angle[:, list(problem.periodic)].sin()], 1
    )


@dataclass(frozen=True)
class FittedPolicy:
    """u = unit * (linear(t) [1, z] + network(asinh(z / 2), t)) within the limits; z = (x - center(t)) / spread(t).

    The three tables have K rows, `spacing` apart in time, and are interpolated. With one row, time plays no part.
    """

    kind: ClassVar[str] = "fitted"

    problem: Problem
    spacing: Tensor  # ()
    center: Tensor  # (K, e)
    spread: Tensor  # (K, e)
    linear: Tensor  # (K, 1 + e, m)
    unit: Tensor  # (m,)
    limits: Tensor  # (2, m), finite even where the problem's are not
    dead_zone: Tensor  # (m,): an output within this of zero gives exactly zero, as a cost on |u| asks
    ranges: Tensor  # (k,), of the constraints
    first: Tensor  # (inputs, width); the first input is the constant 1
    second: Tensor  # (1 + width, width)
    last: Tensor  # (width, m)

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d) -> control (B, m)."""
        return self.limited(self.output(t, x))

    def output(self, t: Tensor, x: Tensor) -> Tensor:
        """The control (B, m) in its units, before the limits."""
        z = self.scaled(t, x)
        return self.linear_part(t, z) + self.layers(self.inputs(t, x, z))[-1]

    def limited(self, output: Tensor) -> Tensor:
        """The admissible control for an `output`."""
        output = output - output.clamp(-self.dead_zone, self.dead_zone)
        return self.problem.controls.project((self.unit * output).clamp(self.limits[0], self.limits[1]))

    def place(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The tables' row at or before t (B,), and the share of the way to the next."""
        position = (t / self.spacing).clamp(0, len(self.center) - 1)
        row = position.floor().clamp(max=max(0, len(self.center) - 2))
        return row.long(), position - row

    def _read(self, table: Tensor, t: Tensor) -> Tensor:
        if len(table) == 1:
            return table
        row, share = self.place(t)
        before, after = table.flatten(1)[row], table.flatten(1)[row + 1]
        return (before + share[:, None] * (after - before)).unflatten(1, table.shape[1:])

    def scaled(self, t: Tensor, x: Tensor) -> Tensor:
        """[1, z], (B, 1 + e)."""
        z = (embedded(self.problem, x) - self._read(self.center, t)) / self._read(self.spread, t)
        return torch.cat([torch.ones_like(z[:, :1]), z.clamp(-_REACH, _REACH)], 1)

    def linear_part(self, t: Tensor, z: Tensor) -> Tensor:
        """(B, m)."""
        return (z[:, :, None] * self._read(self.linear, t)).sum(1)

    def inputs(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """The network's. Logarithms resolve the thin layers at both ends of the horizon, and next to a constraint."""
        columns = [z[:, :1], (z[:, 1:] / 2).asinh()]
        if self.problem.constraints is not None:
            u = self.limited(self._read(self.linear, t)[:, 0].expand(len(x), -1))
            columns.append((self.problem.constraints(t, x, u) / (_LAYER * self.ranges)).asinh() / 2 + 1)
        if (steps := len(self.center) - 1) > 0:
            share = (t / (steps * self.spacing)).clamp(0, 1)[:, None]
            orders = torch.arange(1, _COSINES + 1, dtype=t.dtype, device=t.device)
            layers = 2 * (steps * torch.cat([share, 1 - share], 1)).log1p() / math.log1p(steps) - 1
            columns += [(math.pi * orders * share).cos() / orders.sqrt(), layers]
        return torch.cat(columns, 1)

    def layers(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both hidden layers, and the output (B, m)."""
        one = (inputs @ self.first).tanh()
        two = (self.second[0] + one @ self.second[1:]).tanh()
        return one, two, two @ self.last

    def jacobian(self, inputs: Tensor, seeds: Tensor) -> Tensor:
        """d/dtheta of sum_n seeds . output, in float32: inputs (G, n, .) and seeds (G, C, n, m) -> (G, C, P)."""
        one, two, _ = (z.float()[:, None] for z in self.layers(inputs))
        on_two = seeds.float() @ self.last.float().T * (1 - two * two)
        on_one = on_two @ self.second[1:].float().T * (1 - one * one)
        entering = inputs.float()[:, None], torch.cat([torch.ones_like(one[..., :1]), one], 3), two
        product = torch.mul if inputs.shape[1] == 1 else torch.matmul
        return torch.cat([product(a.mT, b).flatten(2) for a, b in zip(entering, (on_one, on_two, seeds.float()))], 2)

    @property
    def theta(self) -> Tensor:
        """The network's weights, (P,)."""
        return torch.cat([self.first.flatten(), self.second.flatten(), self.last.flatten()])

    def with_theta(self, theta: Tensor) -> FittedPolicy:
        """The same policy with other weights."""
        layers = self.first, self.second, self.last
        first, second, last = (z.view_as(like) for z, like in zip(theta.split([z.numel() for z in layers]), layers))
        return dataclasses.replace(self, first=first, second=second, last=last)

    @property
    def box(self) -> Box:
        """The controls that it can give."""
        return Box(*self.limits)

    def tensors(self) -> dict[str, Tensor]:
        """Everything but the problem."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}

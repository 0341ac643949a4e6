"""A feedback law fitted to optimised trajectories: scheduled linear feedback about their mean, plus a small network."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from sdpi_rl.policies.time_to_go import TimeToGo
from sdpi_rl.problem import Box, Problem

# Saved policies depend on these three.
_COSINES = 6  # of the clock. The tables follow anything faster.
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


class Features(NamedTuple):
    """All that a policy computes at B points before its network."""

    position: Tensor  # (B,), in rows of the tables
    z: Tensor  # (B, 1 + e): 1, and the state in spreads from the mean
    linear_output: Tensor  # (B, n)
    inputs: Tensor  # (B, .), the network's


@dataclass(frozen=True)
class FittedPolicy:
    """u = unit * (linear(s) [1, z] + network(asinh(z / 2), s)) within the limits; z = (x - center(s)) / spread(s).

    The three tables have K rows, `spacing` apart on the clock s, and are interpolated. With one row there is no clock.
    The clock is the time, or with `time_to_go` a function of the state that reaches the last row at the target.

    There are n outputs: one for each control, and for each of the `angles` a second. The two point in its direction.
    """

    kind: ClassVar[str] = "fitted"
    follows_value: ClassVar[bool] = False
    is_compilable: ClassVar[bool] = True

    problem: Problem
    spacing: Tensor  # ()
    center: Tensor  # (K, e)
    spread: Tensor  # (K, e)
    linear: Tensor  # (K, 1 + e, n)
    unit: Tensor  # (m,); for an angle, one radian
    limits: Tensor  # (2, m), finite even where the problem's are not
    dead_zone: Tensor  # (m,): an output within this of zero gives exactly zero, as a cost on |u| asks
    ranges: Tensor  # (k,), of the constraints
    first: Tensor  # (inputs, width); the first input is the constant 1
    second: Tensor  # (1 + width, width)
    last: Tensor  # (width, n)
    time_to_go: TimeToGo | None = None
    angles: tuple[int, ...] = ()
    _tables: Tensor = field(init=False, repr=False)  # side by side, so that a step reads them once

    def __post_init__(self) -> None:
        object.__setattr__(self, "_tables", torch.cat([self.center, self.spread, self.linear.flatten(1)], 1))

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d) -> control (B, m)."""
        return self.control(self.output(self.features(t, x)))

    def output(self, features: Features) -> Tensor:
        """(B, n), in the controls' units and before the limits."""
        return features.linear_output + self.layers(features.inputs)[-1]

    def control(self, output: Tensor) -> Tensor:
        """The admissible control (B, m) for an `output`."""
        if self.angles:
            output = self._with_angles(output)
        output = output - output.clamp(-self.dead_zone, self.dead_zone)
        return self.problem.controls.project((self.unit * output).clamp(self.limits[0], self.limits[1]))

    def _with_angles(self, output: Tensor) -> Tensor:
        columns = list(output.unbind(1))
        for sine, i in enumerate(self.angles, len(self.unit)):
            middle = self.limits[:, i].mean() / self.unit[i]
            columns[i] = middle + columns[sine].atan2(columns[i])
        return torch.stack(columns[: len(self.unit)], 1)

    def position(self, t: Tensor, embedded_x: Tensor) -> Tensor:
        """The clock (B,), in rows of the tables."""
        last_row = len(self.center) - 1
        rows = t / self.spacing if self.time_to_go is None else last_row - self.time_to_go(embedded_x) / self.spacing
        return rows.clamp(0, last_row)

    def features(self, t: Tensor, x: Tensor) -> Features:
        """At the times (B,) and states (B, d)."""
        embedded_x = embedded(self.problem, x)
        position = self.position(t, embedded_x)
        center, spread, linear = self._read(position)
        scaled = ((embedded_x - center) / spread).clamp(-_REACH, _REACH)
        z = torch.cat([torch.ones_like(scaled[:, :1]), scaled], 1)
        inputs = [z[:, :1], (scaled / 2).asinh()]
        # Logarithms resolve the thin layers next to a constraint, and at both ends of the clock.
        if self.problem.constraints is not None:
            u = self.control(linear[:, 0].expand(len(x), -1))
            inputs.append((self.problem.constraints(t, x, u) / (_LAYER * self.ranges)).asinh() / 2 + 1)
        if (last_row := len(self.center) - 1) > 0:
            orders = torch.arange(1, _COSINES + 1, dtype=t.dtype, device=t.device)
            inputs.append((position[:, None] * (math.pi / last_row * orders)).cos() / orders.sqrt())
            inputs.append(torch.stack([position, last_row - position], 1).log1p() * (2 / math.log1p(last_row)) - 1)
        return Features(position, z, (z[:, :, None] * linear).sum(1), torch.cat(inputs, 1))

    def _read(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = self._tables
        if len(rows) > 1:
            before = position.floor().clamp(max=len(rows) - 2)
            row = before.long()
            rows = rows.index_select(0, row).lerp(rows.index_select(0, row + 1), (position - before)[:, None])
        size = self.center.shape[1]
        center, spread, linear = rows.tensor_split([size, 2 * size], 1)
        return center, spread, linear.unflatten(1, self.linear.shape[1:])

    def layers(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both hidden layers, and the network's output (B, n)."""
        one = (inputs @ self.first).tanh()
        two = (self.second[0] + one @ self.second[1:]).tanh()
        return one, two, two @ self.last

    def jacobian(self, inputs: Tensor, seeds: Tensor) -> Tensor:
        """d/dtheta of sum_N seeds . output, in float32: inputs (G, N, .) and seeds (G, C, N, n) -> (G, C, P)."""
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
        """What is saved of it."""
        saved = {name: z for name, z in vars(self).items() if isinstance(z, Tensor) and name != "_tables"}
        if self.angles:
            saved["angles"] = torch.tensor(self.angles)
        return saved | ({} if self.time_to_go is None else vars(self.time_to_go))

    @staticmethod
    def from_tensors(problem: Problem, tensors: dict[str, Tensor]) -> FittedPolicy:
        """The inverse of `tensors`, which are float64 and on the policy's device."""
        own = dict(tensors)
        angles = tuple(own.pop("angles").long().tolist()) if "angles" in own else ()
        schedule = {part.name: own.pop(part.name) for part in dataclasses.fields(TimeToGo) if part.name in own}
        policy = FittedPolicy(problem, **own, time_to_go=TimeToGo(**schedule) if schedule else None, angles=angles)
        t, x, u = problem.probe(2, problem.domain, torch.Generator(policy.unit.device).manual_seed(0))
        if not all(z.isfinite().all() for z in tensors.values()) or policy(t, x).shape != u.shape:
            raise ValueError("its policy is damaged")
        return policy

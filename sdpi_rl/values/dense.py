"""The default model for a problem with no declared structure: one network of the whole state."""

from __future__ import annotations

from typing import Self

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.scheme.stencil import Differences
from sdpi_rl.values.base import Frame, ValueModel
from sdpi_rl.values.clock import Times
from sdpi_rl.values.correction import Correction
from sdpi_rl.values.encoding import Encoding
from sdpi_rl.values.network import Inputs, Network


class DenseValue(ValueModel):
    """F is a `Network` of the state, the time and g(x). Seeing g lets it cancel a kink in the terminal cost."""

    kind = "dense"

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.encoding = Encoding(problem, torch.arange(problem.dim), self.center, self.half_width)
        self.width = 1 + self.encoding.size + self.shape.terminal_feature + 2
        self.network = Network(self.width, 1 + self.encoding.size, self.shape.hidden, self.shape.polynomials)
        axes = torch.eye(problem.dim, dtype=torch.float64, device=self.device)
        self._directions = torch.cat([axes, -axes])[:, None]
        self._unpacked: tuple[Tensor, tuple[list[Tensor], list[Tensor], Tensor]] | None = None

    @property
    def numbers_per_point(self) -> int:
        return (2 * self.problem.dim + 2) * max(self.width, *self.shape.hidden)

    def _initial(self, generator: torch.Generator) -> Tensor:
        return self.network.initial(generator)

    def inherited(self, narrow: Self, generator: torch.Generator) -> Tensor:
        return self.network.widened(narrow.network, narrow.theta[narrow.multiples :], generator)

    def _features(self, x: Tensor, g: Tensor, time_features: Tensor) -> Tensor:
        g = g[..., None]
        terminal = [(g - self.frame.terminal_center) / self.frame.terminal_spread] * self.shape.terminal_feature
        return torch.cat([torch.ones_like(g), self.encoding(x), *terminal, time_features.expand(len(x), -1, -1)], 2)

    def _correction(self, tau: Tensor, x: Tensor, g: Tensor, time_features: Tensor, basis: Tensor) -> Tensor:
        # theta is replaced, never written to, so its identity says whether the views are current.
        if self._unpacked is None or self._unpacked[0] is not self.theta:
            self._unpacked = self.theta, self.network.unpack(self.theta[self.multiples :])
        return self.network(self._unpacked[1], self._features(x, g, time_features), basis)

    def on_stencils(self, tau: Tensor, x: Tensor, h: Tensor, times: Times, g: Differences) -> Correction:
        features = self._features(x[None], g.value[None], times.features)
        size = self.encoding.size
        moves = self.encoding.differences(features[..., 1 : 1 + size], h)
        shifts = self.encoding.channels(moves, self.width, self.dtype)
        if self.shape.terminal_feature:
            shifts[2:, 0, :, 1 + size] = torch.cat([g.up, g.down], dim=1).T / self.frame.terminal_spread
        return _OnStencils(self.network, Inputs.of(features, shifts, times), times.horizon)

    def _reframed(self, frame: Frame) -> Tensor:
        units = (self.center.new_tensor(values).repeat(self.sites) for values in (frame.center, frame.half_width))
        matrix = self.encoding.conversion(Encoding(self.problem, torch.arange(self.problem.dim), *units), self.width)
        if self.shape.terminal_feature:
            matrix[-3, -3] = frame.terminal_spread / self.frame.terminal_spread
        return self.network.reframed(self.theta[self.multiples :], matrix, self.frame.gain / frame.gain)

    def gradient(self, tau: Tensor, x: Tensor, h: Tensor) -> Tensor:
        # In float64 plain subtraction is accurate enough for first differences, and takes the fewest operations.
        if len(blocks := self._in_blocks(tau, x)) > 1:
            return torch.cat([self.gradient(*block, h) for block in blocks])
        up, down = self._values(tau, torch.addcmul(x, self._directions, h)).chunk(2)
        return (up - down).T / (2 * h)


class _OnStencils:
    def __init__(self, network: Network, inputs: Inputs, horizon: float) -> None:
        self.network = network
        self.inputs = inputs
        self.horizon = horizon

    def differences(self, theta: Tensor) -> Differences:
        self.run = run = self.network.stencil(theta, self.inputs)
        up, down = run.differences[:, 0].T.double().chunk(2, dim=1)
        return Differences(run.value[0].double(), run.rate[0].double() / self.horizon, up, down)

    def jacobian(self, theta: Tensor, seeds: Differences) -> list[Tensor]:
        on_shifts = torch.cat([seeds.up, seeds.down], dim=1).T[:, None]
        cast = (seed.to(self.inputs.channels) for seed in (seeds.value, seeds.rate / self.horizon, on_shifts))
        return self.network.jacobian(theta, self.inputs, self.run, *cast)

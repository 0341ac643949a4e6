"""Models for chains: sums of small networks, each shared by every site. Their stencils cost O(R B d)."""

from __future__ import annotations

from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from sdpi_rl.problem import Chain, Problem
from sdpi_rl.scheme.stencil import Differences
from sdpi_rl.values.base import ValueModel
from sdpi_rl.values.clock import Times
from sdpi_rl.values.correction import Correction
from sdpi_rl.values.encoding import Encoding
from sdpi_rl.values.network import Inputs, Network


class _Term:
    """One network, summed over the windows `anchor + offsets` for every `stride`-th anchor.

    Windows overhang the ends of a chain. Their missing sites read zero, and two more features say how many.
    """

    def __init__(self, model: LocalValue, offsets: list[int], stride: int) -> None:
        problem = model.problem
        structure = model.structure
        sites = model.sites
        width = structure.states_per_site
        reach = 0 if structure.closed else stride * (max(map(abs, offsets)) // stride + 1)
        site = torch.arange(-reach, sites + reach, stride)[:, None] + torch.tensor(offsets)
        site = site % sites if structure.closed else site
        site = site[((site >= 0) & (site < sites)).any(1)]
        present = ((site >= 0) & (site < sites)).repeat_interleave(width, dim=1)
        members = (site.clamp(0, sites - 1)[:, :, None] * width + torch.arange(width)).flatten(1)
        ends = torch.stack([(site < 0).double().mean(1), (site >= sites).double().mean(1)], dim=1).sqrt()

        first_site = torch.arange(width).repeat(len(offsets))
        self.encoding = Encoding(problem, first_site, model.center, model.half_width)
        self.members = members.to(model.device)  # (W, k)
        self.mask = present.to(model.device)[:, None, self.encoding.owner]  # (W, 1, features)
        self.ends = (ends[:, :0] if structure.closed else ends).to(model.device)[:, None]
        self.width = 1 + self.encoding.size + self.ends.shape[2] + 2
        self.network = Network(self.width, 1 + self.encoding.size, model.shape.hidden, model.shape.polynomials)

    def features(self, x: Tensor, time_features: Tensor) -> Tensor:
        """x (B, d) -> (W, B, n)."""
        z = self.encoding(x.T[self.members].transpose(1, 2)) * self.mask
        shared = self.ends.expand(-1, len(x), -1), time_features.expand(len(z), -1, -1)
        return torch.cat([torch.ones_like(z[..., :1]), z, *shared], dim=2)


class LocalValue(ValueModel):
    """F is a sum of `_Term`s. Its parameters do not depend on the chain's length."""

    @abstractmethod
    def _layout(self) -> list[tuple[list[int], int]]:
        """Each term's site offsets and stride."""

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        assert problem.structure is not None
        self.structure: Chain = problem.structure
        self.terms = [_Term(self, offsets, stride) for offsets, stride in self._layout()]

    def parts(self, theta: Tensor) -> list[tuple[_Term, Tensor]]:
        return list(zip(self.terms, theta.split_with_sizes([term.network.size for term in self.terms])))

    @property
    def numbers_per_point(self) -> int:
        return max(16 * self.problem.dim, *(2 * term.members.numel() * self.shape.hidden[0] for term in self.terms))

    def _initial(self, generator: torch.Generator) -> Tensor:
        return torch.cat([term.network.initial(generator) for term in self.terms])

    def inherited(self, narrow: Self, generator: torch.Generator) -> Tensor:
        pairs = zip(self.terms, narrow.parts(narrow.theta[narrow.multiples :]))
        return torch.cat([term.network.widened(old.network, theta, generator) for term, (old, theta) in pairs])

    def _correction(self, tau: Tensor, x: Tensor, g: Tensor, time_features: Tensor, basis: Tensor) -> Tensor:
        x = x.flatten(0, 1)
        time_features = time_features.repeat(len(g), 1)
        basis = basis.repeat(len(g), 1)
        parts = [
            term.network(term.network.unpack(theta), term.features(x, time_features), basis).sum(0)
            for term, theta in self.parts(self.theta[self.multiples :])
        ]
        return torch.stack(parts).sum(0).view(g.shape)

    def on_stencils(self, tau: Tensor, x: Tensor, h: Tensor, times: Times, g: Differences) -> Correction:
        return _OnStencils(self, x, h, times)

    def gradient(self, tau: Tensor, x: Tensor, h: Tensor) -> Tensor:
        # Here centred differences and the derivative differ by O(h^2) < 1e-8, and the derivative is far cheaper.
        if max(h.tolist()) < 1e-4 * min(self.frame.half_width):
            return torch.cat([self.slope(*block) for block in self._in_blocks(tau, x, saving=8)])
        return super().gradient(tau, x, h)


class _OnStencils:
    def __init__(self, model: LocalValue, x: Tensor, h: Tensor, times: Times) -> None:
        self.model = model
        self.x = x
        self.horizon = times.horizon
        self.inputs = []
        for term in model.terms:
            encoding = term.encoding
            features = term.features(x, times.features)
            moves = encoding.differences(features[..., 1 : 1 + encoding.size], h[encoding.members]) * term.mask
            self.inputs.append(Inputs.of(features, encoding.channels(moves, term.width, model.dtype), times))

    def differences(self, theta: Tensor) -> Differences:
        parts = self.model.parts(theta)
        (batch, dim) = self.x.shape
        self.runs = [term.network.stencil(part, inputs) for (term, part), inputs in zip(parts, self.inputs)]
        value = self.x.new_zeros(batch)
        rate = self.x.new_zeros(batch)
        moves = self.x.new_zeros(2, dim, batch)
        for term, run in zip(self.model.terms, self.runs):
            value = value + run.value.double().sum(0)
            rate = rate + run.rate.double().sum(0)
            moves = moves.index_add(1, term.members.T.flatten(), run.differences.reshape(2, -1, batch).double())
        return Differences(value, rate / self.horizon, moves[0].T, moves[1].T)

    def jacobian(self, theta: Tensor, seeds: Differences) -> list[Tensor]:
        moves = torch.stack([seeds.up.T, seeds.down.T])
        on_value, on_rate, moves = (z.to(self.model.dtype) for z in (seeds.value, seeds.rate / self.horizon, moves))
        blocks = []
        for (term, part), inputs, run in zip(self.model.parts(theta), self.inputs, self.runs):
            on_shifts = moves[:, term.members.T].flatten(0, 1)
            blocks += term.network.jacobian(part, inputs, run, on_value, on_rate, on_shifts)
        return blocks


class PairValue(LocalValue):
    """A shared on-site term, and a shared pair term for each distance up to the radius."""

    kind = "pairs"

    def _layout(self) -> list[tuple[list[int], int]]:
        return [([0], 1)] + [([0, distance], 1) for distance in range(1, self.shape.radius + 1)]


class WindowValue(LocalValue):
    """Networks of whole windows of 2 radius + 1 sites, placed on the actuators and between them.

    Each placement has its own network, so the value can depend on where the actuators are.
    """

    kind = "windows"

    def _layout(self) -> list[tuple[list[int], int]]:
        period = self.structure.actuator_period
        radius = self.shape.radius
        count = -(-period // max(1, radius))
        centres = [place * period // count for place in range(count)]
        return [(list(range(centre - radius, centre + radius + 1)), period) for centre in centres]

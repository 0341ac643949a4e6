"""A tanh network plus a quadratic form, which carries differences through its layers and gives its Jacobian.

Subtracting two float32 outputs loses a small difference. Here each layer maps the difference itself, by
tanh(z + D) - tanh(z) = tanh(D) (1 - tanh(z)^2) / (1 + tanh(z) tanh(D)), so its relative accuracy is kept at any h.

Axes: Q shifts, W windows that share the network (1 for a dense model), B points, n features, K time polynomials.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.randomness import normal, uniform
from sdpi_rl.values.clock import Times

# The time derivative travels as one more difference, over a step too short to have any truncation error.
_INSTANT = 2.0**-30


@dataclass(frozen=True)
class Inputs:
    """A batch of stencils, encoded and in the network's dtype.

    The channels are the features, their difference in time, and their Q shifted differences. The first feature is
    the constant 1, then come the quadratic form's, and the clock's are last.
    """

    channels: Tensor  # (2 + Q, W, B, n)
    basis: Tensor  # (B, K)
    basis_rate: Tensor  # (B, K)

    @staticmethod
    def of(features: Tensor, channels: Tensor, times: Times) -> Inputs:
        """Fill in the first two of `channels`."""
        channels[0] = features
        channels[1, :, :, -times.features.shape[1] :] = _INSTANT * times.horizon * times.feature_rates
        return Inputs(channels, times.basis.to(channels), (times.horizon * times.basis_rate).to(channels))


@dataclass(frozen=True)
class Pass:
    """The network on a batch of stencils, and what its Jacobian needs."""

    value: Tensor  # (W, B)
    rate: Tensor  # (W, B), per unit of tau / T
    differences: Tensor  # (Q, W, B)
    layers: list[Tensor]  # the channels that enter each layer


class Network:
    """F = MLP(features) + sum_k basis_k(tau) z' A_k z, where z is the first `quadratic` features.

    It holds no parameters: each method takes the flat vector `theta`.
    """

    def __init__(self, features: int, quadratic: int, hidden: tuple[int, ...], basis: int) -> None:
        self.quadratic = quadratic
        self.basis = basis
        self.shapes = list(itertools.pairwise((features, *hidden, 1)))
        # The constant feature is the first layer's bias, and the quadratic form holds the last one's.
        self.sizes = [rows * columns for rows, columns in self.shapes]
        self.sizes += [*hidden[1:], basis * quadratic * (quadratic + 1) // 2]
        self.size = sum(self.sizes)
        rows, columns = torch.triu_indices(quadratic, quadratic)
        self.upper = rows * quadratic + columns
        self.symmetric = torch.empty(quadratic, quadratic, dtype=torch.long)
        self.symmetric[rows, columns] = self.symmetric[columns, rows] = torch.arange(len(rows))
        self.share = torch.where(torch.eye(quadratic, dtype=torch.bool), 1.0, 0.5)

    def unpack(self, theta: Tensor) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """Views of the weights (in, out) and the inner biases, and the forms A as (K, q, q)."""
        parts = theta.split_with_sizes(self.sizes)
        weights = [part.view(shape) for part, shape in zip(parts, self.shapes)]
        forms = parts[-1].view(self.basis, -1)[:, beside(self.symmetric, theta)] * beside(self.share, theta)
        return weights, list(parts[len(weights) : -1]), forms

    def initial(self, generator: torch.Generator) -> Tensor:
        """Random hidden layers, and an output near zero."""
        theta = torch.zeros(self.size, dtype=torch.float64, device=generator.device)
        weights, biases, _ = self.unpack(theta)
        for weight in weights:
            weight += normal(tuple(weight.shape), generator) / math.sqrt(len(weight))
        for bias in (weights[0][0], *biases):
            bias.copy_(uniform(tuple(bias.shape), generator) - 0.5)
        weights[-1] *= 0.01
        return theta

    def widened(self, narrow: Network, narrow_theta: Tensor, generator: torch.Generator) -> Tensor:
        """Parameters for the same function as a narrower network: new units listen, but nothing hears them yet."""
        theta = self.initial(generator)
        (weights, biases, _), (old_weights, old_biases, _) = self.unpack(theta), narrow.unpack(narrow_theta)
        for weight, old in zip(weights, old_weights):
            weight[:, : old.shape[1]] = 0
            weight[: old.shape[0], : old.shape[1]] = old
        for bias, old in zip(biases, old_biases):
            bias[: len(old)] = old
        theta[-self.sizes[-1] :] = narrow_theta[-self.sizes[-1] :]
        return theta

    def reframed(self, theta: Tensor, old_features: Tensor, gain: float) -> Tensor:
        """Parameters for `gain` times the same function of new features, with old = new @ `old_features`."""
        theta = theta.clone()
        weights, _, forms = self.unpack(theta)
        weights[0].copy_(old_features @ weights[0])
        weights[-1] *= gain
        block = old_features[: self.quadratic, : self.quadratic]
        forms = gain * block @ forms @ block.T / beside(self.share, theta)
        theta[-self.sizes[-1] :] = forms.flatten(1)[:, beside(self.upper, theta)].flatten()
        return theta

    def __call__(self, parts: tuple[list[Tensor], list[Tensor], Tensor], features: Tensor, basis: Tensor) -> Tensor:
        """Unpacked parameters, features (W, B, n) and basis (B, K) -> (W, B)."""
        weights, biases, forms = parts
        hidden = (features.flatten(0, 1) @ weights[0]).tanh()
        for weight, bias in zip(weights[1:], biases):
            hidden = torch.addmm(bias, hidden, weight).tanh()
        z = features[..., : self.quadratic].transpose(0, 1)
        form = (basis @ forms.flatten(1)).view(-1, self.quadratic, self.quadratic)
        return (hidden @ weights[-1]).view(features.shape[:2]) + (torch.bmm(z, form) * z).sum(2).T

    def stencil(self, theta: Tensor, inputs: Inputs) -> Pass:
        """The output, its time derivative and its shifted differences."""
        weights, biases, forms = self.unpack(theta.to(inputs.channels))
        layers = [inputs.channels]
        for weight, bias in zip(weights[:-1], [weights[0].new_zeros(()), *biases]):
            # Through sigmoid and expm1, which run several times faster than tanh on a CPU.
            layers.append(layers[-1] @ (2 * weight))
            half = layers[-1][0].add_(2 * bias).sigmoid_()
            moved = layers[-1][1:].clamp_(-14, 14).expm1_().mul_(half)
            moved.div_(moved + 1).mul_(2 - 2 * half)
            half.mul_(2).sub_(1)
        output = layers[-1] @ weights[-1][:, 0]

        z, dz = self._quadratic_inputs(inputs)
        windows = z.shape[1]
        size = self.quadratic
        form, form_rate = ((b @ forms.flatten(1)).view(-1, size, size) for b in (inputs.basis, inputs.basis_rate))
        pulled = z @ form
        change = (dz @ form).unflatten(1, (-1, windows)).add_(pulled[:, None], alpha=2).flatten(1, 2)
        return Pass(
            output[0] + (pulled * z).sum(2).T,
            output[1] / _INSTANT + (z @ form_rate * z).sum(2).T,
            output[2:] + change.mul_(dz).sum(2).T.unflatten(0, (-1, windows)),
            layers,
        )

    def _quadratic_inputs(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """z (B, W, q) and its differences (B, Q W, q)."""
        z = inputs.channels[0, ..., : self.quadratic]
        dz = inputs.channels[2:, ..., : self.quadratic]
        return z.transpose(0, 1).contiguous(), dz.flatten(0, 1).transpose(0, 1).contiguous()

    def jacobian(
        self, theta: Tensor, inputs: Inputs, run: Pass, on_value: Tensor, on_rate: Tensor, on_shifts: Tensor
    ) -> list[Tensor]:
        """Column blocks of d/dtheta of sum_W (on_value value + on_rate rate + sum_Q on_shifts differences).

        The seeds are (B,), (B,) and (Q, W, B). It is one backward pass, then a batched product per layer.
        """
        weights, _, _ = self.unpack(theta.to(inputs.channels))
        first = torch.stack([on_value, on_rate / _INSTANT])[:, None].expand(-1, on_shifts.shape[1], -1)
        seeds = torch.cat([first, on_shifts])[..., None]
        by_weight = [(seeds * run.layers[-1]).sum((0, 1))]
        by_bias = []
        seeds = seeds * weights[-1][:, 0]
        for depth in reversed(range(len(weights) - 1)):
            middle = run.layers[depth + 1][0]
            moved = run.layers[depth + 1][1:]
            flattening = torch.add(moved, middle, alpha=2).mul_(moved).mul_(seeds[1:])
            seeds.mul_(1 - middle * middle)
            seeds[0] -= flattening.sum(0)
            seeds[1:] -= flattening
            entering = run.layers[depth].flatten(0, 1).permute(1, 2, 0)
            by_weight.append(torch.bmm(entering, seeds.flatten(0, 1).transpose(0, 1)).flatten(1))
            if depth:
                by_bias.append(seeds[0].sum(0))
                seeds = seeds @ weights[depth].T

        z, dz = self._quadratic_inputs(inputs)
        seeded = dz * on_shifts.flatten(0, 1).T[:, :, None]
        square = z.mT @ z
        cross = seeded.unflatten(1, (-1, z.shape[1])).sum(1).mT @ z
        upper = beside(self.upper, z)
        moments = (on_value[:, None, None] * square + cross + cross.mT + seeded.mT @ dz).flatten(1)[:, upper]
        by_form = torch.stack([inputs.basis, on_rate[:, None] * inputs.basis_rate], dim=2) @ torch.stack(
            [moments, square.flatten(1)[:, upper]], dim=1
        )
        return [*reversed(by_weight), *reversed(by_bias), by_form.flatten(1)]

"""Any `torch.nn.Module` as the value model. Its stencil streams coordinates, so memory stays bounded."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from sdpi_rl.graphs.graph import Graph, trace
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import uniform
from sdpi_rl.scheme.stencil import Differences, shifted_blocks
from sdpi_rl.values.base import Frame, Shape, ValueModel
from sdpi_rl.values.clock import Times
from sdpi_rl.values.correction import Correction
from sdpi_rl.values.encoding import Encoding

ACTIVATIONS = {"tanh": nn.Tanh, "silu": nn.SiLU}
Function = Callable[[Tensor, Tensor], Tensor]
"""Flat parameters (P,) and features (B, n) -> (B,)."""


def perceptron(inputs: int, hidden: tuple[int, ...], activation: str, generator: torch.Generator) -> nn.Module:
    """A plain network with torch's usual initialisation, drawn from `generator`."""
    layers: list[nn.Module] = []
    for size, following in itertools.pairwise((inputs, *hidden, 1)):
        linear = nn.utils.skip_init(nn.Linear, size, following, device=generator.device)
        for parameter in linear.parameters():
            parameter.data.copy_((2 * uniform(tuple(parameter.shape), generator) - 1) / math.sqrt(size))
        layers += [linear, ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


class ModuleValue(ValueModel):
    """F is a module of `[x, tau / T]`, returning (B,) or (B, 1).

    It gets x scaled to about [-1, 1], with periodic coordinates moved to the end as cosines, then sines. Shifted
    values are subtracted, so float32 suits only an h above about 1e-3.
    """

    kind = "module"
    function: Function
    start: Tensor

    @classmethod
    def of(cls, module: nn.Module, problem: Problem, shape: Shape, frame: Frame, device: torch.device) -> ModuleValue:
        """The model for a copy of `module`, starting from its present weights."""
        model = cls(problem, shape, frame, device)
        module = copy.deepcopy(module).to(device, model.dtype).eval()
        named = {name: value.detach() for name, value in module.named_parameters() if value.requires_grad}
        if not named:
            raise ValueError("value_model has no trainable parameters.")
        module.requires_grad_(False)

        def function(theta: Tensor, features: Tensor) -> Tensor:
            parts = theta.split_with_sizes([value.numel() for value in named.values()])
            weights = {name: part.view(value.shape) for (name, value), part in zip(named.items(), parts)}
            return torch.func.functional_call(module, weights, features).reshape(features.shape[0])

        model.function = function
        model.start = torch.cat([value.flatten() for value in named.values()])
        try:
            function(model.start, model.start.new_zeros(3, model.encoding.size + 1))
        except (RuntimeError, TypeError, AttributeError) as error:
            raise ValueError(
                f"value_model must map (B, {model.encoding.size + 1}), [x, tau / T], to (B,) or (B, 1): {error}"
            ) from error
        return model

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.encoding = Encoding(problem, torch.arange(problem.dim), self.center, self.half_width)

    def _initial(self, generator: torch.Generator) -> Tensor:
        return self.start.double()

    def features(self, x: Tensor, share: Tensor) -> Tensor:
        """x (..., B, d) and tau / T (..., B) as the module's inputs."""
        return torch.cat([self.encoding(x), share.expand(x.shape[:-1])[..., None]], dim=-1).to(self.dtype)

    def _correction(self, tau: Tensor, x: Tensor, g: Tensor, time_features: Tensor, basis: Tensor) -> Tensor:
        features = self.features(x, tau / self.problem.horizon).flatten(0, 1)
        return self.function(self.theta[self.multiples :].to(self.dtype), features).view(g.shape).double()

    def on_stencils(self, tau: Tensor, x: Tensor, h: Tensor, times: Times, g: Differences) -> Correction:
        return _OnStencils(self, tau, x, h)

    def record(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, tensors = super().record()
        theta = self.theta[self.multiples :].to(self.dtype)
        examples = torch.linspace(-1, 1, 12 * (self.encoding.size + 1)).view(12, -1).to(theta)
        graph = trace(lambda features: self.function(theta, features), [examples])
        slot = next(i for i, constant in enumerate(graph.constants) if torch.equal(constant.to(theta), theta))
        graph.constants[slot] = theta.new_zeros(1)
        description["module"], constants = graph.to_record("module")
        return description | {"slot": slot}, tensors | constants

    def restore(self, description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        graph = Graph.from_record(description["module"], tensors)
        slot = description["slot"]

        def function(theta: Tensor, features: Tensor) -> Tensor:
            constants = [*graph.constants[:slot], theta, *graph.constants[slot + 1 :]]
            return dataclasses.replace(graph, constants=constants)(features)

        self.function, self.start = function, tensors["theta"][self.multiples :].to(self.device)
        super().restore(description, tensors)


class _OnStencils:
    def __init__(self, model: ModuleValue, tau: Tensor, x: Tensor, h: Tensor) -> None:
        self.model = model
        self.x = x
        self.h = h
        self.share = tau / model.problem.horizon
        self.instant = torch.finfo(model.dtype).eps ** (1 / 3)  # the best step for a centred difference in time
        self.kept: tuple[Tensor, list[Tensor]] | None = None

    def _queries(self) -> Iterator[Tensor]:
        """Features (queries, B, n): the point, later, earlier, then blocks of +h and -h shifts."""
        shares = torch.stack([self.share, self.share + self.instant, self.share - self.instant])
        yield self.model.features(self.x.expand(3, -1, -1), shares)
        for _, block in shifted_blocks(self.x, self.h):
            yield self.model.features(block.flatten(0, 1), self.share)

    def _outputs(self, theta: Tensor) -> Iterator[Tensor]:
        for features in self._queries():
            yield self.model.function(theta, features.flatten(0, 1)).view(features.shape[:2])

    def _weights(self, seeds: Differences) -> Iterator[Tensor]:
        """What multiplies each of `_queries`."""
        on_rate = seeds.rate / (2 * self.instant * self.model.problem.horizon)
        yield torch.stack([seeds.value - (seeds.up + seeds.down).sum(1), on_rate, -on_rate]).to(self.model.dtype)
        for block, _ in shifted_blocks(self.x, self.h):
            yield torch.cat([seeds.up[:, block], seeds.down[:, block]], dim=1).T.to(self.model.dtype)

    def differences(self, theta: Tensor) -> Differences:
        # A small stencil keeps its autograd graph for `pullback`. A large one is recomputed block by block.
        keep = self.x.numel() * (2 * self.x.shape[1] + 3) <= 200_000
        with torch.set_grad_enabled(keep):
            leaf = theta.to(self.model.dtype).detach().requires_grad_(keep)
            outputs = list(self._outputs(leaf))
        self.kept = (leaf, outputs) if keep else None
        value, later, earlier = outputs[0].detach().double()
        up, down = torch.cat([block.detach().double().unflatten(0, (2, -1)) for block in outputs[1:]], dim=1) - value
        return Differences(value, (later - earlier) / (2 * self.instant * self.model.problem.horizon), up.T, down.T)

    @torch.enable_grad()
    def pullback(self, theta: Tensor, seeds: Differences) -> Tensor:
        leaf = theta.to(self.model.dtype).detach().requires_grad_()
        leaf, outputs = self.kept or (leaf, self._outputs(leaf))
        total = torch.zeros_like(theta)
        self.kept = None
        for output, weights in zip(outputs, self._weights(seeds)):
            total += torch.autograd.grad(output, leaf, weights, retain_graph=True)[0]
        return total

    def jacobian(self, theta: Tensor, seeds: Differences) -> list[Tensor]:
        row = torch.func.grad(lambda theta, features, weights: self.model.function(theta, features) @ weights)
        rows = torch.func.vmap(row, in_dims=(None, 1, 1))
        theta = theta.to(self.model.dtype)
        total = theta.new_zeros(len(self.x), len(theta))
        for features, weights in zip(self._queries(), self._weights(seeds)):
            total += rows(theta, features, weights)
        return [total]

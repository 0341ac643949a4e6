"""Explicit Euler steps of the semi-discrete equation on the nodes of a grid."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.problem.minimisers.separable import Separable
from sdpi_rl.scheme.envelope import drift_range
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.scheme.noise import Noise
from sdpi_rl.scheme.stencil import Stencil

_BLOCK = 32_768  # nodes whose Hamiltonian is taken at once, which keeps it in cache
_NOISE_TIMES = 33


class GridScheme:
    """The `Equation` on the nodes of `region`. With `unclipped`, f is left as it is even beyond 2N."""

    def __init__(
        self,
        problem: Problem,
        region: Box,
        h: float,
        N: Tensor,
        courant: float,
        slices: int,
        unclipped: bool,
        noise: Noise | None,
    ) -> None:
        self.problem = problem
        self.unclipped = unclipped
        width = 2 * region.half_width
        periodic = problem.is_periodic
        cells = (width / h - 1e-9).ceil().clamp(min=2)
        self.h = torch.where(periodic, width / cells, h)
        self.equation = Equation(problem, self.h, N, noise=noise)
        self.shape = tuple(int(n) for n in cells + ~periodic)
        first = region.center - self.h * cells / 2
        axes = [first[i] + self.h[i] * torch.arange(n, dtype=torch.float64) for i, n in enumerate(self.shape)]
        self.nodes = torch.cartesian_prod(*axes).view(-1, problem.dim)
        self.minimiser = choose_minimiser(problem, region)

        rates = 2 * N
        if unclipped:
            low, high = drift_range(problem, torch.zeros_like(self.nodes[:, 0]), self.nodes)
            rates = torch.maximum(rates, torch.maximum(-low, high).amax(0))
        total = (rates / self.h).sum() + 2 * self._largest_noise_rate() + problem.discount
        steps = problem.horizon * float(total) / courant
        self.steps = slices * max(1, math.ceil(steps / slices))
        self._tables = self._tabulate(region)

    def _largest_noise_rate(self) -> float:
        """The largest sum of the noise's rates at any node, at a few times."""
        times = torch.linspace(0, self.problem.horizon, _NOISE_TIMES, dtype=torch.float64)
        rates = (self.equation.noise_rates(t.expand(len(self.nodes)), self.nodes) for t in times)
        return max(float(torch.as_tensor(each).sum(-1).max()) for each in rates)

    def _drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.problem.dynamics(t, x, u) if self.unclipped else self.equation.drift(t, x, u)

    def _tabulate(self, region: Box) -> tuple[Tensor, Tensor] | None:
        """f and L at the minimiser's probes, when they are all that a Bellman step needs.

        That is so for autonomous problems with a separable Hamiltonian, and makes a step ten times cheaper.
        """
        problem = self.problem
        minimiser = self.minimiser
        x = self.nodes
        if type(minimiser) is not Separable or not minimiser.parabolas.probed or problem.state_limits is not None:
            return None
        if problem.depends_on_time(region):
            return None
        probes = [(0 * x[:, 0], x, u.expand(len(x), -1)) for u in minimiser.parabolas.probes]
        return (
            torch.stack([self._drift(*probe).T for probe in probes]),
            torch.stack([problem.running_cost(*probe) for probe in probes]),
        )

    def _stencil(self, values: Tensor) -> Stencil:
        """V around every node. Edge values repeat, unless the coordinate wraps."""
        up, down = values.new_empty(2, len(self.shape), *self.shape)
        for axis, size in enumerate(self.shape):
            ends = values.narrow(axis, 0, 1), values.narrow(axis, size - 1, 1)
            before, after = reversed(ends) if axis in self.problem.periodic else ends
            padded = torch.cat([before, values, after], axis)
            torch.sub(padded.narrow(axis, 2, size), values, out=up[axis])
            torch.sub(padded.narrow(axis, 0, size), values, out=down[axis])
        return Stencil(values.flatten(), values.new_zeros(()), up.flatten(1).T, down.flatten(1).T, self.h)

    def greedy(self, t: Tensor, values: Tensor) -> Tensor:
        """The greedy control at every node, (nodes, m)."""
        return self.minimiser(self.problem, t, self.nodes, self._stencil(values).gradient)

    def _hamiltonian(self, t: Tensor, block: slice, p: Tensor, controls: Tensor | None) -> Tensor:
        if controls is None and self._tables is not None:
            drifts, costs = self._tables
            probed = costs[:, block].clone()
            for axis, slope in enumerate(p):
                probed.addcmul_(drifts[:, axis, block], slope)
            middle = probed[0]
            (up, down) = (probed[1:] - probed[0]).chunk(2)
            slope = (up - down).abs_().mul_(0.5)
            curvature = up + down
            a = slope / torch.maximum(curvature, slope).clamp_(min=1e-300)
            return middle - (a * slope.addcmul_(curvature, a, value=-0.5)).sum(0)
        t = t[block]
        x = self.nodes[block]
        u = self.minimiser(self.problem, t, x, p.T) if controls is None else controls[block]
        return (self._drift(t, x, u) * p.T).sum(1) + self.problem.running_cost(t, x, u)

    @torch.no_grad()
    def solve(self, policy: Callable[[int, Tensor], Tensor] | None, keep_every: int) -> Tensor:
        """V at every `keep_every`-th step of tau, (slices + 1, *shape). `policy(k, t)` gives step k's controls."""
        horizon = self.problem.horizon
        count = len(self.nodes)
        kept = self.nodes.new_empty(self.steps // keep_every + 1, *self.shape)
        kept[0] = values = self.problem.terminal_cost(self.nodes).reshape(self.shape).clone()
        for k in range(self.steps):
            t = self.nodes.new_tensor(horizon * (1 - k / self.steps)).expand(count)
            controls = None if policy is None else policy(k, t)
            stencil = self._stencil(values)
            gradient = stencil.gradient.T
            rate = self.equation.viscosity(stencil)
            if self.equation.noise is not None:
                rate += ((stencil.up + stencil.down) * self.equation.noise_rates(t, self.nodes)).sum(1)
            rate.sub_(stencil.value, alpha=self.problem.discount)
            for start in range(0, count, _BLOCK):
                block = slice(start, start + _BLOCK)
                rate[block] += self._hamiltonian(t, block, gradient[:, block], controls)
            values.add_(rate.view(self.shape), alpha=horizon / self.steps)
            if (k + 1) % keep_every == 0:
                kept[(k + 1) // keep_every] = values
        return kept

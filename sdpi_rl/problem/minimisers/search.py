"""Minimisers that assume no form: enumeration of a finite set, and numerical search."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem.minimisers.hamiltonian import Hamiltonian, Minimiser, best_of
from sdpi_rl.problem.problem import Problem
from sdpi_rl.problem.sets import Finite

_MOST_PROBED = 8


class Enumeration(Minimiser):
    """Try every control of a `Finite` set."""

    kind = "enumeration"

    def minimise(self, hamiltonian: Hamiltonian) -> Tensor:
        assert isinstance(self.controls, Finite)
        points = beside(self.controls.points, hamiltonian.x)[:, None]
        return best_of(points, hamiltonian(points))

    def fits(self, hamiltonian: Hamiltonian, trials: Tensor) -> bool:
        return isinstance(self.controls, Finite)


class Numerical(Minimiser):
    """The best of a coarse net of controls, refined locally. Its gap is measured, not known."""

    kind = "numerical"
    exact = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        dim = self.controls.dim
        self.exportable = dim <= _MOST_PROBED
        if dim <= 4:
            nodes = {1: 17, 2: 7, 3: 5, 4: 3}[dim]
            line = torch.linspace(-1, 1, nodes, dtype=torch.float64)
            self.net = torch.cartesian_prod(*[line] * dim).view(-1, dim)
            self.spacing = 2 / (nodes - 1)
        else:
            levels = torch.linspace(-1, 1, 5, dtype=torch.float64)[:, None].expand(-1, dim)
            scattered = torch.rand(32 * self.exportable, dim, generator=torch.Generator().manual_seed(0))
            self.net = torch.cat([levels, 2 * scattered.double() - 1])
            self.spacing = 1.0

    def minimise(self, hamiltonian: Hamiltonian) -> Tensor:
        net = beside(self.net, hamiltonian.x)[:, None]
        values = hamiltonian(self.controls.from_action(net))
        refine = self._by_parabolas if self.exportable else self._by_gradients
        return self.controls.from_action(refine(hamiltonian, self._inside(best_of(net, values)), values.amin(0)))

    def _inside(self, a: Tensor) -> Tensor:
        return self.controls.to_action(self.controls.from_action(a))

    def _by_parabolas(self, hamiltonian: Hamiltonian, a: Tensor, value: Tensor) -> Tensor:
        """Probe each axis, step to the parabolas' vertices, and keep the best control seen."""
        dim = a.shape[1]
        axes = torch.eye(dim, dtype=a.dtype, device=a.device)[:, None]
        radius = torch.full_like(a, self.spacing / 2)
        previous = a
        for _ in range(2 + 2 * dim):
            # A probe pair that would cross a limit lies on the inner side instead.
            first = torch.where(a + radius > 1, -2 * radius, radius)
            second = torch.where(a - radius < -1, 2 * radius, -radius)
            probes = torch.cat([a + axes * first, a + axes * second])
            probed = hamiltonian(self.controls.from_action(probes))
            rise = (probed[:dim] - value).T / first
            fall = (probed[dim:] - value).T / second
            bend = (rise - fall) / (first - second)
            slope = rise - bend * first
            step = -slope / torch.maximum(2 * bend, slope.abs() / (4 * radius)).clamp(min=1e-30)
            steps = self._inside(torch.stack([a + step, a + step / 2, 2 * a - previous + step]))
            values = torch.cat([value[None], probed, hamiltonian(self.controls.from_action(steps))])
            previous = a
            a = self._inside(best_of(torch.cat([a[None], probes, steps]), values))
            value = values.amin(0)
            radius = torch.maximum((a - previous).abs(), radius / 4).clamp(max=0.5)
        return a

    def _by_gradients(self, hamiltonian: Hamiltonian, a: Tensor, value: Tensor) -> Tensor:
        """Projected gradient steps with momentum: the cost does not grow with the number of controls."""
        half_width = beside(self.controls.bounds.half_width, a)
        length = torch.ones_like(a[:, :1])
        previous = a
        for round_ in range(30):
            slope = hamiltonian.slope(self.controls.from_action(a)[None])[0] * half_width
            if round_ == 0:
                length = 1 / slope.abs().amax(1, keepdim=True).clamp(min=1e-30)
            lengths = torch.stack([length / 4, length / 2, 2 * length, length])
            steps = a - lengths * slope
            steps[3] += 0.7 * (a - previous)
            candidates = torch.cat([a[None], self._inside(steps)])
            values = torch.cat([value[None], hamiltonian(self.controls.from_action(candidates[1:]))])
            length = best_of(torch.cat([length[None] / 8, lengths]), values)
            previous = a
            a = best_of(candidates, values)
            value = values.amin(0)
        return a

    def fits(self, hamiltonian: Hamiltonian, trials: Tensor) -> bool:
        return True

"""Closed forms for Hamiltonians that are a sum of one parabola per control."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem.minimisers.hamiltonian import Hamiltonian, Minimiser, agrees
from sdpi_rl.problem.problem import Problem
from sdpi_rl.problem.sets import Ball, Box

_MOST_PROBED = 8  # above this many controls, two backward passes beat 2m + 1 evaluations
_TINY = 1e-30


class Parabolas:
    """Reads H = const + sum_j (slope_j a_j + curvature_j a_j^2 / 2), where a in [-1, 1]^m spans `box`."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self.probed = box.dim <= _MOST_PROBED
        if self.probed:
            axes = torch.eye(box.dim, dtype=torch.float64)
            unit = torch.cat([0 * axes[:1], axes, -axes])
        else:
            unit = torch.tensor([[0.5], [-0.5]], dtype=torch.float64)
        self.probes = (box.center + box.half_width * unit)[:, None]

    def __call__(self, hamiltonian: Hamiltonian) -> tuple[Tensor, Tensor]:
        """Slope and curvature, each (B, m)."""
        probes = beside(self.probes, hamiltonian.x)
        dim = self.box.dim
        if self.probed:
            middle, up, down = hamiltonian(probes).T.split_with_sizes([1, dim, dim], dim=1)
            return (up - down) / 2, (up - middle) + (down - middle)
        up, down = hamiltonian.slope(probes) * beside(self.box.half_width, probes)
        return (up + down) / 2, up - down


def _lowest(slope: Tensor, curvature: Tensor) -> Tensor:
    """The minimiser on [-1, 1]. A flat or concave parabola gives the lower end."""
    return -slope / torch.maximum(curvature, slope.abs()).clamp(min=_TINY)


def _height(slope: Tensor, curvature: Tensor, a: Tensor | float) -> Tensor:
    return a * (slope + 0.5 * curvature * a)


class Separable(Minimiser):
    """Control-affine dynamics with a diagonal quadratic, a linear or no control cost, on a box."""

    kind = "separable"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.parabolas = Parabolas(problem.controls.bounds)

    def minimise(self, hamiltonian: Hamiltonian) -> Tensor:
        return self.parabolas.box.from_action(_lowest(*self.parabolas(hamiltonian)))

    def fits(self, hamiltonian: Hamiltonian, trials: Tensor) -> bool:
        if not isinstance(self.controls, Box):
            return False
        model = _height(*self.parabolas(hamiltonian), self.parabolas.box.to_action(trials))
        return agrees(model.sum(2), hamiltonian(trials))


class Isotropic(Separable):
    """The same on a ball, when every control has the same curvature."""

    kind = "isotropic"

    def minimise(self, hamiltonian: Hamiltonian) -> Tensor:
        slope, curvature = self.parabolas(hamiltonian)
        length = slope.square().sum(1, keepdim=True).sqrt()
        return self.controls.from_action(-slope / torch.maximum(curvature[:, :1], length).clamp(min=_TINY))

    def fits(self, hamiltonian: Hamiltonian, trials: Tensor) -> bool:
        if not isinstance(self.controls, Ball):
            return False
        slope, curvature = self.parabolas(hamiltonian)
        model = _height(slope, curvature[:, :1], self.controls.to_action(trials))
        return agrees(model.sum(2), hamiltonian(trials))


class Kinked(Minimiser):
    """One parabola on each side of zero, for each control: an L1 control cost, with or without a quadratic one."""

    kind = "kinked"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        box = problem.controls.bounds
        knot = box.project(torch.zeros_like(box.low))
        # Each side, with the end of it that touches the knot.
        self.sides = ((Parabolas(Box(box.low, knot)), 1.0), (Parabolas(Box(knot, box.high)), -1.0))

    def minimise(self, hamiltonian: Hamiltonian) -> Tensor:
        controls = []
        gains = []
        for side, knot in self.sides:
            shape = side(hamiltonian)
            a = _lowest(*shape)
            controls.append(side.box.from_action(a))
            gains.append(_height(*shape, a) - _height(*shape, knot))
        return torch.where(gains[0] < gains[1], controls[0], controls[1])

    def fits(self, hamiltonian: Hamiltonian, trials: Tensor) -> bool:
        if not isinstance(self.controls, Box):
            return False
        below, above = (_height(*side(hamiltonian), side.box.to_action(trials)) for side, _ in self.sides)
        return agrees((below + above).sum(2), hamiltonian(trials))

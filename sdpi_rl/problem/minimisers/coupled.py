"""Exact minimisers for a convex quadratic Hamiltonian whose controls are coupled."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from sdpi_rl.problem.minimisers.hamiltonian import Hamiltonian, Minimiser, agrees, best_of
from sdpi_rl.problem.problem import Problem
from sdpi_rl.problem.sets import Ball, Finite

_MOST_CONTROLS = 32
_MOST_ENUMERATED = 3


def _quadratic(slope: Tensor, hessian: Tensor, a: Tensor) -> Tensor:
    """slope . a + a' hessian a / 2 for a (..., B, m)."""
    return (a * (slope + 0.5 * (hessian * a[..., None, :]).sum(-1))).sum(-1)


def _solve_free(slope: Tensor, hessian: Tensor, a: Tensor, free: Tensor) -> Tensor:
    """The minimiser over the coordinates where `free` is 1, with the others held as in `a`.

    Gauss-Jordan elimination is written out because ONNX has no linear solve, and m is small.
    """
    held = a * (1 - free)
    eye = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
    matrix = hessian * free[..., :, None] * free[..., None, :] + eye * (1 - free[..., None])
    right = held - free * (slope + (hessian * held[..., None, :]).sum(-1))
    system = torch.cat([matrix, right[..., None]], dim=-1)
    for j in range(a.shape[-1]):
        row = system[..., j : j + 1, :] / system[..., j : j + 1, j : j + 1]
        system = system - (system[..., j : j + 1] - eye[:, j : j + 1]) * row
    return system[..., -1]


def _on_faces(slope: Tensor, hessian: Tensor) -> Tensor:
    """The best of the minimisers on each of the box's 3^m faces."""
    faces = slope.new_tensor(list(itertools.product((-1, 0, 1), repeat=slope.shape[1])))[:, None]
    candidates = _solve_free(slope, hessian, faces, 1 - faces.abs()).clamp(-1, 1)
    return best_of(candidates, _quadratic(slope, hessian, candidates))


def _by_active_set(slope: Tensor, hessian: Tensor) -> Tensor:
    """Coordinate sweeps find the active limits, and a Newton step solves for the rest."""
    a = torch.zeros_like(slope)
    for _ in range(20 * slope.shape[1]):
        before = a.clone()
        for j in range(slope.shape[1]):
            a[:, j] = (a[:, j] - (slope[:, j] + (hessian[:, j] * a).sum(1)) / hessian[:, j, j]).clamp(-1, 1)
        if (a - before).abs().max() < 1e-10:
            break
        step = _solve_free(slope, hessian, a, (a.abs() < 1).to(a)) - a
        room = ((step.sign() - a) / step).where(step.abs() > 1e-14, 1.0).amin(1, keepdim=True)
        a = (a + room.clamp(0, 1) * step).clamp(-1, 1)
    return a


def _in_ball(slope: Tensor, hessian: Tensor) -> Tensor:
    """Bisection on the multiplier of the constraint |a| <= 1."""
    curvature, axes = torch.linalg.eigh(hessian)
    turned = (slope[:, None] @ axes)[:, 0]
    high = turned.norm(dim=1, keepdim=True)
    low = torch.zeros_like(high)
    for _ in range(50):
        middle = (low + high) / 2
        outside = (turned / (curvature + middle)).norm(dim=1, keepdim=True) > 1
        low, high = middle.where(outside, low), high.where(outside, middle)
    return -(axes @ (turned / (curvature + high))[:, :, None])[:, :, 0]


class Coupled(Minimiser):
    """Control-affine dynamics with any convex quadratic control cost, on a box or a ball."""

    kind = "coupled"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.exportable = not isinstance(self.controls, Ball) and self.controls.dim <= _MOST_ENUMERATED

    def _read(self, hamiltonian: Hamiltonian) -> tuple[Tensor, Tensor]:
        """Slope (B, m) and Hessian (B, m, m) in the action's coordinates, from second differences."""
        dim = self.controls.dim
        x = hamiltonian.x
        axes = 0.5 * torch.eye(dim, dtype=x.dtype, device=x.device)
        unit = torch.cat([0 * axes[:1], axes, (axes[:, None] + axes).flatten(0, 1)])
        values = hamiltonian(self.controls.from_action(unit)[:, None]).T
        single, double = (values[:, 1:] - values[:, :1]).split_with_sizes([dim, dim * dim], dim=1)
        hessian = 4 * (double.reshape(-1, dim, dim) - single[:, :, None] - single[:, None, :])
        return 2 * single - 0.5 * (hessian * axes).sum(2), hessian

    def minimise(self, hamiltonian: Hamiltonian) -> Tensor:
        slope, hessian = self._read(hamiltonian)
        size = hessian.abs().amax((1, 2), keepdim=True) + slope.abs().amax(1)[:, None, None] + 1e-30
        # The ridge keeps a semidefinite cost, such as (u1 + u2)^2, solvable.
        hessian = hessian / size + 1e-11 * torch.eye(slope.shape[1], dtype=slope.dtype, device=slope.device)
        solve = _in_ball if isinstance(self.controls, Ball) else _on_faces if self.exportable else _by_active_set
        return self.controls.from_action(solve(slope / size[:, 0], hessian))

    def fits(self, hamiltonian: Hamiltonian, trials: Tensor) -> bool:
        if isinstance(self.controls, Finite) or self.controls.dim > _MOST_CONTROLS:
            return False
        slope, hessian = self._read(hamiltonian)
        values = hamiltonian(trials)
        convex = torch.linalg.eigvalsh(hessian).min() >= -1e-12 * values.abs().max()
        return bool(convex) and agrees(_quadratic(slope, hessian, self.controls.to_action(trials)), values)

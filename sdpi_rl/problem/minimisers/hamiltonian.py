"""The Hamiltonian as a function of the control alone, and the interface of its minimisers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from sdpi_rl.problem.problem import Problem

_MOST_VALUES = 4_000_000  # states and controls in one call of the user's functions


@dataclass(frozen=True)
class Hamiltonian:
    """H(u) = f(t, x, u) . p + L(t, x, u) at fixed t (B,), x (B, d) and p (B, d)."""

    problem: Problem
    t: Tensor
    x: Tensor
    p: Tensor
    with_cost: bool = True

    def __call__(self, u: Tensor) -> Tensor:
        """K controls for each point, (K, B, m), or shared by all points, (K, 1, m) -> (K, B)."""
        count = u.shape[0]
        (batch, dim) = self.x.shape
        if count > 1 and count * max(3, batch) * (dim + u.shape[2]) > _MOST_VALUES:
            return torch.cat([self(half) for half in u.chunk(2)])
        arguments = (
            torch.cat([self.t] * count),
            torch.cat([self.x] * count),
            u.expand(count, batch, -1).flatten(0, 1),
        )
        flow = (self.problem.dynamics(*arguments).reshape(count, batch, dim) * self.p).sum(2)
        return flow + self.problem.running_cost(*arguments).reshape(count, batch) if self.with_cost else flow

    def slope(self, u: Tensor) -> Tensor:
        """dH/du: (K, B, m) or (K, 1, m) -> (K, B, m). One backward pass, however many controls there are."""
        with torch.enable_grad():
            u = u.expand(-1, self.x.shape[0], -1).clone().requires_grad_()
            return torch.autograd.grad(self(u).sum() + 0 * u.sum(), u)[0]


def best_of(controls: Tensor, values: Tensor) -> Tensor:
    """For each point, the control of least value: (K, B or 1, m) and (K, B) -> (B, m)."""
    index = values.argmin(0)[None, :, None].expand(1, -1, controls.shape[2])
    return controls.expand(-1, values.shape[1], -1).gather(0, index)[0]


def agrees(model: Tensor, values: Tensor) -> bool:
    """Whether `model` (K, B) equals `values` (K, B) up to a constant for each point."""
    error = values - model
    spread = (values - values[0]).abs().max()
    return bool((error - error[0]).abs().max() <= 1e-8 * spread + 1e-13 * values.abs().max())


class Minimiser(ABC):
    """Greedy improvement: the control that minimises the Hamiltonian."""

    kind: ClassVar[str]
    exact: ClassVar[bool] = True
    exportable = True

    def __init__(self, problem: Problem) -> None:
        self.controls = problem.controls

    def __call__(self, problem: Problem, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        """t (B,), x (B, d), p (B, d) -> u (B, m)."""
        return self.minimise(Hamiltonian(problem, t, x, p))

    @abstractmethod
    def minimise(self, hamiltonian: Hamiltonian) -> Tensor:
        """The minimising control, (B, m)."""

    @abstractmethod
    def fits(self, hamiltonian: Hamiltonian, trials: Tensor) -> bool:
        """Whether the form this minimiser assumes reproduces H at the controls `trials` (K, B, m)."""

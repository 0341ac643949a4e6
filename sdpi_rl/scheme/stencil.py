"""The 2d + 1 shifted stencil, and the differences of the terminal cost on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem import Problem
from sdpi_rl.problem.locality import count_sites, resized, shortest

MOST_VALUES = 2_000_000  # numbers in one block of shifted states


class Differences(NamedTuple):
    """A function W of (tau, x) on the stencil. The same four slots also hold the coefficients of a linear form.

    Differences are kept instead of shifted values, because the viscosity multiplies their sum by N / h.
    """

    value: Tensor  # W, (B,)
    rate: Tensor  # dW/dtau, (B,)
    up: Tensor  # W(x + h_i e_i) - W(x), (B, d)
    down: Tensor  # W(x - h_i e_i) - W(x), (B, d)


@dataclass(frozen=True)
class Stencil:
    """A value on the stencil, with the shifts h (d,) it was taken at."""

    value: Tensor
    rate: Tensor
    up: Tensor
    down: Tensor
    h: Tensor

    @property
    def gradient(self) -> Tensor:
        """Centred differences, (B, d)."""
        return (self.up - self.down) / (2 * self.h)

    @property
    def curvature(self) -> Tensor:
        """Second differences, (B, d). Their sum is the discrete Laplacian."""
        return (self.up + self.down) / self.h**2


def shifted_blocks(x: Tensor, h: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Stream x +- h_i e_i as (2, coordinates, B, d), in blocks of bounded size."""
    batch, dim = x.shape
    size = max(1, MOST_VALUES // (2 * max(3, batch) * dim))
    index = torch.arange(dim, device=x.device)
    for start in range(0, dim, size):
        block = slice(start, start + size)
        shift = ((index[block, None] == index) * h)[:, None]
        yield block, torch.stack([x + shift, x - shift])


class TerminalDifferences:
    """g and its shifted differences. On a chain they cost O(d): each comes from a short piece around its site."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.piece: Problem | None = None
        structure = problem.structure
        if structure is None or not problem.resizable:
            return
        sites = count_sites(problem)
        period = structure.actuator_period
        width = structure.states_per_site
        length = shortest(problem, 2 * structure.interaction_range + period + 2)
        if 2 * length > sites:
            return
        self.piece = resized(problem, length)
        site = torch.arange(sites)
        first = (site - structure.interaction_range - 1).div(period, rounding_mode="floor") * period
        first = (first if structure.closed else first.clamp(0, sites - length)).repeat_interleave(width) * width
        self.members = (first[:, None] + torch.arange(length * width)) % problem.dim  # (d, piece's dim)
        self.is_shifted = self.members == torch.arange(problem.dim)[:, None]

    def __call__(self, x: Tensor, h: Tensor) -> Differences:
        value = self.problem.terminal_cost(x)
        if self.piece is None:
            cost = self.problem.terminal_cost
            blocks = [cost(block.flatten(0, 2)).view(block.shape[:3]) for _, block in shifted_blocks(x, h)]
            up, down = (torch.cat(blocks, dim=1) - value).transpose(1, 2)
        else:
            pieces = x[:, beside(self.members, x)]
            shift = beside(self.is_shifted, x) * h[:, None]
            cost = self.piece.terminal_cost
            middle, up, down = (cost(z.flatten(0, 1)).view(x.shape) for z in (pieces, pieces + shift, pieces - shift))
            up = up - middle
            down = down - middle
        return Differences(value, torch.zeros_like(value), up, down)

"""States as network features: scaled to about [-1, 1], and periodic coordinates as a cosine and a sine."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.problem import Problem


class Encoding:
    """Features of the coordinates `members` (k,): the plain ones, then the cosines, then the sines."""

    def __init__(self, problem: Problem, members: Tensor, center: Tensor, half_width: Tensor) -> None:
        device = center.device
        periodic = problem.is_periodic[members]
        self.members = members.to(device)
        self.plain, self.angular = (mask.nonzero()[:, 0].to(device) for mask in (~periodic, periodic))
        self.owner = torch.cat([self.plain, self.angular, self.angular])  # the coordinate behind each feature
        self.size = len(self.owner)
        frequency = 2 * math.pi * problem.frequency[members].to(device)
        self.stretch = torch.where(periodic.to(device), frequency, 1 / half_width[self.members])
        self.center = torch.where(periodic.to(device), problem.domain.center[members].to(device), center[self.members])

    def __call__(self, x: Tensor) -> Tensor:
        """(..., k) -> (..., size)."""
        z = (x - self.center) * self.stretch
        if not len(self.angular):
            return z
        angle = z[..., self.angular]
        return torch.cat([z[..., self.plain], angle.cos(), angle.sin()], dim=-1)

    def differences(self, features: Tensor, h: Tensor) -> Tensor:
        """How each feature changes when its own coordinate moves by +h and by -h: (..., size) -> (2, ..., size)."""
        step = h * self.stretch
        plain, cos, sin = features.split_with_sizes([len(self.plain), len(self.angular), len(self.angular)], -1)
        moved = step[self.plain].expand_as(plain)
        turn = step[self.angular]
        shrink = -2 * (turn / 2).sin() ** 2
        swing = turn.sin()
        return torch.stack(
            [
                torch.cat([sign * moved, shrink * cos - sign * swing * sin, shrink * sin + sign * swing * cos], -1)
                for sign in (1, -1)
            ]
        )

    def channels(self, moves: Tensor, width: int, dtype: torch.dtype) -> Tensor:
        """`differences` (2, W, B, size) laid out as a network's channels (2 + 2k, W, B, width), after the constant."""
        shifts = moves.new_zeros(2 + 2 * len(self.members), *moves.shape[1:3], width, dtype=dtype)
        column = 1 + torch.arange(self.size, device=moves.device)
        for side, move in enumerate(moves.to(dtype)):
            shifts[2 + side * len(self.members) + self.owner, :, :, column] = move.permute(2, 0, 1)
        return shifts

    def conversion(self, new: Encoding, width: int) -> Tensor:
        """The matrix (width, width) that takes `new`'s features, after the constant, to these."""
        matrix = torch.eye(width, dtype=torch.float64, device=self.center.device)
        column = 1 + torch.arange(len(self.plain), device=matrix.device)
        matrix[column, column] = (self.stretch / new.stretch)[self.plain]
        matrix[0, column] = ((new.center - self.center) * self.stretch)[self.plain]
        return matrix

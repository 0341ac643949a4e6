"""A quadratic function of the state whose matrix changes with the time to go."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Problem

_MANY_POINTS = 16  # at one time, for which the matrix is formed first. A record is made from fewer.
_ROWS = 513  # of the table over time


@dataclass(frozen=True)
class Quadratic:
    """y' P(tau) y, where y = [x - origin, 1] and P(tau) = sum_k shares_k(tau) matrices_k.

    The rows of `shares` are evenly spaced in log(1 + tau / layer), up to `span`. With one row, time plays no part.
    """

    origin: Tensor  # (d,)
    matrices: Tensor  # (K, d + 1, d + 1), symmetric
    shares: Tensor  # (rows, K)
    layer: Tensor  # ()
    span: Tensor  # ()

    @staticmethod
    def through(origin: Tensor, times: list[float], matrices: Tensor, units: Tensor, tolerance: float) -> Quadratic:
        """The spline through `matrices` at the times to go `times`, from 0 up, in the fewest matrices that serve.

        Each may change by `tolerance` of the largest, in the `units` (d + 1,) of y.
        """
        from scipy.interpolate import CubicSpline

        if len(times) == 1:
            return Quadratic(origin, matrices, origin.new_ones(1, 1), origin.new_ones(()), origin.new_ones(()))
        overlaps = torch.stack([matrices.flatten(1) @ (each * units.outer(units) ** 2).flatten() for each in matrices])
        sizes = overlaps.diagonal().sqrt()
        sizes = sizes.clamp(min=float(sizes[-1]) or 1.0)
        energies, mixes = torch.linalg.eigh(overlaps / sizes.outer(sizes))
        mixes = mixes[:, energies >= tolerance**2 * energies[-1].clamp(max=1)]
        places = np.log1p(np.array(times) / times[1])
        shares = CubicSpline(places, (mixes * sizes[:, None]).cpu().numpy())(np.linspace(0, places[-1], _ROWS))
        kept = torch.tensordot((mixes / sizes[:, None]).T, matrices, 1)
        return Quadratic(origin, kept, *(origin.new_tensor(z) for z in (shares, times[1], places[-1])))

    def lifted(self, problem: Problem, x: Tensor) -> Tensor:
        """y, (B, d + 1)."""
        return torch.cat([problem.difference(x, self.origin), torch.ones_like(x[:, :1])], 1)

    def _shares_at(self, tau: Tensor) -> Tensor:
        if len(self.shares) == 1:
            return self.shares
        position = (tau.clamp(min=0) / self.layer).log1p() / self.span * (len(self.shares) - 1)
        row = position.floor().clamp(max=len(self.shares) - 2)
        before = self.shares[row.long()]
        return before + (position - row)[:, None] * (self.shares[row.long() + 1] - before)

    def times(self, tau: Tensor, y: Tensor) -> Tensor:
        """P(tau) y, for tau (B,) and y (B, d + 1): half the slope."""
        if len(self.shares) > 1 and len(y) >= _MANY_POINTS and (tau == tau[0]).all():
            return y @ self.matrix(float(tau[0]))
        images = y @ self.matrices.flatten(0, 1).T
        if len(self.shares) == 1:
            return images
        return (self._shares_at(tau)[:, :, None] * images.unflatten(1, self.matrices.shape[:2])).sum(1)

    def __call__(self, tau: Tensor, y: Tensor) -> Tensor:
        return (y * self.times(tau, y)).sum(1)

    def matrix(self, tau: float) -> Tensor:
        """P(tau)."""
        return torch.tensordot(self._shares_at(self.origin.new_full((1,), tau))[0], self.matrices, 1)

"""How long a state still is from the target, by Gaussian mixture regression. It schedules a fitted policy's gains."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

_PARTS = 24  # Gaussians


@dataclass(frozen=True)
class TimeToGo:
    """Each of G Gaussians covers the states (e,) that had about the same time to go, and is linear in them.

    On a bundle of paths the likely ones are those that the state is passing. Where paths close in on the target from
    all sides, they are those of the state's own size.
    """

    whitening: Tensor  # (1 + e, G, e): [1, x] -> x's offset from each mean, in standard deviations
    log_heights: Tensor  # (G,), of the densities
    lines: Tensor  # (1 + e, G): [1, x] -> the time to go, according to each

    def __call__(self, x: Tensor) -> Tensor:
        """(B, e) -> (B,)."""
        offsets = torch.addmm(self.whitening[0].flatten(), x, self.whitening[1:].flatten(1))
        distances = offsets.unflatten(1, self.whitening.shape[1:]).square().sum(2)
        shares = (self.log_heights - distances / 2).softmax(1)
        return (shares * torch.addmm(self.lines[0], x, self.lines[1:])).sum(1)

    @staticmethod
    def fit(x: Tensor, time_to_go: Tensor, least_spread: Tensor) -> TimeToGo:
        """From states (N, e) and their times (N,). No Gaussian is thinner than `least_spread` (e,)."""
        place = (time_to_go / time_to_go.max()).sqrt() * (_PARTS - 1)  # they crowd near the target
        weights = (-2 * (place - torch.arange(_PARTS).to(x)[:, None]).square()).softmax(1)
        means = weights @ x
        mean_times = weights @ time_to_go
        offsets = (x - means[:, None]) / least_spread
        weighted = (weights[:, :, None] * offsets).mT
        factors = torch.linalg.cholesky(weighted @ offsets + torch.eye(x.shape[1]).to(x))
        slopes = torch.cholesky_solve(weighted @ time_to_go[:, None], factors)[:, :, 0] / least_spread
        whitening = torch.linalg.inv(factors) / least_spread
        return TimeToGo(
            torch.cat([-whitening @ means[:, :, None], whitening], 2).permute(2, 0, 1).contiguous(),
            -factors.diagonal(dim1=1, dim2=2).log().sum(1),
            torch.cat([(mean_times - (slopes * means).sum(1))[None], slopes.T]),
        )

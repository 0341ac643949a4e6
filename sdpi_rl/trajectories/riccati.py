"""The backward pass of differential dynamic programming, with the control kept inside its set."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Ball
from sdpi_rl.problem.sets import ControlSet
from sdpi_rl.trajectories.derivatives import Expansion


@dataclass
class Sweep:
    """A step `du = shift + gain dx` and the value model behind it, all in scaled coordinates."""

    shift: Tensor  # (n, B, m)
    gain: Tensor  # (n, B, m, d)
    slope: Tensor  # (n + 1, B, d)
    curvature: Tensor  # (n + 1, B, d, d)


def _box_step(H: Tensor, q: Tensor, cross: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise s'Hs / 2 + q's over low <= s <= high by projected Newton. Shapes (B, m, .)."""
    diagonal = H.diagonal(dim1=1, dim2=2)[:, :, None]
    if H.shape[1] == 1:
        shift = (-q / diagonal).clamp(low, high)
        return shift, (-cross / diagonal) * ((shift > low) & (shift < high))
    shift, slope, previous = torch.zeros_like(q), q, None
    for _ in range(4):
        free = ~(((shift <= low) & (slope > 0)) | ((shift >= high) & (slope < 0)))
        if previous is not None and torch.equal(free, previous):
            break
        reduced = (H * (free & free.mT)).diagonal_scatter(diagonal[:, :, 0], dim1=1, dim2=2)
        solved = torch.linalg.solve_ex(reduced, torch.cat([slope, cross], 2) * free).result
        shift, previous = (shift - solved[:, :, :1]).clamp(low, high), free
        slope = q + H @ shift
    return shift, -solved[:, :, 1:] * ((shift > low) & (shift < high))


def _ball_step(H: Tensor, q: Tensor, cross: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The same over |u + s| <= 1, by Newton's method on the multiplier."""
    values, vectors = torch.linalg.eigh(H.nan_to_num().clamp(-1e100, 1e100))
    values, pull = values.abs()[:, :, None], vectors.mT @ (H @ u - q)
    multiplier = (pull.abs() - values).amax(1, keepdim=True).clamp(min=0)
    for _ in range(5):
        point = pull / (values + multiplier)
        squared = point.square().sum(1, keepdim=True)
        rate = (point.square() / (values + multiplier)).sum(1, keepdim=True)
        multiplier = (multiplier + ((squared.sqrt() - 1) * squared / rate).nan_to_num()).clamp(min=0)
    inverse = (vectors / (values + multiplier).mT) @ vectors.mT
    target = vectors @ (pull / (values + multiplier))
    outward = inverse @ target
    tangent = inverse - outward @ outward.mT / (target.mT @ outward)
    return target - u, -tangent.where(multiplier > 0, inverse) @ cross


def sweep(
    model: Expansion, curvature: Tensor, final: Tensor, controls: ControlSet, u: Tensor, damping: Tensor
) -> Sweep:
    """Solve the quadratic model backwards from the terminal curvature `final` (B, d, d).

    u (n, B, m) are the present controls, and `damping` (B,) is a price on the squared change of each.
    """
    d, bounds = final.shape[1], controls.bounds
    place = bounds.to_action(u)[..., None]
    movable = (bounds.half_width > 0).to(u)[:, None]
    low, high = (-1 - place) * movable, (1 - place) * movable
    identity = torch.eye(d).to(u).expand_as(final)
    slopes, curvatures, shifts, gains = [model.final_slope[:, :, None]], [final], [], []
    for k in reversed(range(len(u))):
        F = model.dynamics[k]
        Q = torch.baddbmm(curvature[k], F.mT, curvatures[-1] @ F)
        q = torch.baddbmm(model.slope[k, :, :, None], F.mT, slopes[-1])
        Q.diagonal(dim1=1, dim2=2)[:, d:].abs_().add_(damping[:, None])
        parts = Q[:, d:, d:], q[:, d:], Q[:, d:, :d]
        if isinstance(controls, Ball) and controls.dim > 1:
            shift, gain = _ball_step(*parts, place[k])
        else:
            shift, gain = _box_step(*parts, low[k], high[k])
        closed = torch.cat([identity, gain], 1)
        value = closed.mT @ Q @ closed
        curvatures.append((value + value.mT) / 2)
        slopes.append(closed.mT @ torch.baddbmm(q, Q[:, :, d:], shift))
        shifts.append(shift)
        gains.append(gain)
    shift, gain, slope, value = (torch.stack(part[::-1]) for part in (shifts, gains, slopes, curvatures))
    return Sweep(shift[..., 0], gain, slope[..., 0], value)

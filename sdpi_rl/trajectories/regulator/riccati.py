"""The Riccati equation dP/dtau = A'P + P A - P G P + Q, by doubling the time that one map covers.

Stiffness costs only its logarithm, and modes that neither cost nor decay, as in a flock, need no care.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.trajectories.regulator.linearisation import LinearQuadratic

_SETTLED = 1e-5  # the relative change of P in one doubling
_MOST_DOUBLINGS = 30


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2


def fastest_rate(model: LinearQuadratic, end: Tensor | None = None) -> float:
    """About the spectral radius of the Hamiltonian matrix, or of the closed loop of the value `end` if greater."""
    G = model.G
    first = torch.arange(1, 1 + len(G), dtype=G.dtype, device=G.device).square().sin()
    state = costate = last = first
    growth = []
    for _ in range(24):
        state, costate = model.A @ state - G @ costate, -model.Q @ state - costate @ model.A
        last = 0 * last if end is None else G @ (end @ last)
        sizes = torch.stack([state.norm() + costate.norm(), last.norm()]).clamp(min=1e-150)
        state = state / sizes[0]
        costate = costate / sizes[0]
        last = last / sizes[1]
        growth.append(sizes)
    return float(torch.stack(growth[8:]).log().mean(0).exp().max())


@dataclass(frozen=True)
class Passage:
    """What some more time to go does to a value: P -> H + F' P (1 + G P)^-1 F."""

    F: Tensor
    G: Tensor
    H: Tensor

    @staticmethod
    def over(model: LinearQuadratic, span: float, rate: float) -> Passage:
        """The implicit midpoint rule over a time short against the fastest `rate`, doubled until it covers `span`."""
        doublings = math.ceil(math.log2(max(1.0, span * rate)))
        shift = 2 ** (doublings + 1) / span
        one = torch.eye(len(model.A), dtype=model.A.dtype, device=model.A.device)
        shifted = model.A - shift * one
        resolvent = torch.linalg.inv(shifted)
        steered = resolvent @ model.G
        inverse = torch.linalg.inv(shifted.T + model.Q @ steered)
        G = _symmetric(2 * shift * steered @ inverse)
        passage = Passage(one + 2 * shift * inverse.T, G, _symmetric(2 * shift * inverse @ model.Q @ resolvent))
        for _ in range(doublings):
            passage = passage.doubled()
        return passage

    def _through(self, P: Tensor, right: Tensor) -> Tensor:
        """(1 + G P)^-1 right."""
        matrix = self.G @ P
        matrix.diagonal().add_(1)
        return torch.linalg.solve_ex(matrix, right).result

    def __call__(self, P: Tensor) -> Tensor:
        return _symmetric(self.H + self.F.T @ P @ self._through(P, self.F)) if P.any() else self.H

    def doubled(self) -> Passage:
        flow, spread = self._through(self.H, torch.cat([self.F, self.G], 1)).chunk(2, 1)
        G = _symmetric(self.G + self.F @ spread @ self.F.T)
        return Passage(self.F @ flow, G, _symmetric(self.H + self.F.T @ self.H @ flow))


def stationary(model: LinearQuadratic, watched: int | None = None) -> Tensor:
    """P for an infinite horizon. Only its first `watched` rows and columns need settle, if that is given."""
    passage = Passage.over(model, 1 / (fastest_rate(model) or 1.0), 0.0)
    for _ in range(_MOST_DOUBLINGS):
        before = passage.H
        if not (passage := passage.doubled()).H.isfinite().all():
            return before
        if (passage.H - before)[:watched, :watched].norm() <= _SETTLED * before[:watched, :watched].norm():
            break
    return passage.H


def over_horizon(model: LinearQuadratic, end: Tensor, horizon: float, density: int) -> tuple[list[float], Tensor]:
    """Times to go from 0 to `horizon`, `density` to an octave, and P at each. It is `end` at 0."""
    rate = 2 * fastest_rate(model, end)
    octaves = math.ceil(math.log2(max(4.0, horizon * rate / density)))
    span = horizon / (density * 2**octaves)
    passage = Passage.over(model, span, rate)
    times = [0.0]
    values = [end]
    for octave in range(octaves + 1):
        if octave > 1:
            passage = passage.doubled()
            span *= 2
        for _ in range(density):
            times.append(times[-1] + span)
            values.append(passage(values[-1]))
    return times, torch.stack(values)


def along_path(
    model_at: Callable[[float], LinearQuadratic], end: Tensor, horizon: float, pieces: int
) -> tuple[list[float], Tensor]:
    """The same for a model that changes with physical time, and is held for each of `pieces` intervals."""
    span = horizon / pieces
    times, last = over_horizon(model_at(horizon - span / 2), end, span, 2)
    values = list(last)
    for piece in range(1, pieces):
        model = model_at(horizon - (piece + 0.5) * span)
        times.append((piece + 1) * span)
        values.append(Passage.over(model, span, 2 * fastest_rate(model))(values[-1]))
    return times, torch.stack(values)

"""How fast any control can push a tube's faces outward, by sampling."""

from __future__ import annotations

import itertools

import numpy as np
import torch

from sdpi_rl.scheme.envelope import drift_range, scheme_drift
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.scheme.tube import Speeds
from sdpi_rl.scheme.tube_shapes import Boxes, Cuboid


def near_faces(shape: Cuboid, before: np.ndarray, after: np.ndarray, noise: np.ndarray) -> Boxes:
    """Boxes around all that each face sweeps in one step, widened by the noise's allowance (K, d)."""
    low, high = shape.swept(before, after)
    return low - noise[:, None, None], high + noise[:, None, None]


def sampled_speeds(equation: Equation, random: np.random.Generator) -> Speeds:
    """Maxima over corners and random points near each face."""
    problem = equation.problem
    N = equation.N

    @torch.no_grad()
    def extremes(times: tuple[float, float], x: np.ndarray) -> Boxes:
        """The extended drift's range over the controls. Where f is undefined, it may be anything within 2N."""
        states = torch.as_tensor(x.reshape(-1, problem.dim)).to(N).contiguous()
        low, high = drift_range(problem, N.new_tensor(random.uniform(*times, len(states))), states)
        shift = (-2 * N - low).clamp(min=0) - (high - 2 * N).clamp(min=0)
        low, high = ((low + shift).nan_to_num(-torch.inf), (high + shift).nan_to_num(torch.inf))
        low, high = (scheme_drift(problem, states, end, N).cpu().view(x.shape) for end in (low, high))
        return low.numpy(), high.numpy()

    def face_by_face(
        shape: Cuboid, times: tuple[float, float], before: np.ndarray, after: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        low, high = (end[..., None, :] for end in near_faces(shape, before, after, noise))
        corners = list(itertools.product((0.0, 1.0), repeat=problem.dim))
        shares = np.vstack([corners, random.random((2 if len(before[0]) > 4 else 24, problem.dim))])
        low, high = extremes(times, low + shares * (high - low))
        normals = shape.normals[:, None, None]
        return np.maximum(normals * low, normals * high).sum(-1).max((2, 3))

    def all_at_once(
        shape: Cuboid, times: tuple[float, float], before: np.ndarray, after: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """A corner of a box lies on d faces, so a few corners sample them all."""
        low, high = (end[:, None] for end in shape.bounding(np.maximum(before, after)))
        size = (max(24, min(192, 4096 // problem.dim)), problem.dim)
        on_high = random.random(size) < 0.5
        on_face = random.random(size) < 0.85
        outward = random.random(size) < 0.75
        on_high[:4] = np.arange(problem.dim) % 2 * np.array([[0], [0], [1], [1]]) == [[0], [1]] * 2
        on_face[:4] = True
        share = np.where(on_face, on_high, random.random(size))
        slowest, fastest = extremes(
            times, low + share * (high - low) + np.where(on_high == outward, 1, -1) * noise[:, None]
        )
        rising = np.where(on_face & on_high, fastest, -np.inf).max(1)
        return shape.support(np.where(on_face & ~on_high, slowest, np.inf).min(1), rising)

    return face_by_face if problem.dim <= 2 else all_at_once

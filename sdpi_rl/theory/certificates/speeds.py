"""How fast any control can push a tube's faces outward: found by sampling, or enclosed."""

from __future__ import annotations

import itertools

import numpy as np
import torch

from sdpi_rl.scheme.envelope import drift_range, scheme_drift
from sdpi_rl.theory.certificates.candidate import Equation
from sdpi_rl.theory.certificates.shapes import Boxes, Cuboid
from sdpi_rl.theory.certificates.tube import Speeds
from sdpi_rl.theory.enclosures.functions import stack
from sdpi_rl.theory.enclosures.interpreter import Enclosure
from sdpi_rl.theory.enclosures.intervals import Interval, up
from sdpi_rl.theory.enclosures.monomials import monomials
from sdpi_rl.theory.enclosures.taylor import Taylor


def _near_faces(shape: Cuboid, before: np.ndarray, after: np.ndarray, noise: np.ndarray) -> Boxes:
    low, high = shape.swept(before, after)
    return low - noise[:, None, None], high + noise[:, None, None]


def _drift_error(equation: Equation, shape: Cuboid) -> np.ndarray:
    error = (0 * equation.N if equation.drift_error is None else equation.drift_error).cpu().numpy()
    return shape.support(-error, error)


def sampled_speeds(equation: Equation, random: np.random.Generator) -> Speeds:
    """Maxima over corners and random points near each face."""
    problem, N = equation.problem, equation.N

    @torch.no_grad()
    def extremes(times: tuple[float, float], x: np.ndarray) -> Boxes:
        """The extended drift's range over the controls. Where f is undefined, it may be anything within 2N."""
        states = equation.tensor(x.reshape(-1, problem.dim))
        low, high = drift_range(problem, equation.tensor(random.uniform(*times, len(states))), states)
        shift = (-2 * N - low).clamp(min=0) - (high - 2 * N).clamp(min=0)
        low, high = ((low + shift).nan_to_num(-torch.inf), (high + shift).nan_to_num(torch.inf))
        low, high = (scheme_drift(problem, states, end, N).cpu().view(x.shape) for end in (low, high))
        return low.numpy(), high.numpy()

    def face_by_face(
        shape: Cuboid, times: tuple[float, float], before: np.ndarray, after: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        low, high = (end[..., None, :] for end in _near_faces(shape, before, after, noise))
        corners = list(itertools.product((0.0, 1.0), repeat=problem.dim))
        shares = np.vstack([corners, random.random((2 if len(before[0]) > 4 else 24, problem.dim))])
        low, high = extremes(times, low + shares * (high - low))
        normals = shape.normals[:, None, None]
        return np.maximum(normals * low, normals * high).sum(-1).max((2, 3)) + _drift_error(equation, shape)

    def all_at_once(
        shape: Cuboid, times: tuple[float, float], before: np.ndarray, after: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """A corner of a box lies on d faces, so a few corners sample them all."""
        low, high = (end[:, None] for end in shape.bounding(np.maximum(before, after)))
        size = (max(24, min(192, 4096 // problem.dim)), problem.dim)
        on_high, on_face, outward = random.random(size) < 0.5, random.random(size) < 0.85, random.random(size) < 0.75
        on_high[:4], on_face[:4] = np.arange(problem.dim) % 2 * np.array([[0], [0], [1], [1]]) == [[0], [1]] * 2, True
        share = np.where(on_face, on_high, random.random(size))
        slowest, fastest = extremes(
            times, low + share * (high - low) + np.where(on_high == outward, 1, -1) * noise[:, None]
        )
        rising = np.where(on_face & on_high, fastest, -np.inf).max(1)
        return shape.support(np.where(on_face & ~on_high, slowest, np.inf).min(1), rising) + _drift_error(
            equation, shape
        )

    return face_by_face if problem.dim <= 2 else all_at_once


def enclosed_speeds(equation: Equation, drift: Enclosure) -> Speeds:
    """Upper bounds, from Taylor models of `drift` over boxes that cover each face."""
    problem, controls = equation.problem, equation.problem.controls.bounds
    basis = monomials(problem.dim, 2)
    # A box shape's faces are whole sides, and need more cuts than a polygon's short ones.
    cuts = {True: 2, False: 12}

    def speeds(
        shape: Cuboid, times: tuple[float, float], before: np.ndarray, after: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        low, high = (end[..., None, :] for end in _near_faces(shape, before, after, noise))
        count = cuts[len(before[0]) > 4]
        cells = np.array(list(itertools.product(range(count), repeat=problem.dim)))
        low, high = low + cells / count * (high - low), low + (cells + 1) / count * (high - low)
        normals = np.broadcast_to(shape.normals[:, None, None], low.shape).reshape(-1, problem.dim)
        sides = zip(low.reshape(normals.shape).T, high.reshape(normals.shape).T)
        x = stack([Taylor.spanning(basis, Interval.outward(*side), j) for j, side in enumerate(sides)])
        t = Taylor.spanning(basis, Interval.outward(*np.array(times)[:, None])).broadcast(x.shape[:1])
        u = Taylor.spanning(basis, Interval(controls.low.numpy(), controls.high.numpy()))
        outward = (drift(t, x, u.broadcast((len(normals), controls.dim))) * normals).sum(1).span.high
        return up(outward.reshape(*before.shape, -1).max(-1) + _drift_error(equation, shape))

    return speeds

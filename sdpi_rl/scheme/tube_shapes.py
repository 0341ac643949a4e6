"""Convex sets with fixed face normals n_j, given by their offsets: the points with n_j . x <= offsets[..., j]."""

from __future__ import annotations

import itertools

import numpy as np

Boxes = tuple[np.ndarray, np.ndarray]
"""Lower and upper corners, each (..., d)."""


class Cuboid:
    """Boxes. The faces are +e_i, then -e_i."""

    def __init__(self, dim: int) -> None:
        self.dim = dim

    @property
    def normals(self) -> np.ndarray:
        """(F, d)."""
        return np.vstack([np.eye(self.dim), -np.eye(self.dim)])

    def support(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The offsets (..., F) of the smallest such set around each box."""
        return np.concatenate([high, -low], axis=-1)

    def bounding(self, offsets: np.ndarray) -> Boxes:
        """A box around each set."""
        return -offsets[..., self.dim :], offsets[..., : self.dim]

    def tightened(self, offsets: np.ndarray) -> np.ndarray:
        """The same sets, with every face touching."""
        return offsets

    def swept(self, before: np.ndarray, after: np.ndarray) -> Boxes:
        """Boxes (..., F, pieces, d) around all that each face touches while the offsets move linearly."""
        low, high = (end[..., None, :] for end in self.bounding(np.maximum(before, after)))
        inner_low, inner_high = (end[..., None, :] for end in self.bounding(np.minimum(before, after)))
        normals = self.normals
        return np.where(normals > 0, inner_high, low)[..., None, :], np.where(normals < 0, inner_low, high)[
            ..., None, :
        ]

    def pulled(self, x: np.ndarray, offsets: np.ndarray, center: np.ndarray) -> np.ndarray:
        """Points (..., d) moved into their sets, all of which hold `center`."""
        return np.clip(x, *self.bounding(offsets))


class Polygon(Cuboid):
    """Polygons with evenly spread normals, in units of `scale` (2,). A box around a turning set grows too fast."""

    def __init__(self, scale: np.ndarray, faces: int = 32, pieces: int = 3) -> None:
        super().__init__(2)
        self.scale = scale
        self.faces = faces
        self.cuts = np.linspace(0, 1, pieces + 1)[:, None]
        angle = 2 * np.pi / faces
        units = np.stack([np.cos(angle * np.arange(faces)), np.sin(angle * np.arange(faces))], axis=1)
        self._normals = np.where(np.abs(units) < 1e-9, 0.0, units) / scale
        self._corners = np.linalg.inv(np.stack([self._normals, np.roll(self._normals, -1, axis=0)], axis=1))
        # A normal is a positive combination of any two on its sides that are less than half a turn apart.
        back, on = np.array([pair for pair in itertools.product(range(1, faces), repeat=2) if sum(pair) < faces / 2]).T
        self._sides = (np.arange(faces)[:, None] - back) % faces, (np.arange(faces)[:, None] + on) % faces
        self._shares = np.sin(angle * np.stack([on, back])) / np.sin(angle * (back + on))

    @property
    def normals(self) -> np.ndarray:
        return self._normals

    def support(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return high @ np.maximum(self._normals, 0).T + low @ np.minimum(self._normals, 0).T

    def bounding(self, offsets: np.ndarray) -> Boxes:
        axes = offsets[..., :: self.faces // 4]
        return -axes[..., 2:] * self.scale, axes[..., :2] * self.scale

    def tightened(self, offsets: np.ndarray) -> np.ndarray:
        implied = sum(share * offsets[..., side] for share, side in zip(self._shares, self._sides))
        return np.minimum(offsets, np.min(implied, axis=-1))

    def swept(self, before: np.ndarray, after: np.ndarray) -> Boxes:
        offsets = np.stack([before, after])
        ends = np.einsum("fij,...fj->...fi", self._corners, np.stack([offsets, np.roll(offsets, -1, axis=-1)], axis=-1))
        marks = self.cuts * ends[..., None, :] + (1 - self.cuts) * np.roll(ends, 1, axis=-2)[..., None, :]
        points = np.concatenate([marks[..., :-1, :], marks[..., 1:, :]])
        return points.min(0), points.max(0)

    def pulled(self, x: np.ndarray, offsets: np.ndarray, center: np.ndarray) -> np.ndarray:
        excess = ((x - center) @ self._normals.T / (offsets - self._normals @ center)).max(-1, keepdims=True)
        return center + (x - center) / np.maximum(excess, 1.0)

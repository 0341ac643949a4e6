"""Where a model had data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

_ANCHORS = 128  # they are saved with every agent
_SLACK = 0.2  # how far past the data's range still counts as seen, in half-widths
_EVERYWHERE = 1e100  # stands for infinity, which JSON lacks


def as_array(values: Any) -> np.ndarray:
    """Numbers from a tensor, an array or a list, as a float64 array."""
    return np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values, dtype=np.float64)


@dataclass(frozen=True)
class Coverage:
    """Where some points lie: within their range, and within `radius` of one of a few anchors among them.

    On a chain a point is the block of coordinates of one site, so that any length can be asked about.
    """

    centre: list[float]
    half_width: list[float]
    periods: list[float]  # 0 where the coordinate does not wrap
    anchors: list[list[float]]
    radius: float

    @classmethod
    def of(cls, points: np.ndarray, periods: list[float]) -> Coverage:
        """Cover `points` (n, len(periods)), taking as the next anchor the point furthest from the others."""
        low, high = points.min(0), points.max(0)
        frame = cls(((low + high) / 2).tolist(), np.maximum((high - low) / 2, 1e-12).tolist(), periods, [], 0)
        points = points[np.random.default_rng(0).permutation(len(points))[:4096]]
        anchors: list[list[float]] = []
        distance = np.full(len(points), np.inf)
        while len(anchors) < _ANCHORS and distance.max() > 0.1:
            anchors.append(points[distance.argmax()].tolist())
            distance = np.minimum(distance, frame._distance(points, anchors[-1]))
        return cls(frame.centre, frame.half_width, periods, anchors, float(distance.max()) + 2 * _SLACK)

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> Coverage:
        """The whole of a box, whose ends may be infinite."""
        bounded = np.isfinite(low) & np.isfinite(high)
        low, high = np.where(bounded, low, -_EVERYWHERE), np.where(bounded, high, _EVERYWHERE)
        centre = ((low + high) / 2).tolist()
        return cls(centre, np.maximum((high - low) / 2, 1e-12).tolist(), [0.0] * len(low), [centre], 1 + _SLACK)

    def _offset(self, points: np.ndarray, origin: list[float]) -> np.ndarray:
        return wrapped(points - origin, np.array(self.periods)) / self.half_width

    def _distance(self, points: np.ndarray, anchor: list[float]) -> np.ndarray:
        return np.sqrt(np.square(self._offset(points, anchor)).mean(1))

    def holds(self, points: np.ndarray) -> np.ndarray:
        """(n, width) -> (n,) booleans."""
        near = np.zeros(len(points), dtype=bool)
        for anchor in self.anchors:
            near[~near] = self._distance(points[~near], anchor) <= self.radius
        return near & (np.abs(self._offset(points, self.centre)) <= 1 + _SLACK).all(1)


def wrapped(difference: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Differences taken the short way round in the coordinates whose period is not 0."""
    if not periods.any():
        return difference
    return difference - periods * np.round(difference / np.where(periods > 0, periods, np.inf))

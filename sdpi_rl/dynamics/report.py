"""What is known about a learned model: its held-out errors, and where it had data."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from sdpi_rl.problem import Problem

_ANCHORS = 128  # they are saved with every agent
_SLACK = 0.2  # how far past the data's range still counts as seen, in half-widths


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


@dataclass(frozen=True)
class ModelReport:
    """The errors of a learned f on data kept out of its fit.

    They are maxima over samples, not bounds. They include the noise in the data, and say nothing of places
    with no data: `unseen_fraction` tells those.
    """

    componentwise_error: tuple[float, ...]
    """The largest held-out |error of f_i|, for each of the d coordinates."""
    euclidean_error: float
    """The largest held-out Euclidean norm of the error."""
    description: str
    """The model's equations or its shape, the models it was preferred to, and any data left out."""
    transitions: int
    held_out: int
    states_seen: Coverage
    controls_seen: Coverage
    faults: tuple[str, ...] = ()
    """Why no policy for this model can be trusted. An agent trained on it does not call itself converged."""
    cautions: tuple[str, ...] = ()
    """What `identify` warned of: dead time, a missing state, and what the data did not show."""

    def unseen_fraction(self, x: Any, u: Any) -> float:
        """The share of states x (..., d) and controls u (..., m) that lie where there were no data.

        On a chain it is the share of sites or of actuators, whichever is larger.
        """
        seen = []
        for coverage, values in ((self.states_seen, x), (self.controls_seen, u)):
            with np.errstate(invalid="ignore", over="ignore"):
                seen.append(coverage.holds(as_array(values).reshape(-1, len(coverage.centre))))
        if len(seen[0]) == len(seen[1]):
            seen = [seen[0] & seen[1]]
        return max((float(1 - part.mean()) for part in seen if len(part)), default=0.0)

    def to_record(self) -> dict[str, Any]:
        """The report as JSON data."""
        return asdict(self) | {"componentwise_error": list(self.componentwise_error)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> ModelReport:
        """The inverse of `to_record`."""
        parts: dict[str, Any] = {name: Coverage(**record[name]) for name in ("states_seen", "controls_seen")}
        parts["componentwise_error"] = tuple(map(float, record["componentwise_error"]))
        return cls(**record | parts | {name: tuple(record.get(name, ())) for name in ("faults", "cautions")})

    def __str__(self) -> str:
        return (
            f"{self.description}\nLargest error on {self.held_out:,} held-out transitions of "
            f"{self.transitions:,}: {max(self.componentwise_error):.3g} in one coordinate, "
            f"{self.euclidean_error:.3g} Euclidean."
        )


def report_of(problem: Problem) -> ModelReport | None:
    """The report on the problem's dynamics when they are a model from `identify`, else None."""
    report = getattr(problem.dynamics.function, "report", None)
    return report if isinstance(report, ModelReport) else None

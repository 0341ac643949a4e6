"""What is known about a learned model: its held-out errors, and where it had data."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from sdpi_rl.dynamics.calls import error_gains, ranges_seen, watch
from sdpi_rl.dynamics.coverage import Coverage, as_array
from sdpi_rl.problem import Box, Problem

_LISTS = ("faults", "cautions", "delays", "free_run_error", "mean_error")
_PROBES = 32  # points at which a problem's dynamics are watched: enough to enter each common branch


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
    """What `identify` warned of: a poor free run, dead time, a missing state, and what the data did not show."""
    delays: tuple[float, ...] = ()
    """The dead time of each control, then of each parameter, in the data's unit of time."""
    parameters_seen: Coverage | None = None
    free_run_error: tuple[float, ...] = ()
    """The root mean square error of each logged state in a free run, on held-out steps. Empty for values of dx/dt."""
    mean_error: tuple[float, ...] = ()
    """The same for predicting each state's mean: what a model has to beat."""

    def unseen_fraction(self, x: Any, u: Any, p: Any = None) -> float:
        """The share of states x (..., d), controls u (..., m) and parameters p (..., k) that lie away from the data.

        On a chain it is the share of sites or of actuators, whichever is larger.
        """
        seen = []
        for coverage, values in ((self.states_seen, x), (self.controls_seen, u), (self.parameters_seen, p)):
            if coverage is None or values is None:
                continue
            with np.errstate(invalid="ignore", over="ignore"):
                seen.append(coverage.holds(as_array(values).reshape(-1, len(coverage.centre))))
        if len({len(part) for part in seen}) == 1:
            seen = [np.all(seen, axis=0)]
        return max((float(1 - part.mean()) for part in seen if len(part)), default=0.0)

    def to_record(self) -> dict[str, Any]:
        """The report as JSON data."""
        return asdict(self) | {"componentwise_error": list(self.componentwise_error)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> ModelReport:
        """The inverse of `to_record`."""
        parts: dict[str, Any] = {
            name: Coverage(**each) for name, each in record.items() if name.endswith("_seen") and each
        }
        parts["componentwise_error"] = tuple(map(float, record["componentwise_error"]))
        parts |= {name: tuple(record.get(name, ())) for name in _LISTS}
        return cls(**record | parts)

    def __str__(self) -> str:
        return (
            f"{self.description}\nLargest error on {self.held_out:,} held-out transitions of "
            f"{self.transitions:,}: {max(self.componentwise_error):.3g} in one coordinate, "
            f"{self.euclidean_error:.3g} Euclidean."
        )


def _spread_out(problem: Problem) -> Box:
    """The domain, with some width in every coordinate, since it may be a single point."""
    domain = problem.domain
    margin = torch.where(domain.half_width > 0, 0.0, 1e-3 * (1 + domain.center.abs()))
    return problem.confine(domain.low - margin, domain.high + margin)


@torch.no_grad()
def report_of(problem: Problem) -> ModelReport | None:
    """The report on the models from `identify` that the problem's dynamics are or call, else None.

    It is in the problem's own coordinates: each model's errors are carried through the function around it.
    """
    if isinstance(report := getattr(problem.dynamics.function, "report", None), ModelReport):
        return report
    point = problem.probe(_PROBES, _spread_out(problem), torch.Generator().manual_seed(0))
    if not (calls := watch(problem.dynamics, point)[1]):
        return None
    gains = [error_gains(problem.dynamics, point, calls, k) for k in range(len(calls))]
    componentwise = np.sum([each for each, _ in gains], axis=0)
    reports = list({id(call.report): call.report for call in calls}.values())
    lists: dict[str, Any] = {name: sum((getattr(each, name) for each in reports), ()) for name in _LISTS}
    return ModelReport(
        tuple(componentwise.tolist()),
        min(sum(norm for _, norm in gains), float(np.linalg.norm(componentwise))),
        "\n".join(each.description for each in reports),
        sum(each.transitions for each in reports),
        sum(each.held_out for each in reports),
        ranges_seen(as_array(point[1]), calls),
        ranges_seen(as_array(point[2]), calls),
        **lists,
    )

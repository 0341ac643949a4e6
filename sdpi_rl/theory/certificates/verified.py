"""The certificate's tubes and suprema, proved."""

from __future__ import annotations

import dataclasses
import itertools
import time

import numpy as np

from sdpi_rl.problem import Finite, Problem
from sdpi_rl.scheme.tube import Tube, grow_tube
from sdpi_rl.scheme.tube_training import ladder
from sdpi_rl.theory.certificates.candidate import Candidate
from sdpi_rl.theory.certificates.residuals import Residuals
from sdpi_rl.theory.certificates.sampled import sample_suprema
from sdpi_rl.theory.certificates.search import maximise
from sdpi_rl.theory.certificates.speeds import enclosed_speeds
from sdpi_rl.theory.certificates.suprema import Suprema, edge_payoffs
from sdpi_rl.theory.enclosures.intervals import Interval

_MOST_STATES, _MOST_CONTROLS, _MOST_POINTS = 2, 3, 16  # beyond these, branch and bound takes hours
_RANGE_CUTS = 6  # along each axis. The ranges count only by the chance of leaving a tube, so they may be rough


def require_verifiable(problem: Problem) -> None:
    """Refuse a problem too large for branch and bound."""
    controls = problem.controls
    limits = [("states", problem.dim, _MOST_STATES)]
    limits.append(
        ("Finite controls", len(controls.points), _MOST_POINTS)
        if isinstance(controls, Finite)
        else ("controls", controls.dim, _MOST_CONTROLS)
    )
    for name, count, most in limits:
        if count > most:
            raise ValueError(
                f"verify=True serves up to {most} {name}, and this problem has {count}. "
                "Leave verify out for a sampled grade."
            )


def _ranges(residuals: Residuals, low: np.ndarray, high: np.ndarray) -> list[Interval]:
    """g, L and W over the whole horizon and each of the boxes (K, d), from a few cells each."""
    horizon, cuts = residuals.equation.problem.horizon, _RANGE_CUTS
    edges = np.linspace(np.insert(low, 0, 0.0, axis=1), np.insert(high, 0, horizon, axis=1), cuts + 1, axis=1)
    places, axes = np.array(list(itertools.product(range(cuts), repeat=edges.shape[2]))), range(edges.shape[2])
    spans = residuals.ranges(*(edges[:, places + end, axes].reshape(-1, len(axes)) for end in (0, 1)))
    return [Interval(span.low.reshape(len(low), -1).min(1), span.high.reshape(len(low), -1).max(1)) for span in spans]


@np.errstate(all="ignore")
def prove_suprema(candidate: Candidate, random: np.random.Generator, deadline: float) -> tuple[Tube, Suprema, bool]:
    """The tubes, the suprema on them, and whether the search ended before the `deadline`.

    The model term and the minimiser's gap stay sampled. Otherwise samples only tell the search when to stop.
    """
    equation, problem = candidate.equation, candidate.equation.problem
    require_verifiable(problem)
    residuals = Residuals(candidate)

    def share(part: float) -> float:
        return time.monotonic() + part * (deadline - time.monotonic())

    _ranges(residuals, problem.domain.low.numpy()[None], problem.domain.high.numpy()[None])  # refuse early what must be
    speeds = enclosed_speeds(equation, residuals.drift)
    tube = grow_tube(equation, *ladder(problem.dim), speeds, True, share(0.6), candidate.drift_error)
    seen = sample_suprema(candidate, tube, random, share(0.1))
    step = 2 * equation.h.cpu().numpy()
    terminal, running, value = _ranges(residuals, tube.boxes[0] - step, tube.boxes[1] + step)

    payoffs = edge_payoffs(terminal, running, value, problem.horizon)
    negligible = 1e-6 * np.nan_to_num(seen.value.magnitude[0], posinf=0.0) + 1e-12
    rough = negligible + 0.01 * np.nan_to_num(tube.expectation(seen.residual, 0), posinf=0.0)
    last = dataclasses.replace(tube, taus=np.array([0.0, 1.0]), offsets=tube.offsets[:, :1])
    initial = maximise(residuals.initial, last, seen.initial[:, None], payoffs, rough, share(0.2))
    found = maximise(residuals.bellman, tube, seen.residual, payoffs, negligible / problem.horizon, deadline)
    # The residual is proved as a whole. Samples only say how much of it to book to the untrained part.
    trained = np.fmin(found.suprema, np.maximum(found.suprema - (seen.residual - seen.trained_residual), 0.0))
    proved = Suprema(found.suprema, trained, seen.model, seen.gap, initial.suprema[:, 0], value, running, terminal)
    return tube, proved, found.finished and initial.finished

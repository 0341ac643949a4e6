"""The certificate's tubes and suprema, proved. The residual is one part, or on a chain a sum of small parts."""

from __future__ import annotations

import dataclasses
import itertools
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdpi_rl.scheme.tube import Tube, grow_tube
from sdpi_rl.scheme.tube_training import ENVELOPE_TAIL, ladder
from sdpi_rl.theory.certificates import chains
from sdpi_rl.theory.certificates.candidate import Candidate
from sdpi_rl.theory.certificates.envelope import tubes_within_envelope
from sdpi_rl.theory.certificates.records import Records
from sdpi_rl.theory.certificates.residuals import MOST_STATES, Residuals, require_verifiable
from sdpi_rl.theory.certificates.sampled import sample_suprema
from sdpi_rl.theory.certificates.search import maximise
from sdpi_rl.theory.certificates.speeds import enclosed_speeds
from sdpi_rl.theory.certificates.suprema import Suprema, edge_payoffs
from sdpi_rl.theory.enclosures.intervals import Interval

Part = Residuals | chains.Window

_RANGE_CUTS = 6  # along each axis. The ranges count only by the chance of leaving a tube, so they may be rough
_NEGLIGIBLE, _LEAST_SLACK = 1e-6, 1e-12  # of W's spread, and for a W with none: no search goes on to gain less
_CHAIN_SLACK = 0.1  # of what control saves. A window has four variables, so each halving of this is dear
_INITIAL_SLACKS = 0.1, 0.01  # of the slack and of the sampled residual term. A network's initial term is all slack
_TUBE_TIME, _ENVELOPE_TIME, _SAMPLE_TIME, _INITIAL_TIME = 0.6, 0.3, 0.1, 0.2  # the most of the time left for each


@dataclass(frozen=True)
class Proof:
    """Tubes and suprema for a drift that is the user's own on a tube left with probability `envelope_tail`."""

    tube: Tube
    suprema: Suprema
    envelope_tail: float
    finished: bool


def _ranges(part: Part, tube: Tube, step: float) -> np.ndarray:
    """(3, 2, K): the ends of g, L and W over the whole horizon, within `step` of the box around each tube."""
    low, high = (
        np.insert(end + sign * step, 0, tau, axis=1) for end, sign, tau in zip(tube.boxes, (-1, 1), tube.taus[[0, -1]])
    )
    edges = np.linspace(low, high, _RANGE_CUTS + 1, axis=1)
    axes = range(low.shape[1])
    places = np.array(list(itertools.product(range(_RANGE_CUTS), repeat=len(axes))))
    spans = part.ranges(*(edges[:, places + end, axes].reshape(-1, len(axes)) for end in (0, 1)))
    return np.array([[span.low.reshape(len(low), -1).min(1), span.high.reshape(len(low), -1).max(1)] for span in spans])


def _share(part: float, deadline: float) -> float:
    """The deadline for a step that may take this part of the time left."""
    return time.monotonic() + part * (deadline - time.monotonic())


def _search(
    parts: Sequence[Part], tube: Tube, seen: Suprema, payoffs: np.ndarray, slack: float, deadline: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The parts' summed suprema of the initial mismatch (K,) and the residual (K, S), and whether there was time.

    The rare parts come first. They get less of the `slack` and of the time in all, and more for each site.
    """
    shares = np.sqrt([part.count for part in parts])
    total = sum(part.count for part in parts)
    at_end = dataclasses.replace(tube, taus=np.array([0.0, 1.0]), offsets=tube.offsets[:, :1])
    rough = _INITIAL_SLACKS[0] * slack + _INITIAL_SLACKS[1] * np.nan_to_num(
        tube.expectation(seen.residual, 0), posinf=0.0
    )
    known = float(total == 1)  # samples of the whole say nothing about a part
    initial = np.zeros(len(tube.tails))
    residual = np.zeros_like(seen.residual)
    finished = True
    for k in range(len(parts)):
        part = parts[k]
        turn = shares[k] / shares[k:].sum()
        edge = payoffs / total
        own = shares[k] / shares.sum() / part.count
        soon = _share(turn * _INITIAL_TIME, deadline)
        first = maximise(part.initial, at_end, known * seen.initial[:, None], edge, own * rough, soon, part.block)
        rate = own * slack / tube.taus[-1]
        later = _share(turn, deadline)
        found = maximise(part.bellman, tube, known * seen.residual, edge, rate, later, part.block)
        initial = initial + part.count * first.suprema[:, 0]
        residual = residual + part.count * found.suprema
        finished = finished and first.finished and found.finished
    return initial, residual, finished


@np.errstate(all="ignore")
def prove(candidate: Candidate, saving: float, random: np.random.Generator, deadline: float) -> Proof | None:
    """None when |f| <= 2N cannot be shown on the tubes.

    The model term and the minimiser's gap stay sampled. Otherwise samples only tell the search when to stop.
    """
    equation = dataclasses.replace(candidate.equation, extends=False)
    problem = candidate.equation.problem
    if candidate.is_table:
        raise ValueError("verify=True cannot enclose the value function of a grid. Leave it out for a sampled grade.")
    is_chain = problem.structure is not None and problem.dim > MOST_STATES
    if is_chain:
        chains.require_verifiable(candidate)
    else:
        require_verifiable(problem)
    records = Records(candidate)
    windows = chains.windows(candidate, records) if is_chain else []
    parts: Sequence[Part] = windows or [Residuals(candidate, records)]

    speeds = chains.speeds(windows) if is_chain else enclosed_speeds(records.drift, problem.controls.bounds)
    tails, slabs = chains.LADDER if is_chain else ladder(problem.dim)
    tube = grow_tube(equation, tails, slabs, speeds, True, _share(_TUBE_TIME, deadline), candidate.drift_error)
    local = chains.narrowed(tube) if is_chain else tube
    records.require_faithful(tube)
    ends = np.sum([part.count * _ranges(part, local, 2 * float(equation.h.max())) for part in parts], axis=0)
    soon = _share(_ENVELOPE_TIME, deadline)
    kept = min(tubes_within_envelope(part.dynamics, part.N, part.controls, local, soon) for part in parts)
    if not kept or tube.tails[kept - 1] > ENVELOPE_TAIL:
        return None

    soon = _share(_SAMPLE_TIME, deadline)
    seen = sample_suprema(dataclasses.replace(candidate, equation=equation), tube, random, soon)
    terminal, running, value = (Interval(*pair) for pair in ends)
    slack = _NEGLIGIBLE * np.nan_to_num(seen.value.high[0] - seen.value.low[0], posinf=0.0) + _LEAST_SLACK
    if is_chain:
        slack += _CHAIN_SLACK * min(saving, seen.cost_range(problem.horizon))
        chains.balance(windows, local)
    payoffs = edge_payoffs(terminal, running, value, problem.horizon)
    initial, residual, finished = _search(parts, local, seen, payoffs, slack, deadline)
    # The residual is proved as a whole. Samples only say how much of it to book to the untrained part.
    trained = np.fmin(residual, np.maximum(residual - (seen.residual - seen.trained_residual), 0.0))
    clipped = np.zeros_like(residual)
    proved = Suprema(residual, trained, clipped, seen.model, seen.gap, initial, value, running, terminal)
    return Proof(tube, proved, float(tube.tails[kept - 1]), finished)

"""A chain's residual, split into one window for each kind of site."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from sdpi_rl.graphs.graph import TraceError
from sdpi_rl.problem import Box
from sdpi_rl.scheme.tube import Speeds, Tube
from sdpi_rl.scheme.tube_shapes import Cuboid
from sdpi_rl.scheme.tube_training import ENVELOPE_TAIL
from sdpi_rl.theory.certificates.candidate import Candidate
from sdpi_rl.theory.certificates.chains.models import Shared
from sdpi_rl.theory.certificates.chains.terms import NOWHERE, WIDEST, NotLocal, Place, Sum, Terms
from sdpi_rl.theory.certificates.chains.window import Placed, Site, Window
from sdpi_rl.theory.certificates.records import Records
from sdpi_rl.theory.certificates.speeds import enclosed_speeds
from sdpi_rl.theory.enclosures.functions import stack
from sdpi_rl.theory.enclosures.interpreter import Enclosure
from sdpi_rl.theory.enclosures.taylor import Taylor

LADDER = (0.03, 1e-3, ENVELOPE_TAIL), 8
"""The tails of a chain's tubes, and its number of slabs."""
_MOST_KINDS = 16  # of site. Identical sites give one for the bulk and a few for each end


def _refusal(reason: str) -> ValueError:
    return ValueError(f"verify=True cannot serve this chain: {reason}. Leave verify out for a sampled grade.")


def require_verifiable(candidate: Candidate) -> None:
    """Refuse a chain that is not laid out as the proof assumes. Nothing is taken on trust from its declaration.

    The proof assumes, and this checks, that:
    - state i and control i belong to site i, and no coordinate wraps;
    - the controls form a box, so that the minimum over them splits by site. Their limits may differ;
    - all sites have one tube: the same domain, state limits, h, N and model error.

    `windows` checks the rest on the recorded operations: what each term reads, and which sites compute the same.
    """
    equation = candidate.equation
    problem = candidate.equation.problem
    assert problem.structure is not None
    if (width := problem.structure.states_per_site) > 1:
        raise _refusal(f"it has {width} states on each site, and the most is one")
    if problem.controls.dim != problem.dim:
        raise _refusal("it needs one control on every site")
    if problem.periodic:
        raise _refusal("its coordinates are periodic")
    if not isinstance(problem.controls, Box):
        raise _refusal("its controls are not a Box")
    by_site = [("h", equation.h), ("N", equation.N), ("their learned model's error", candidate.drift_error)]
    for name, box in (("their domain", problem.domain), ("their state limits", problem.state_limits)):
        if box is not None:
            by_site += [(name, box.low), (name, box.high)]
    for name, values in by_site:
        if values is not None and (values != values[0]).any():
            raise _refusal(f"its sites differ in {name}")


def _read(terms: Terms, record: Enclosure, takes: str) -> list[Sum]:
    try:
        return terms.read(record.program, takes)
    except NotLocal as error:
        raise _refusal(f"{record.name} {error}") from None
    except TraceError as error:
        raise _refusal(f"there is no enclosure for {error}, which {record.name} uses") from None


def _around(terms: Terms, name: str, value: Sum, site: int) -> Placed:
    """The terms of `value`, by their offsets from the site whose window must hold them."""
    placed = []
    for place, number in value.items():
        offset = terms.offset(place.first, site) if place.span else 0
        if not -1 <= offset <= 2 - place.span or (place.control >= 0 and offset + place.control):
            raise _refusal(f"{name} at site {site} reads more than its own control and its nearest neighbours")
        placed.append((number, offset, place.span))
    return tuple(sorted(placed))


def _by_owner(terms: Terms, name: str, value: Sum) -> list[Placed]:
    """Every term given to one site: that of its control, or else its middle one. Terms of time alone are left out."""
    owned: list[Sum] = [{} for _ in range(terms.sites)]
    for place, number in value.items():
        if place.span:
            middle = place.control if place.control >= 0 else (place.span - 1) // 2
            owned[(place.first + middle) % terms.sites][place] = number
    return [_around(terms, name, part, site) for site, part in enumerate(owned)]


def windows(candidate: Candidate, records: Records) -> list[Window]:
    """A window for each kind of site, the rarest first. Their residuals, times their counts, sum to the chain's."""
    problem = candidate.equation.problem
    assert problem.structure is not None
    terms = Terms(problem.dim, problem.structure.closed)
    closed = problem.structure.closed
    dynamics, drift = (_read(terms, record, "txu") for record in (records.dynamics, records.drift))
    totals = {"running_cost": "txu", "terminal_cost": "x", "value": "tx"}
    sums = {name: _read(terms, getattr(records, name), takes)[0] for name, takes in totals.items()}
    if any(place.span == WIDEST for place in sums["value"]):
        raise _refusal("the value function joins sites that are not neighbours")
    running, terminal, value = (_by_owner(terms, name, total) for name, total in sums.items())
    limits = list(zip(problem.controls.bounds.low.tolist(), problem.controls.bounds.high.tolist()))
    kinds: dict[Site, list[int]] = {}
    for site in range(problem.dim):
        kind = Site(
            _around(terms, "dynamics", dynamics[site], site),
            _around(terms, "dynamics", drift[site], site),
            running[site],
            terminal[site],
            value[site],
            sums["value"].get(Place((site - 1) % problem.dim, 2)),
            (closed or site > 0, closed or site < problem.dim - 1),
            limits[site],
        )
        kinds.setdefault(kind, []).append(site)
    if len(kinds) > _MOST_KINDS:
        raise _refusal(f"its sites compute {len(kinds)} different things, and the most is {_MOST_KINDS}")
    shared = Shared(candidate, terms.formulas, {name: total.get(NOWHERE) for name, total in sums.items()})
    return sorted((Window(shared, *item) for item in kinds.items()), key=lambda window: window.count)


def _of_window(offsets: np.ndarray) -> np.ndarray:
    """The faces (..., 2d) of boxes that are alike at every site, for three sites."""
    return offsets[..., [0, -1]].repeat(WIDEST, axis=-1)


def narrowed(tube: Tube) -> Tube:
    """What any window sees of the chain's tubes."""
    return dataclasses.replace(tube, shape=Cuboid(WIDEST), offsets=_of_window(tube.offsets))


def speeds(windows: Sequence[Window]) -> Speeds:
    """Every site's faces move at the speed of the fastest kind, so the tubes stay alike at every site."""

    def middle(window: Window, t: Taylor, x: Taylor, u: Taylor) -> Taylor:
        return stack([window.sum(window.site.drift, t, x, u)] * WIDEST)

    distinct = {(window.site.drift, window.site.control_limits): window for window in windows}.values()
    kinds = [enclosed_speeds(functools.partial(middle, window), window.controls) for window in distinct]

    def fastest(
        shape: Cuboid, times: tuple[float, float], before: np.ndarray, after: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        widest = noise.max(1, keepdims=True).repeat(WIDEST, axis=1)
        found = np.max(
            [kind(Cuboid(WIDEST), times, _of_window(before), _of_window(after), widest) for kind in kinds], 0
        )
        return found[:, [1, WIDEST + 1]].repeat(shape.dim, axis=1)

    return fastest

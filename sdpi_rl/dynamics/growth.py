"""Search beyond a library's tiers, among the neighbours of the terms that matter most."""

from __future__ import annotations

import itertools

import numpy as np

from sdpi_rl.dynamics.library import Library
from sdpi_rl.dynamics.noise import Weighting
from sdpi_rl.dynamics.samples import Samples
from sdpi_rl.dynamics.selection import searches
from sdpi_rl.dynamics.terms import Term, Terms

_ROUNDS = 5  # each can add one factor to a term
_SCREENED_VALUES = 3_000_000  # neighbours times samples
_SHORTLIST = 120  # neighbours that get the exact, and dearer, look


def grow(
    library: Library,
    samples: Samples,
    weighting: Weighting,
    target: np.ndarray,
    chosen: list[Term],
    prices: dict[Term, float],
    most: int,
) -> list[Term]:
    """Better terms than `chosen` for the weighted `target` (n,). A term with no price costs more than any with one."""
    dearest = max(prices.values()) + 3
    for _ in range(_ROUNDS if chosen else 0):
        basis, triangle = np.linalg.qr(weighting(samples.mean_of(Terms(chosen))).T)
        inverse = np.linalg.pinv(triangle / np.linalg.norm(triangle, axis=0))
        importance = np.square(inverse @ (target @ basis)) / np.square(inverse).sum(1)
        around = (term for k in np.argsort(-importance) for term in library.neighbours(chosen[k]))
        near = list(dict.fromkeys(itertools.islice(around, max(200, _SCREENED_VALUES // len(target)))))
        # A rough look, at the middle of each step only, is enough to draw up a shortlist.
        rough = weighting(Terms(near)(samples.middle).numpy())
        lengths = np.square(rough).sum(1)
        fresh = np.maximum(lengths - np.square(rough @ basis).sum(1), 1e-8 * lengths + 1e-300)
        gains = np.square(rough @ (target - basis @ (target @ basis))) / fresh
        terms = list(dict.fromkeys([*chosen, *(near[k] for k in np.argsort(-gains)[:_SHORTLIST])]))
        costs = np.array([prices.get(term, dearest + len(term)) for term in terms])
        search = next(searches(weighting(samples.mean_of(Terms(terms))), target[None], costs, most))
        before = list(range(len(chosen)))
        after = min((search.improved(start, len(terms)) for start in (before, [])), key=search.score)
        if not after or search.score(after) > search.score(before) - 1:
            break
        chosen = [terms[k] for k in after]
        if search.is_exact(after):
            break
    return chosen

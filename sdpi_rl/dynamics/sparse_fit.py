"""Fit a sparse sum of library terms."""

from __future__ import annotations

import numpy as np

from sdpi_rl.dynamics.growth import grow
from sdpi_rl.dynamics.library import Form, Library
from sdpi_rl.dynamics.samples import Regressor, Samples, Source
from sdpi_rl.dynamics.selection import prices_of, searches, through_tiers
from sdpi_rl.dynamics.terms import SparseSum, Term, Terms

_MOST_TERMS = 30  # for each output, unless a linear model alone has more
_SELECTION_VALUES = 6_000_000  # samples times candidate terms
_FIT_VALUES = 20_000_000  # samples times chosen terms


def _solve(samples: Samples, chosen: list[list[Term]], guide: Regressor | None) -> SparseSum:
    """Least squares for each output on its own terms, weighted for the noise that `guide` leaves."""
    terms = sorted({term for own in chosen for term in own} or {()}, key=lambda term: (len(term), term))
    columns = samples.mean_of(Terms(terms))
    coefficients = np.zeros((len(chosen), len(terms)))
    place = {term: k for k, term in enumerate(terms)}
    for outputs, weighting in samples.weightings(guide):
        whitened = weighting(columns)
        lengths = np.maximum(np.linalg.norm(whitened, axis=1), 1e-150)
        for output, target in zip(outputs, weighting(samples.targets[outputs])):
            own = [place[term] for term in chosen[output]]
            solution = np.linalg.lstsq(whitened[own].T / lengths[own], target, rcond=1e-10)[0]
            coefficients[output, own] = solution / lengths[own]
    return SparseSum(terms, coefficients)


def _chosen(model: SparseSum) -> list[list[Term]]:
    return [[term for term, c in zip(model.terms, row) if c] for row in model.coefficients.tolist()]


def refit(source: Source, model: SparseSum, passes: int = 1) -> SparseSum:
    """The same terms with new coefficients. Each pass places the middles of the steps better."""
    chosen = _chosen(model)
    source = source.limited(_FIT_VALUES // max(20, len(model.terms)) // (1 + 9 * bool(source.layout.structure)))
    for _ in range(passes):
        model = _solve(source.samples(model), chosen, model)
    return model


def fit_sparse(source: Source, form: Form, guide: Regressor | None = None) -> SparseSum:
    """Choose terms and coefficients. `guide` is an earlier model, from which to start.

    The noise and the middles of the steps depend on the model, so the choice is repeated.
    """
    library = Library(source.layout.variables, source.limited(20_000).samples(None).middle.numpy(), form)
    listed = {term for tier in library.tiers for term in tier}
    previous = None
    part = source.limited(min(40_000, max(4_000, _SELECTION_VALUES // len(listed))))
    most = max(_MOST_TERMS, len(library.tiers[0]) + 10)
    for _ in range(4 if guide is None else 2):
        samples = part.samples(guide)
        earlier = _chosen(guide) if isinstance(guide, SparseSum) else [[] for _ in samples.targets]
        unlisted = sorted({term for own in earlier for term in own if library.allows(term)} - listed)
        terms = [term for tier in [*library.tiers, unlisted] for term in tier]
        sizes = [len(tier) for tier in [*library.tiers, unlisted] if tier]
        place = {t: k for k, t in enumerate(terms)}
        prices = prices_of(sizes, len(samples.dt))
        columns = samples.mean_of(Terms(terms))
        price = {term: prices[place[term]] for term in listed}
        chosen: list[list[Term]] = [[] for _ in earlier]
        for outputs, weighting in samples.weightings(guide):
            targets = weighting(samples.targets[outputs])
            for output, target, search in zip(outputs, targets, searches(weighting(columns), targets, prices, most)):
                found = through_tiers(search, sizes, [place[term] for term in earlier[output] if term in place])
                chosen[output] = [terms[k] for k in found]
                if guide is not None and not search.is_exact(found):
                    chosen[output] = grow(library, samples, weighting, target, chosen[output], price, most)
        guide = model = refit(part, _solve(samples, chosen, guide), passes=2 * (source.data.rates is None))
        if _chosen(model) == previous:
            break
        previous = _chosen(model)
    return model

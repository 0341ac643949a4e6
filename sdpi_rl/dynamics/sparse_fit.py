"""Fit a sparse sum of library terms."""

from __future__ import annotations

import numpy as np

from sdpi_rl.dynamics.library import Form, SparseSum, Term, Terms, tiers
from sdpi_rl.dynamics.samples import Regressor, Samples, Source
from sdpi_rl.dynamics.selection import select_terms

_SELECTION_VALUES = 6_000_000  # samples times candidate terms
_FIT_VALUES = 20_000_000  # samples times chosen terms


def _solve(samples: Samples, chosen: list[list[Term]], guide: Regressor | None) -> SparseSum:
    """Least squares for each output on its own terms, weighted for the noise that `guide` leaves."""
    terms = sorted({term for own in chosen for term in own} or {()}, key=lambda term: (len(term), term))
    columns, coefficients = samples.mean_of(Terms(terms)), np.zeros((len(chosen), len(terms)))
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

    The library, the noise and the middles of the steps all depend on the model, so the choice is repeated.
    """
    z, previous = source.limited(20_000).samples(None).middle.numpy(), None
    for _ in range(4 if guide is None else 2):
        libraries = tiers(source.layout.variables, z, form, guide.terms if isinstance(guide, SparseSum) else [])
        terms = [term for library in libraries for term in library]
        part = source.limited(min(40_000, max(4_000, _SELECTION_VALUES // len(terms))))
        samples = part.samples(guide)
        columns, chosen = samples.mean_of(Terms(terms)), [list[Term]() for _ in samples.targets]
        sizes, place = [len(library) for library in libraries], {term: k for k, term in enumerate(terms)}
        earlier = _chosen(guide) if isinstance(guide, SparseSum) else [[] for _ in chosen]
        for outputs, weighting in samples.weightings(guide):
            starts = [[place[term] for term in earlier[output] if term in place] for output in outputs]
            choices = select_terms(weighting(columns), weighting(samples.targets[outputs]), sizes, starts)
            for output, choice in zip(outputs, choices):
                chosen[output] = [terms[k] for k in choice]
        guide = model = refit(part, _solve(samples, chosen, guide), passes=2 * (source.data.rates is None))
        if chosen == previous:
            break
        previous = chosen
    return model

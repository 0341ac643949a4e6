"""The monomials of a Taylor model, and the tables that multiply, bound and shift polynomials in them."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np


class Monomials:
    """All monomials in `variables` unknowns up to degree `order`, listed by degree.

    With `slopes`, models on these monomials bound their remainder's partial derivatives. Without, those slots only say
    which variable is to blame for the remainder.
    """

    def __init__(self, variables: int, order: int, slopes: bool) -> None:
        self.variables = variables
        self.order = order
        self.slopes = slopes
        listed = [
            tuple(chosen.count(j) for j in range(variables))
            for degree in range(order + 1)
            for chosen in itertools.combinations_with_replacement(range(variables), degree)
        ]
        self.index = {powers: i for i, powers in enumerate(listed)}
        self.powers = np.array(listed, dtype=np.int64).reshape(len(listed), variables)
        self.degree = self.powers.sum(1)
        self.up_to = [int((self.degree <= degree).sum()) for degree in range(order + 1)]
        self.is_square = (self.powers % 2 == 0).all(1) & (self.degree > 0)
        self.products = [
            np.array([self.index[tuple(own + other)] for other in self.powers[: self.up_to[order - degree]]])
            for own, degree in zip(self.powers, self.degree)
        ]
        """products[i][j] is the position of monomial i times monomial j, for those within the order."""
        weights = np.vstack([np.ones(len(listed)), self.powers.T])
        self.grading = (self.degree == np.arange(order + 1)[:, None])[:, None] * weights
        """(degree, 1 + variables, monomial): times |coefficients|, it bounds each degree's value and derivatives."""

    def __len__(self) -> int:
        return len(self.powers)

    @functools.lru_cache(maxsize=256)  # noqa: B019 (there are few instances, and all are kept)
    def taylor_term(self, variable: int, k: int) -> np.ndarray:
        """The matrix that takes coefficients to those of the k-th derivative in `variable`, over k!."""
        matrix = np.zeros((len(self), len(self)))
        for i, powers in enumerate(self.powers):
            if powers[variable] >= k:
                lowered = powers - k * (np.arange(self.variables) == variable)
                matrix[self.index[tuple(lowered)], i] = math.comb(powers[variable], k)
        return matrix

    def position(self, variable: int, power: int = 1) -> int:
        """Where a power of one variable stands."""
        return self.index[tuple(power * (j == variable) for j in range(self.variables))]


@functools.cache
def monomials(variables: int, order: int, slopes: bool = False) -> Monomials:
    """The one shared `Monomials` of this size."""
    return Monomials(variables, order, slopes)

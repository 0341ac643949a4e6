"""Enclosures of a candidate's time derivative and shifted differences over cells of (tau, x)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdpi_rl.theory.enclosures.functions import stack
from sdpi_rl.theory.enclosures.intervals import ROUNDING, UNDERFLOW, Interval, down, up
from sdpi_rl.theory.enclosures.monomials import Monomials, monomials
from sdpi_rl.theory.enclosures.taylor import Taylor

ORDER = 6
"""High, because each layer of a network multiplies the remainder, and the polynomial loses nothing."""


@dataclass(frozen=True)
class Quotient:
    """A polynomial on each cell's cube, how far a quantity is from it on the cell, and which variables are to blame."""

    basis: Monomials
    coefficients: np.ndarray  # (C, B)
    error: np.ndarray  # (B,)
    blame: np.ndarray  # (1 + d, B), in any units

    def on(self, basis: Monomials, places: Sequence[int] | None = None) -> Taylor:
        """The quantity as a model on a basis of no higher order, in its variables `places`: by default the first."""
        own = self.basis
        places = list(places or range(self.basis.variables))
        kept = own.up_to[basis.order]
        rows = [0, *(1 + place for place in places)]
        powers = np.zeros((kept, basis.variables), dtype=int)
        powers[:, places] = own.powers[:kept]
        coefficients = np.zeros((len(basis), len(self.error)))
        error = np.zeros((1 + basis.variables, len(self.error)))
        coefficients[[basis.index[tuple(row)] for row in powers.tolist()]] = self.coefficients[:kept]
        blame = np.nan_to_num(self.blame, nan=1e100, posinf=1e100) + UNDERFLOW
        error[rows] = np.vstack([self.error, self.error * blame / blame.sum(0)])
        error[rows] += own.grading.sum(0)[:, kept:] @ np.abs(self.coefficients[kept:])
        size = up(np.abs(self.coefficients).sum(0) * (1 + ROUNDING) + self.error)
        return Taylor(basis, coefficients, up(error), Interval(-size, size), sum(1 << place for place in places))


def widened(low: np.ndarray, high: np.ndarray, h: np.ndarray) -> Interval:
    """Cells (B, 1 + d), with room for the shifts h (d,) wherever they are wider than the stencil."""
    h = np.insert(h, 0, 0.0)
    room = h * (high - low >= 2 * h)
    return Interval.outward(low - room, high + room)


def cube(basis: Monomials, low: np.ndarray, high: np.ndarray) -> Taylor:
    """The coordinates (B, n) that sweep boxes (B, n) as the basis's first n variables run over the cube."""
    return stack([Taylor.spanning(basis, Interval(low[:, j], high[:, j]), j) for j in range(low.shape[1])])


def _quotient(model: Taylor, variable: int, weights: list[np.ndarray], remainder: np.ndarray) -> Quotient:
    """sum_k weights[k - 1] P^(k) / k! along one variable, give or take `remainder`."""
    coefficients = model.padded(len(model.basis))
    terms = [(model.basis.taylor_term(variable, k), weight) for k, weight in enumerate(weights, 1)]
    size = sum((matrix.sum(0) @ np.abs(coefficients)) * np.abs(weight) for matrix, weight in terms)
    error = up(remainder + ROUNDING * size) + 0 * model.span.magnitude
    return Quotient(
        model.basis,
        np.sum([matrix @ coefficients * weight for matrix, weight in terms], axis=0),
        error,
        model.error[1:],
    )


def enclose_stencil(
    value: Callable[[Taylor, Taylor], Taylor],
    h: np.ndarray,
    seams: dict[int, tuple[float, float]],
    low: np.ndarray,
    high: np.ndarray,
) -> tuple[Interval, Quotient, list[tuple[Quotient, Quotient]]]:
    """For cells (B, 1 + d): their cubes, dW/dtau, and each coordinate's forward and backward difference quotients.

    A cell wider than the stencil is widened by h, and one model of W serves all its shifts. In a narrower cell the
    shifted values get their own models, so that the enclosure can resolve what happens within h of a kink.
    `seams` holds the ends of each periodic coordinate.
    """
    cubes = widened(low, high, h)
    h = np.insert(h, 0, 0.0)
    wide = high - low >= 2 * h
    basis = monomials(len(h), ORDER, True)
    points = cube(basis, *cubes)
    radius = cubes.ball()[1].T

    def at(z: Taylor) -> Taylor:
        # Told apart, so that a jump in x leaves the time derivative bounded.
        return value(replace(z[:, 0], varies=1), replace(z[:, 1:], varies=z.varies & ~1))

    middle = at(points)
    rate = _quotient(middle, 0, [1 / radius[0]], middle.error[1] / radius[0])
    differences = []
    for j in range(1, len(h)):
        axis = np.eye(len(h))[j]
        narrow = np.flatnonzero(~wide[:, j])
        pair = []
        remainder = np.fmin(2 * middle.error[0] / h[j], middle.error[1 + j] / radius[j])
        for sign in (1, -1):
            weights = [sign * (sign * h[j] / radius[j]) ** k / h[j] for k in range(1, ORDER + 1)]
            quotient = _quotient(middle, j, weights, remainder)
            blame = quotient.blame.copy()
            if len(narrow):
                direct = (at(points[narrow] + sign * h[j] * axis) - middle[narrow]) * (sign / h[j])
                quotient.coefficients[:, narrow], blame[:, narrow] = direct.padded(len(basis)), direct.error[1:]
                quotient.error[narrow] = direct.error[0] + 0 * direct.span.magnitude
            if j - 1 in seams:
                # A shift across the seam lands a period away, where W need not have the value that was used above.
                seam, other = seams[j - 1][::-sign]
                crossing = np.flatnonzero(up(high[:, j] + h[j]) >= seam if sign > 0 else down(low[:, j] - h[j]) <= seam)
                if len(crossing):
                    band = [end[crossing] for end in (low, high)]
                    past = Interval.outward(band[0][:, j] - seam, band[1][:, j] - seam)
                    past = Interval.outward(past.low + sign * h[j], past.high + sign * h[j])
                    band[0][:, j], band[1][:, j] = (sign * np.clip(sign * end, 0.0, h[j]) for end in past)
                    beyond = cube(basis, *band)
                    mismatch = at(beyond + seam * axis) - at(beyond + other * axis)
                    quotient.error[crossing] = up(quotient.error[crossing] + mismatch.span.magnitude / h[j])
                    blame[:, crossing] += mismatch.error[1:] * radius[j, crossing] / h[j]
            pair.append(replace(quotient, blame=blame))
        differences.append((pair[0], pair[1]))
    return cubes, rate, differences

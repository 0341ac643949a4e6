"""From finitely many values of a Lipschitz function to its supremum."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.scheme.arguments import per_coordinate
from sdpi_rl.theory.arguments import non_negative, probabilities, product


def cover_bound(values: Any, lipschitz: float, fill_distance: float) -> float:
    """max |values| + lipschitz fill_distance, when every point lies within `fill_distance` of a sample.

    `values` is (M,), or (M, k) for the Euclidean norm of a vector field.
    """
    values = np.asarray(values, dtype=float)
    if values.ndim not in (1, 2) or not values.size or np.isnan(values).any():
        raise ValueError(f"values must have shape (M,) or (M, k) and hold no NaN, got {values}.")
    non_negative(lipschitz=lipschitz, fill_distance=fill_distance)
    sizes = np.abs(values) if values.ndim == 1 else np.linalg.norm(values, axis=1)
    return float(sizes.max()) + product(lipschitz, fill_distance)


def _log_orthant(dim: int) -> float:
    """The log-volume of one orthant of the unit ball: the least that a box holds of a small ball centred in it."""
    return dim / 2 * math.log(math.pi / 4) - math.lgamma(dim / 2 + 1)


def random_cover_failure(radius: float, samples: int, dim: int, covering: float, mass: float) -> float:
    """covering r^-m exp(-mass M r^m): the most likely that M random samples leave a point further than r from them all.

    At that r, `covering` r^-m balls of radius r / 2 must cover the set, and each must have probability `mass` r^m.
    """
    volume = whole_number("dim", dim) * math.log(positive_number("radius", radius))
    hits = positive_number("mass", mass) * whole_number("samples", samples) * math.exp(min(volume, 700.0))
    return math.exp(min(0.0, math.log(positive_number("covering", covering)) - volume - hits))


def random_cover_radius(samples: int, widths: Any, failure: float) -> float:
    """A fill distance that M uniform samples of a box with sides `widths` exceed with probability at most `failure`.

    Give it to `cover_bound`. With too few samples it is the box's diameter.
    """
    probabilities(failure=failure, strict=True)
    sides = per_coordinate("widths", widths).cpu().numpy()
    samples = whole_number("samples", samples)

    def suffices(radius: float) -> bool:
        # The cover is a grid of cells of diameter `radius`, each inside a ball of half that radius.
        log_cells = float(np.log(np.ceil(sides * math.sqrt(len(sides)) / radius)).sum())
        return log_cells - samples * math.exp(-log_cells) <= math.log(failure)

    short = 0.0
    enough = float(np.linalg.norm(sides))
    for _ in range(60):
        middle = (short + enough) / 2
        short, enough = (short, middle) if suffices(middle) else (middle, enough)
    return enough


def l2_to_sup_bound(l2_norm: float, lipschitz: float, widths: Any) -> float:
    """sup |r| on a box with sides `widths`, from r's Lipschitz constant and its L2 norm (an integral, not a mean).

    With c the volume of an orthant of the unit ball and w half the shortest side, it is the larger of
    (16 (4 lipschitz)^m l2_norm^2 / c)^(1 / (m + 2)) and 4 l2_norm / sqrt(c w^m).
    """
    non_negative(l2_norm=l2_norm, lipschitz=lipschitz)
    sides = per_coordinate("widths", widths)
    if l2_norm == 0:
        return 0.0
    dim = len(sides)
    energy = 2 * math.log(4 * l2_norm) - _log_orthant(dim)
    peak = (energy + dim * math.log(4 * lipschitz)) / (dim + 2) if lipschitz else -math.inf
    logarithm = max(peak, (energy - dim * math.log(float(sides.min()) / 2)) / 2)
    return math.exp(logarithm) if logarithm < 709.78 else math.inf

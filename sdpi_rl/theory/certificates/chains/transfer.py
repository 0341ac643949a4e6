"""A function on the bonds that evens out the windows' residuals.

Which site owns a term is arbitrary, so neighbouring windows can hold large parts that cancel. Moving any one function
across every bond leaves the total as it is. This one is fitted to samples, which can loosen a proof but not break it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from sdpi_rl.scheme.tube import Tube
from sdpi_rl.theory.certificates.chains.models import remembered
from sdpi_rl.theory.certificates.chains.window import Window
from sdpi_rl.theory.certificates.stencils import Quotient, cube, widened
from sdpi_rl.theory.enclosures.functions import stack
from sdpi_rl.theory.enclosures.monomials import monomials
from sdpi_rl.theory.enclosures.taylor import Taylor

_IN_TIME, _IN_STATE = 6, 10  # Chebyshev polynomials
_SPARE_NODES, _SAMPLES = 3, 6000  # the samples lie on a lattice, so that they share their cells on the bonds
_LEAST_WEIGHT = 0.03  # of a sample outside the inner tubes. It keeps the polynomials tame there
_RIDGE = 1e-4
_ORDER = 4  # above the windows', since the recurrence multiplies remainders


def _polynomials(z: Taylor, count: int) -> Taylor:
    """(B,) -> (B, count)."""
    listed = [Taylor.constant(z.basis, np.ones(z.shape)), z]
    while len(listed) < count:
        listed.append(listed[-1] * z * 2.0 - listed[-2])
    return stack(listed)


def balance(windows: Sequence[Window], tube: Tube) -> None:
    """Give all the windows the transfer that makes the last one's residual least in the mean square."""
    bulk = windows[-1]
    random = np.random.default_rng(0)
    low, high = (np.insert(end[-1], 0, tau) for end, tau in zip(tube.boxes, tube.taus[[0, -1]]))
    middle = (low + high) / 2
    radius = (high - low) / 2
    counts = (_IN_TIME, _IN_STATE, _IN_STATE, _IN_STATE)
    z = np.column_stack([random.choice(chebyshev.chebpts1(count + _SPARE_NODES), _SAMPLES) for count in counts])
    points = middle + radius * z
    h = np.full(3, bulk.shared.h)
    reach = np.insert(1.01 * h, 0, 1e-3 * radius[0])  # wide enough for one model to serve the whole stencil
    residual = bulk.residual(points - reach, points + reach).coefficients[0]
    level = tube.level(np.searchsorted(tube.taus, points[:, 0]) - 1, points[:, 1:], points[:, 1:])
    weights = np.maximum(np.insert(tube.tails, 0, 1.0)[level] ** 0.25, _LEAST_WEIGHT) * np.isfinite(residual)
    degrees = [count - 1 for count in counts[:3]]
    left, right = (chebyshev.chebvander3d(z[:, 0], z[:, j], z[:, j + 1], degrees) for j in (1, 2))
    # No transfer can remove a function of time alone. It gets columns of its own, so that it does not bend the fit.
    design = weights[:, None] * np.hstack([right - left, chebyshev.chebvander(z[:, 0], degrees[0])])
    normal = design.T @ design + _RIDGE * np.eye(design.shape[1])
    fitted = np.linalg.solve(normal, design.T @ (weights * np.nan_to_num(residual, posinf=0.0, neginf=0.0)))

    def transfer(low: np.ndarray, high: np.ndarray) -> list[Quotient]:
        scaled = (cube(monomials(3, _ORDER), *widened(low, high, h[:2])) - middle[:3]) * (1 / radius[:3])
        when, first, second = (_polynomials(scaled[:, j], count) for j, count in enumerate(counts[:3]))
        inner = (second @ fitted[:-_IN_TIME].reshape(-1, _IN_STATE).T).reshape(len(low), _IN_TIME, _IN_STATE)
        total = ((inner * first[:, None]).sum(2) * when).sum(1)
        return [Quotient(total.basis, total.padded(len(total.basis)), total.error[0], total.error[1:])]

    shared = remembered(transfer)
    for window in windows:
        window.transfer = shared

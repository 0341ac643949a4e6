"""An enclosure of the minimum over the controls of a Taylor model, as a model in the other variables."""

from __future__ import annotations

import numpy as np

from sdpi_rl.theory.enclosures.functions import kink, power, select, stack
from sdpi_rl.theory.enclosures.intervals import Interval, up
from sdpi_rl.theory.enclosures.taylor import Taylor, rounded


def _least_parabola(size: Taylor, square: Taylor, curvature: np.ndarray) -> Taylor:
    """The least q . v + curvature |v|^2 over |v| <= 1, from |q| and |q|^2."""
    convex = curvature > 0
    quarter = np.where(convex, 1 / (4 * curvature), 0.0)
    beyond = size - 2 * curvature
    # Two forms of one function. Each is a single term where its own case holds on the whole cell.
    inside = (power(kink(beyond, 0.0), 2) - square) * quarter
    on_limit = -size + curvature - power(kink(-beyond, 0.0), 2) * quarter
    return select(convex & (inside.error[0] < on_limit.error[0]), inside, on_limit)


def minimise(model: Taylor, controls: int, ball: bool) -> Taylor:
    """The minimum of a model (B,) over its last `controls` variables v, on their cube or on the unit `ball`.

    The polynomial is read as c + q . v + sum a_j v_j^2 with constant a_j, whose minimum has a closed form. What does
    not fit that form joins the remainder, so the result is tight for affine dynamics with a quadratic cost, and becomes
    so for anything smooth as the control set is cut finer.
    """
    if not controls:
        return model
    basis = model.basis
    coefficients = model.padded(len(model.basis))
    free = range(basis.variables - controls, basis.variables)
    degree = basis.powers[:, free].sum(1)
    undefined = 0 * model.span.magnitude

    def polynomial(part: np.ndarray, error: np.ndarray) -> Taylor:
        size = up(rounded(error[0], 0.0) + np.abs(part).sum(0) * (1 + 1e-12)) + undefined
        return Taylor(basis, part, error, Interval(-size, size), model.varies)

    squares = [basis.position(j, 2) for j in free]
    curvature = coefficients[squares]
    curvature = np.where(np.abs(curvature) > 1e-40, curvature, 0.0)
    curvature = np.broadcast_to(curvature.mean(0), curvature.shape) if ball else curvature
    rest = coefficients * (degree > 1)[:, None]
    rest[squares] -= curvature
    exact = np.zeros_like(model.error)
    error = rounded(model.error + polynomial(rest, exact).size, model.size)
    result = polynomial(coefficients * (degree == 0)[:, None], error)
    gains = [polynomial(basis.taylor_term(j, 1) @ (coefficients * (degree == 1)[:, None]), exact) for j in free]
    if ball:
        square = power(stack(gains), 2).sum(-1)
        return result + _least_parabola(power(square, 0.5), square, curvature[0])
    for gain, own in zip(gains, curvature):
        result = result + _least_parabola(kink(gain, -1.0), power(gain, 2), own)
    return result

"""A posteriori bounds on one candidate value W, from suprema that the caller supplies."""

from __future__ import annotations

from sdpi_rl.theory.arguments import non_negative, probabilities, product


def evaluation_bound(
    *,
    residual: float,
    horizon: float,
    strip: float,
    value: float,
    tail: float,
    initial: float = 0.0,
    model_error: float = 0.0,
    gradient: float = 0.0,
) -> float:
    """|W - V^pi| <= initial + T (residual + model_error gradient) + (strip + value) tail, on the inner box.

    Args:
        residual: sup of the frozen-policy residual on the outer box, formed with the model's drift.
        strip: sup |W| within h of the outer box's boundary.
        value: M_V, see `value_bound`.
        tail: a bound on the chance of reaching that strip, such as `poisson_tail`.
        initial: sup |W(0, x) - g(x)|.
        model_error, gradient: sup of the Euclidean norms of the drift's error and of W's centred differences.
    """
    non_negative(residual=residual, horizon=horizon, strip=strip, value=value)
    non_negative(initial=initial, model_error=model_error, gradient=gradient)
    probabilities(tail=tail)
    return initial + product(horizon, residual + product(model_error, gradient)) + product(strip + value, tail)


def bellman_bound(*, residual: float, **terms: float) -> float:
    """|W - V*| on the inner box: `evaluation_bound` with the Bellman residual and all controls' model error."""
    return evaluation_bound(residual=residual, **terms)


def policy_bound(bellman: float, horizon: float, gap: float = 0.0) -> float:
    """0 <= V^pi - V* <= 2 bellman + T gap, for a policy within `gap` of greedy for W. See `bellman_bound`."""
    non_negative(bellman=bellman, horizon=horizon, gap=gap)
    return 2 * bellman + product(horizon, gap)


def gap_stability_bound(
    gap: float, *, speed: float = 0.0, gradient_change: float = 0.0, model_error: float = 0.0, gradient: float = 0.0
) -> float:
    """gap + 2 speed gradient_change + 2 model_error gradient: a greedy gap after the value and the model change.

    All four are Euclidean norms: of the new drift, the change in the centred differences, the change in the drift, and
    the old centred differences.
    """
    non_negative(gap=gap, speed=speed, gradient_change=gradient_change, model_error=model_error, gradient=gradient)
    return gap + 2 * product(speed, gradient_change) + 2 * product(model_error, gradient)

"""How far the chain can stray whatever its drift, and what that costs a solution computed on a box."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.scheme.arguments import per_coordinate
from sdpi_rl.theory.arguments import non_negative, probabilities, product


def _poisson_at_least(count: int, mean: float) -> float:
    from scipy.special import gammainc

    if count <= mean + 4 * math.sqrt(mean):
        return float(gammainc(count, mean)) if count else 1.0
    first = count * math.log(mean) - mean - math.lgamma(count + 1)
    if first < -800:
        return 0.0
    # Far out at a large mean, gammainc stops its series early and comes out too small.
    ratios = mean / (count + np.arange(1.0, 60 + 10 * math.sqrt(mean)))
    return math.exp(first + math.log1p(np.cumprod(ratios).sum()))


def _counts(margin: float, horizon: float, h: float, N: Any, dim: int | None) -> tuple[int, list[tuple[float, int]]]:
    """The jumps needed to cross the margin, and each coordinate's mean number of jumps with how many share it."""
    non_negative(margin=margin)
    horizon = positive_number("horizon", horizon)
    h = positive_number("h", h)
    dim = None if dim is None else whole_number("dim", dim)
    means, repeats = (2 * per_coordinate("N", N, dim) * horizon / h).unique(return_counts=True)
    # 0.07 / 0.01 is a little above 7 in floating point, and must not count as 8 jumps.
    return math.ceil(min(margin / h, 1e18) * (1 - 1e-14)), list(zip(means.tolist(), repeats.tolist()))


def poisson_tail(margin: float, horizon: float, h: float, N: Any, dim: int | None = None) -> float:
    """Psi_h = 1 - prod_i P(Poisson(2 N_i T / h) < margin / h), the most likely that a coordinate strays by `margin`.

    It holds for every policy, and the constant drift 2N attains it. N is a number or one per coordinate.
    """
    count, means = _counts(margin, horizon, h, N, dim)
    tails = [(_poisson_at_least(count, mean), repeats) for mean, repeats in means]
    if any(tail >= 1 for tail, _ in tails):
        return 1.0
    return abs(math.expm1(sum(repeats * math.log1p(-tail) for tail, repeats in tails)))


def chernoff_tail(margin: float, horizon: float, h: float, N: Any, dim: int | None = None) -> float:
    """d 2^(-margin / h), a closed form above `poisson_tail` once margin >= 4 e N T. Below that margin it is 1."""
    _, means = _counts(margin, horizon, h, N, dim)
    if margin < 2 * math.e * h * max(mean for mean, _ in means) * (1 - 1e-14):
        return 1.0
    return min(1.0, 2.0 ** (math.log2(sum(repeats for _, repeats in means)) - margin / h))


def tail_margin(tail: float, horizon: float, h: float, N: Any, dim: int | None = None) -> float:
    """The least multiple of h at which `poisson_tail` is at most `tail`."""
    probabilities(tail=tail, strict=True)
    short = 0
    enough = 1
    while poisson_tail(enough * h, horizon, h, N, dim) > tail:
        short = enough
        enough = 2 * enough
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (middle, enough) if poisson_tail(middle * h, horizon, h, N, dim) > tail else (short, middle)
    return enough * h


def value_bound(terminal_cost: float, running_cost: float, horizon: float) -> float:
    """M_V = M_g + T M_L, from bounds on |g| and |L|. No policy's value is larger in size."""
    non_negative(terminal_cost=terminal_cost, running_cost=running_cost, horizon=horizon)
    return terminal_cost + product(horizon, running_cost)


def extension_bound(value: float, tail: float) -> float:
    """2 M_V Psi_h: how much values differ between two problems that agree on a box.

    `value` is M_V for both, and `tail` is Psi_h at the margin between the states of interest and the box's strip.
    """
    non_negative(value=value)
    probabilities(tail=tail)
    return 2 * product(value, tail)


def localisation_bound(value: float, tail: float) -> float:
    """2 M_V Psi_h: how much the optimal value rises when the policy is fixed outside a box, at that box's margin."""
    return extension_bound(value, tail)


def is_compatible(speed: float, margin: float, horizon: float, N: float) -> bool:
    """Whether N covers the largest |f_i| on the outer box, and the margin is wide enough for `chernoff_tail`."""
    non_negative(speed=speed, margin=margin)
    return speed <= 2 * positive_number("N", N) and margin >= 4 * math.e * N * positive_number("horizon", horizon)


def compatible_half_width(outer: float, growth: float, horizon: float, h: float) -> float:
    """(1 - 2 e a T) (outer - h): the largest inner half-width that `is_compatible` allows for the drift a x.

    It is 0 when 2 e a T >= 1: then no box is large enough.
    """
    non_negative(outer=outer, growth=growth, horizon=horizon, h=h)
    return max(0.0, 1 - 2 * math.e * growth * horizon) * max(0.0, outer - h)


def trajectory_bound(start: float, speed: float, growth: float, time: float) -> float:
    """(|x| + C_0 t) exp(C_1 t): how far from 0 a trajectory gets when |f| <= C_0 + C_1 |x|."""
    non_negative(start=start, speed=speed, growth=growth, time=time)
    return product(start + speed * time, math.exp(growth * time) if growth * time < 709 else math.inf)

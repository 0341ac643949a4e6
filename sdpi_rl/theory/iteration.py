"""How errors travel through inexact policy iteration, and the total error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.theory.arguments import non_negative, product
from sdpi_rl.theory.evaluation import gap_stability_bound
from sdpi_rl.theory.tails import localisation_bound


def amplification_rate(speed: float, h: float, dim: int, *, slice_constant: float | None = None) -> float:
    """kappa = sqrt(d) M_2 / h, where `speed` is M_2 = sup |f|.

    It is 2 M_2 C instead, if the policy error's centred differences are at most C times its size at each time.
    """
    non_negative(speed=speed, slice_constant=slice_constant or 0.0)
    if slice_constant is not None:
        return 2 * product(speed, slice_constant)
    return math.sqrt(whole_number("dim", dim)) * speed / positive_number("h", h)


def true_gap_bound(
    gap: float, *, evaluation: float, speed: float, h: float, dim: int, model_error: float = 0.0, gradient: float = 0.0
) -> float:
    """delta = gap + 2 model_error gradient + 2 sqrt(d) M_2 evaluation / h.

    It bounds the new policy's greedy gap for the true drift and the old policy's exact value, given its `gap` for the
    model and a candidate within `evaluation` of that value.
    """
    non_negative(evaluation=evaluation)
    change = math.sqrt(whole_number("dim", dim)) * evaluation / positive_number("h", h)
    return gap_stability_bound(gap, speed=speed, gradient_change=change, model_error=model_error, gradient=gradient)


def recursion_step(taus: Any, errors: Any, kappa: float, defect: float) -> np.ndarray:
    """The next policy's error bound, kappa (integral of e from 0 to tau) + tau defect, at each of `taus`.

    `taus` rises from 0 and `errors` is e there. Between two times e is taken at the larger end.
    """
    taus = np.asarray(taus, dtype=float)
    errors = np.asarray(errors, dtype=float)
    if taus.ndim != 1 or taus.shape != errors.shape or not len(taus) or taus[0] or not (np.diff(taus) > 0).all():
        raise ValueError(f"taus must rise from 0 and have one error each, got {taus} and {errors}.")
    non_negative(errors=errors.min(), kappa=kappa, defect=defect)
    areas = np.diff(taus) * np.maximum(errors[:-1], errors[1:])
    return kappa * np.concatenate([[0.0], areas.cumsum()]) + taus * defect


def _term(size: float, kappa: float, horizon: float, power: int, order: int) -> float:
    """size kappa^power T^order / order!, through logarithms: the factors overflow long before the result."""
    if size == 0 or (kappa == 0 and power):
        return 0.0
    logarithm = math.log(size) + order * math.log(horizon) - math.lgamma(order + 1)
    logarithm += power * math.log(kappa) if power else 0.0
    return math.exp(logarithm) if logarithm < 709.78 else math.inf


def history_bound(initial: float, defects: Sequence[float], kappa: float, horizon: float) -> float:
    """The policy error after n = len(defects) improvements, or infinity where no float holds it.

    It is (kappa T)^n / n! initial + sum_j kappa^(n-1-j) T^(n-j) / (n-j)! defects[j].
    """
    count = len(defects)
    horizon = positive_number("horizon", horizon)
    non_negative(initial=initial, kappa=kappa, defects=np.min(defects, initial=0.0))
    history = sum(_term(defect, kappa, horizon, count - 1 - j, count - j) for j, defect in enumerate(defects))
    return _term(initial, kappa, horizon, count, count) + history


def limiting_error(defect: float, kappa: float, horizon: float) -> float:
    """defect (exp(kappa T) - 1) / kappa: what `history_bound` tends to when every defect is `defect`."""
    non_negative(defect=defect, kappa=kappa)
    exponent = kappa * positive_number("horizon", horizon)
    if exponent == 0 or defect == 0:
        return defect * horizon
    logarithm = math.log(defect) + exponent + math.log(-math.expm1(-exponent) / kappa)
    return math.exp(logarithm) if logarithm < 709.78 else math.inf


def consistency_bound(constant: float, h: float, horizon: float, lipschitz: float) -> float:
    """C (1 + T) (1 + Lip V) sqrt(h): the distance from the semi-discrete value to the continuous one.

    The caller supplies C, which no formula gives. The rate needs bounded Lipschitz data, a Lipschitz minimiser, and
    N >= max(1, M_2 / 2).
    """
    non_negative(constant=constant, horizon=horizon, lipschitz=lipschitz)
    return product(constant, (1 + horizon) * (1 + lipschitz) * math.sqrt(positive_number("h", h)))


def total_bound(*, evaluation: float, iteration: float, value: float, tail: float, consistency: float = 0.0) -> float:
    """evaluation + iteration + 2 M_V Psi_h: a candidate's distance to the semi-discrete optimal value.

    The terms come from `evaluation_bound` and `history_bound`. With `consistency` it is the distance to the continuous
    value.
    """
    non_negative(evaluation=evaluation, iteration=iteration, consistency=consistency)
    return evaluation + iteration + localisation_bound(value, tail) + consistency

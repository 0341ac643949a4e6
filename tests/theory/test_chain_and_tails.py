"""The chain against closed forms, and the tails against high precision and against the chain."""

import math

import mpmath
import numpy as np
import pytest
import torch

from sdpi_rl import Box, Problem, theory


def test_rates_are_the_centred_difference_plus_viscosity():
    drift, N, h, x = np.array([0.7, -3.0]), np.array([0.5, 2.0]), 0.1, np.array([0.3, -0.2])
    up, down = (rate.numpy() for rate in theory.jump_rates(drift, h, N))
    jumps = up @ ((x + h) ** 2 - x**2) + down @ ((x - h) ** 2 - x**2)
    assert jumps == pytest.approx(drift @ (2 * x) + 2 * h * N.sum())
    assert theory.total_rate(h, N) == pytest.approx((up + down).sum()) == pytest.approx(theory.total_rate(h, 1.25, 2))


def test_the_envelope_is_where_a_rate_reaches_zero():
    drift = torch.tensor([[1.0, -3.0], [-2.0, 0.5]])
    N = theory.monotone_envelope(drift)
    assert torch.stack(theory.jump_rates(drift, 0.1, N)).amin((0, 1)).tolist() == [0, 0]
    assert theory.is_monotone(drift, N) and not theory.is_monotone(drift, 0.99 * N)
    assert not theory.is_monotone(drift, N, model_error=0.1) and theory.is_monotone(drift, N + 0.06, model_error=0.1)


def test_the_chain_has_the_exact_moments_under_a_drift_that_changes_in_time():
    run = theory.simulate_chain(
        lambda tau, x: torch.stack([tau, -x[:, 1]], 1),
        torch.tensor([[0.0, 1.0]]).expand(40_000, 2),
        1.0,
        0.1,
        [0.5, 3.0],
        running_cost=lambda tau, x: x[:, 0] + tau**2,
    )
    assert run.end.mean(0).tolist() == pytest.approx([0.5, math.exp(-1)], abs=0.01)
    assert float(run.end[:, 0].var()) == pytest.approx(2 * 0.5 * 0.1, rel=0.03)
    assert float(run.cost.mean()) == pytest.approx(1 / 3 + 1 / 3, abs=0.005)
    assert float(run.jumps.double().mean()) == pytest.approx(70, rel=0.003)


def test_the_extremal_drift_attains_the_tail_and_another_stays_below():
    def strayed(speed):
        run = theory.simulate_chain(lambda tau, x: speed + 0 * x, torch.zeros(40_000, 2), 1.0, 0.1, 0.5)
        return float((run.displacement >= 1.3 - 1e-9).double().mean())

    assert strayed(1.0) == pytest.approx(theory.poisson_tail(1.3, 1.0, 0.1, 0.5, dim=2), abs=0.008)
    assert strayed(0.5) < strayed(1.0) / 3
    with pytest.raises(ValueError, match="rate is negative"):
        strayed(1.01)


def test_monte_carlo_intervals_cover_the_exact_value_at_their_stated_rate():
    wide = Box([-9], [9])
    problem = Problem(
        lambda t, x, u: u, lambda t, x, u: t, lambda x: x[:, 0] ** 2, controls=wide, domain=wide, horizon=1
    )
    # Under u = -x the second moment obeys m' = -2m + 2Nh. The running cost is t, from 0.5 to 1.
    exact = math.exp(-1) + 0.6 * (1 - math.exp(-1)) + 0.375
    runs = [
        theory.policy_value(problem, lambda t, x: -x, [1.0], 0.2, 3.0, tau=0.5, paths=500, confidence=0.8, seed=s)
        for s in range(60)
    ]
    assert 40 <= sum(run.low <= exact <= run.high for run in runs) <= 56


@pytest.mark.parametrize(
    ("jumps", "mean", "dim"),
    [(7, 20, 1), (69, 20, 1), (130, 100, 10_000), (330, 16, 1), (330, 16, 10_000), (100_060_000, 10**8, 3)],
)
def test_the_poisson_tail_matches_high_precision(jumps, mean, dim):
    with mpmath.workdps(30):
        term = total = mpmath.exp(jumps * mpmath.log(mean) - mean - mpmath.loggamma(jumps + 1))
        for k in range(jumps + 1, jumps + 200 + 6 * int(mean**0.5)):
            term *= mpmath.mpf(mean) / k
            total += term
        exact = float(-mpmath.expm1(dim * mpmath.log1p(-total)))
    assert exact > 0
    assert theory.poisson_tail(jumps * 0.01, 1.0, 0.01, mean * 0.005, dim) == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.parametrize("tail", [0.5, 1e-6, 1e-300])
def test_the_margin_is_the_least_that_reaches_the_tail(tail):
    margin = theory.tail_margin(tail, 1.0, 0.01, [0.5, 2.0])
    assert (
        theory.poisson_tail(margin, 1.0, 0.01, [0.5, 2.0])
        <= tail
        < theory.poisson_tail(margin - 0.01, 1.0, 0.01, [0.5, 2.0])
    )


def test_the_chernoff_form_lies_above_the_tail():
    for margin in np.linspace(0, 12, 50):
        assert theory.poisson_tail(margin, 1.0, 0.1, 0.5, 8) <= theory.chernoff_tail(margin, 1.0, 0.1, 0.5, 8)
    assert theory.chernoff_tail(6.0, 1.0, 0.1, 0.5, 8) == pytest.approx(8 * 2.0**-60, abs=0)


def test_the_compatible_box_is_the_largest_that_is_compatible():
    inner, speed = theory.compatible_half_width(5.0, 0.1, 1.0, 0.01), 0.1 * 4.99
    assert theory.is_compatible(speed, 4.99 - inner + 1e-9, 1.0, speed / 2)
    assert not theory.is_compatible(speed, 4.99 - inner - 1e-3, 1.0, speed / 2)
    assert not theory.is_compatible(speed, 100.0, 1.0, speed / 2.1)
    assert theory.compatible_half_width(1e6, 0.2, 1.0, 0.01) == 0


def test_the_trajectory_bound_holds_the_fastest_trajectory():
    exact = (1 + 2 / 0.5) * math.exp(0.5) - 2 / 0.5  # x' = 2 + x / 2 from 1
    assert exact <= theory.trajectory_bound(1.0, 2.0, 0.5, 1.0) < 1.2 * exact


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: theory.poisson_tail(math.nan, 1, 0.1, 1), "margin"),
        (lambda: theory.poisson_tail(1, 1, 0.1, [1, 2], dim=3), "3 coordinates"),
        (lambda: theory.tail_margin(0.0, 1, 0.1, 1), "tail"),
        (lambda: theory.bellman_bound(residual=-1, horizon=1, strip=1, value=1, tail=0), "residual"),
        (lambda: theory.history_bound(1, [0.1, math.nan], 1, 1), "defects"),
        (lambda: theory.cover_bound([1, math.nan], 1, 1), "NaN"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(ValueError, match=named):
        call()

"""Verified certificates of functions whose true error is known, and the cell enclosures behind them."""

import dataclasses
import json
import math

import numpy as np
import pytest
import torch

from benchmarks import calibration
from sdpi_rl import Ball, Box, Finite, Problem
from sdpi_rl.envs.coupled_lqr import coupled_lqr
from sdpi_rl.envs.eikonal import eikonal
from sdpi_rl.theory.certificates.records import Records
from sdpi_rl.theory.certificates.residuals import Residuals
from sdpi_rl.theory.certificates.sources import of_function
from tests.theory.bounds import bound_of

UNIT, SQUARE = Box([-1], [1]), Box([-1, -1], [1, 1])


def exact(tau, x):
    return (-calibration.GAMMA * tau).exp() * x[:, 0].cos() + tau


def calibrated(value, problem=None, **options):
    return bound_of(
        problem or calibration.problem(), value, calibration.H, calibration.N, **{"max_seconds": 30} | options
    )


def test_the_calibration_is_proved_in_arb_and_the_general_verifier_agrees():
    theta = calibration.fit(steps=60)
    proved = calibration.prove(theta)
    tau, x = torch.cartesian_prod(torch.linspace(0, 1, 201).double(), torch.linspace(-1, 1, 21).double()).T
    error = float((calibration.candidate(theta, tau, x[:, None]) - exact(tau, x[:, None])).abs().max())
    assert 0.9 * proved["true_error"] < error <= proved["true_error"] <= proved["bound"] <= 1e-5
    general = calibrated(lambda tau, x: calibration.candidate(theta, tau, x), verify=True)
    assert error <= general.bound <= 1e-5 and general.grade == "verified"


@pytest.mark.parametrize("verify", [False, True])
@pytest.mark.parametrize(("start", "slope"), [(0.0, 0.02), (-0.01, -0.01)])
def test_the_bound_is_sharp_for_a_shifted_solution(start, slope, verify):
    certificate = calibrated(lambda tau, x: exact(tau, x) + start + slope * tau, verify=verify)
    assert abs(start + slope) * (1 - 1e-6) <= certificate.bound <= 1.1 * abs(start + slope)
    assert certificate.grade == ("verified" if verify else "sampled") and not certificate.vacuous
    assert certificate.terms["initial"] == pytest.approx(abs(start), abs=1e-3)
    assert json.loads(json.dumps(certificate.to_dict(), allow_nan=False))["bound"] == certificate.bound


def test_a_narrow_bump_escapes_the_samples_and_not_the_proof():
    def bumped(tau, x):
        return exact(tau, x) + 0.1 * tau * (-(((x[:, 0] - 0.3137) / 1e-7) ** 2)).exp()

    assert calibrated(bumped).bound < 1e-3
    assert 0.1 <= calibrated(bumped, verify=True).bound < 3


@pytest.mark.parametrize("verify", [False, True])
def test_the_spurious_eikonal_solution_is_not_passed(verify):
    # It solves the continuous equation off the origin, where it is wrong by at least tau = 0.5.
    assert 0.5 <= bound_of(eikonal(), lambda tau, x: x[:, 0].abs() - tau, 0.01, 0.5, verify).bound < 1.1


def test_a_proof_that_is_cut_short_is_looser_and_says_so():
    def wavy(tau, x):
        return exact(tau, x) + 1e-3 * tau * (20 * x[:, 0]).sin()

    hasty, patient = (calibrated(wavy, verify=True, max_seconds=seconds) for seconds in (1e-3, 60))
    assert 1e-3 <= patient.bound < hasty.bound < math.inf and hasty.grade == "verified"
    assert "max_seconds" in hasty.advice and not patient.advice


@pytest.mark.parametrize("hole", [lambda z: (z.abs() - 1e-9).sqrt(), lambda z: 1 / z])
def test_a_value_that_is_undefined_at_one_place_never_passes(hole):
    certificate = calibrated(lambda tau, x: exact(tau, x) + 0 * hole(x[:, 0] - 0.3137), verify=True, max_seconds=1.5)
    assert certificate.bound == math.inf and certificate.vacuous and "NaN" in certificate.text(full=True)
    assert certificate.to_dict()["bound"] is None


def test_costs_undefined_far_away_only_move_the_stopping_tube():
    base = calibration.problem()
    problem = base.replace(running_cost=lambda t, x, u: base.running_cost(t, x, u) + 0 * (5.0 - x[:, 0]).log())
    certificate = calibrated(exact, problem, verify=True)
    assert certificate.region.high < 5 and 1e-5 < certificate.terms["exit"] < certificate.bound < 0.5


def test_a_kink_at_the_periodic_seam_is_seen():
    circle = calibration.problem().replace(domain=Box([-math.pi], [math.pi]), periodic=[0])
    assert calibrated(exact, circle, verify=True).bound < 1e-4
    # The added ramp is smooth inside the period, and jumps by 2 pi 1e-3 tau across the seam.
    assert (
        calibrated(lambda tau, x: exact(tau, x) + 1e-3 * tau * x[:, 0], circle, verify=True, max_seconds=1).bound > 0.03
    )


def test_a_value_written_in_branches_is_proved_as_tightly_as_it_is_sampled():
    def value(tau, x):
        return exact(tau, x) + 0.01 * tau * torch.where(x.abs() < 0.5, x * x, x.abs() - 0.25)[:, 0]

    sampled, proved = (bound_of(calibration.problem(), value, 1e-4, 1.0, verify, 10).bound for verify in (False, True))
    assert sampled <= proved < 1.2 * sampled


def test_what_cannot_be_verified_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"erfinv.*terminal_cost"):
        calibrated(exact, calibration.problem().replace(terminal_cost=lambda x: x[:, 0].tanh().erfinv()), verify=True)
    with pytest.raises(ValueError, match="up to 2 states"):
        bound_of(coupled_lqr(8).replace(structure=None), exact, 0.01, 2.0, verify=True)


def swirl(x):
    return torch.stack([x[:, 1], -x[:, 0] - x[:, 0] ** 3], 1)


CONTROLLED = {
    "quadratic": (Box([-1], [2]), lambda t, x, u: swirl(x) + u * x.cos(), lambda t, x, u: (1 + t) * u[:, 0] ** 2),
    "bang-bang": (SQUARE, lambda t, x, u: swirl(x) + u, lambda t, x, u: x[:, 0].abs()),
    "not convex": (UNIT, lambda t, x, u: swirl(x) + (3 * u).sin(), lambda t, x, u: u[:, 0].abs() - u[:, 0] ** 2),
    "coupled": (SQUARE, lambda t, x, u: swirl(x) + u, lambda t, x, u: u.sum(1) ** 2),
    "ball": (Ball(0.7, 2), lambda t, x, u: swirl(x) + u, lambda t, x, u: 0.8 * (u * u).sum(1)),
    "finite": (Finite([-1, 0.2, 1]), lambda t, x, u: swirl(x) * u, lambda t, x, u: u[:, 0] * x[:, 0]),
}


@pytest.mark.parametrize("h", [1e-4, 0.05])
@pytest.mark.parametrize("name", CONTROLLED)
def test_cell_bounds_hold_and_approach_the_residual_with_a_brute_force_minimum(name, h):
    controls, dynamics, cost = CONTROLLED[name]
    problem = Problem(
        dynamics, cost, controls=controls, domain=SQUARE, horizon=1.0, state_limits=Box([-2, -2], [2, 1.2])
    )

    def value(tau, x):
        return (1 + tau) * (x[:, 0] * x[:, 1] + tau).tanh() + x.norm(dim=1) + (x[:, 0] - 0.5).relu()

    candidate, random, count = of_function(problem, value, h, [1.0, 1.5])[1], np.random.default_rng(0), 60
    equation, stencil = dataclasses.replace(candidate.equation, extends=False), candidate.stencil
    residuals = Residuals(candidate, Records(candidate))
    center = random.uniform([0.3, -1.5, -1.5], [0.7, 1.5, 1.5], (count, 3))
    center[::6, 1], center[1::6, 1:] = 0.5 + h * random.normal(size=10), h * random.normal(size=(10, 2))
    radius = 10.0 ** random.uniform(-4.5, -0.7, (count, 1)) * random.uniform(0.3, 1, (count, 3))
    fine = np.arange(count) % 6 == 2
    cuts, radius[fine] = (
        np.where(fine, residuals.most_cuts, random.integers(3, size=count)).clip(max=residuals.most_cuts),
        3e-4,
    )
    with np.errstate(all="ignore"):
        bound = residuals.bellman(center - radius, center + radius, cuts).bound

    line = torch.linspace(-1, 1, 2001 if controls.dim == 1 else 61).double()
    trials = controls.project(2 * line[:, None] if controls.dim == 1 else torch.cartesian_prod(line, line)).unique(
        dim=0
    )
    point = torch.from_numpy(center + radius * random.choice([-1, 0.2, 1], (count, 3)))
    at = stencil(point[:, 0], point[:, 1:], equation.h)
    t, x, p = (z.repeat_interleave(len(trials), 0) for z in (1 - point[:, 0], point[:, 1:], at.gradient))
    u = trials.repeat(count, 1)
    least = ((equation.drift(t, x, u) * p).sum(1) + problem.running_cost(t, x, u)).view(count, -1).amin(1)
    slack = bound - (at.rate - equation.viscosity(at) - least).abs().numpy()
    assert slack.min() > -2e-3  # the brute force's own error
    assert np.median(slack[fine]) < 0.03

"""A verified bound is about the problem that the user wrote, whatever its constants and units."""

import math
import re

import numpy as np
import pytest
import torch

from benchmarks import calibration
from sdpi_rl import SDPI, Ball, Box, Finite, GridSolver, Problem, theory
from sdpi_rl.scheme.arguments import equation_of
from sdpi_rl.scheme.tube_training import sampled_tube, sufficient_envelope
from sdpi_rl.theory.certificates import certifiable_region, certify, certify_value, exit_bound
from sdpi_rl.theory.certificates.envelope import tubes_within_envelope
from sdpi_rl.theory.certificates.records import Records, record
from sdpi_rl.theory.certificates.sources import of_function
from tests.theory.bounds import bound_of

UNIT = Box([-1], [1])


def line(dynamics, cost=lambda t, x, u: 0 * t, terminal=None, **changes):
    return Problem(dynamics, cost, terminal, **{"controls": UNIT, "domain": UNIT, "horizon": 1.0} | changes)


def test_a_clipped_drift_is_not_verified_and_the_named_envelope_is():
    # From x = 1 the path is 1 + e^t - 1, so x + tau is wrong by e - 2 there, though it solves the clipped equation.
    problem = line(lambda t, x, u: 1 + (x - 1).clamp(min=0) + 0 * u, terminal=lambda x: x[:, 0])
    clipped = bound_of(problem, lambda tau, x: x[:, 0] + tau, 1e-4, 0.5, verify=True)
    assert clipped.grade == "sampled" and clipped.terms["envelope"] > 0.4 > clipped.terms["residual"]
    N = float(re.search(r"N=([\d.]+) would do", clipped.advice)[1])
    proved = bound_of(problem, lambda tau, x: x[:, 0] + tau, 1e-4, N, verify=True)
    assert proved.grade == "verified" and math.e - 2 <= proved.bound < 1.2 * (math.e - 2)
    with pytest.warns(UserWarning, match="clipped drift"):
        exit_bound(problem, Box([-3], [3]), 1e-4, 0.5)


@pytest.mark.parametrize(
    ("dynamics", "controls", "fastest"),
    [
        (lambda t, x, u: u, UNIT, 1.0),
        (lambda t, x, u: u + (-(((x - 0.3137) / 1e-6) ** 2)).exp(), UNIT, 2.0),  # no sample finds this spike
        (lambda t, x, u: u * (1 - u * u), UNIT, 2 / 27**0.5),
        (lambda t, x, u: u[:, :1] + u[:, 1:], Ball(1.0, 2), 2**0.5),
        (lambda t, x, u: 2 - u * u, Finite([-1, 1]), 1.0),
    ],
)
def test_the_envelope_is_proved_just_above_the_fastest_speed_and_not_below(dynamics, controls, fastest):
    problem = line(dynamics, controls=controls)
    tube = sampled_tube(equation_of(problem, 0.01, 1.0), np.random.default_rng(0))
    drift = record("dynamics", problem.dynamics, "txu", problem, torch.device("cpu"))
    proved = [tubes_within_envelope(drift, np.array([z * fastest / 2]), controls, tube, math.inf) for z in (0.99, 1.01)]
    assert proved == [0, len(tube.tails)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_certifiable_training_chooses_an_envelope_that_covers_an_unstable_drift():
    problem = line(lambda t, x, u: 2 * x + u, lambda t, x, u: (x * x + u * u)[:, 0])
    agent = SDPI(certifiable=True, seed=0, steps=4, hidden=[4], batch_size=32).learn(problem)
    fastest = 3 * math.e**2  # at the end of x' = 2x + 1 from x = 1
    assert fastest <= 2 * agent.N < 1.6 * fastest
    assert certify(agent, verify=True, coverage=0.5, gap=False).grade == "verified"
    assert sufficient_envelope(line(lambda t, x, u: x**3 + u), torch.ones(1).double(), lambda N: 0.01) is None


def test_a_record_that_differs_from_its_function_off_the_domain_is_refused():
    steepness = [0.0]
    problem = line(lambda t, x, u: 1 + 0 * u, lambda t, x, u: steepness[0] * (x[:, 0].abs() - 1).clamp(min=0))
    candidate = of_function(problem, lambda tau, x: 0 * tau, 0.01, 0.5)[1]
    records, tube = Records(candidate), sampled_tube(candidate.equation, np.random.default_rng(0))
    records.require_faithful(tube)
    steepness[0] = 10.0
    with pytest.raises(ValueError, match="running_cost: its record differs"):
        records.require_faithful(tube)


def test_a_branch_through_numpy_is_refused():
    def cost(t, x, u):
        return 10 * (x[:, 0].abs() - 1).clamp(min=0) if abs(x.detach().numpy()).max() > 1 else 0 * t

    with pytest.raises(ValueError, match="running_cost"):
        bound_of(line(lambda t, x, u: 1 + 0 * u, cost), lambda tau, x: 0 * tau, 0.01, 0.5, verify=True)


@pytest.mark.parametrize(("error", "vacuous"), [(0.01, False), (0.4, True)])
def test_no_verdict_depends_on_a_constant_in_the_cost_or_on_units(error, vacuous):
    base, found = calibration.problem(), []
    for scale, shift in [(1.0, 0.0), (1.0, 100.0), (1e-6, -1e-4)]:
        problem = base.replace(
            running_cost=lambda t, x, u, a=scale, b=shift: a * base.running_cost(t, x, u) + b,
            terminal_cost=lambda x, a=scale, b=shift: a * base.terminal_cost(x) - 3 * b,
        )

        def value(tau, x, a=scale, b=shift):
            return a * ((-calibration.GAMMA * tau).exp() * x[:, 0].cos() + (1 + error) * tau) + b * (tau - 3)

        certificate = bound_of(problem, value, calibration.H, calibration.N)
        assert certificate.vacuous == vacuous
        found.append([z / scale for z in (certificate.bound, certificate.trivial, certificate.terms["exit"])])
    assert np.allclose(found, found[0], rtol=0.05, atol=0)


@pytest.mark.parametrize("seed", range(6))
def test_a_verified_bound_is_never_below_the_error_against_a_grid(seed):
    random, h, N = np.random.default_rng(seed), 0.05, 1.0
    a, b, c, d = random.uniform(-0.45, 0.45, 4)
    problem = line(
        lambda t, x, u: u * (1 + a * x.cos()) + b * (x + t[:, None]).sin(),
        lambda t, x, u: (0.5 + c) * u[:, 0] ** 2 + d * x[:, 0].tanh().abs(),
        lambda x: (x[:, 0] + 4 * a).cos(),
        controls=[UNIT, Finite([-1, 0.3, 1]), Box([-0.2], [1])][seed % 3],
        horizon=0.5,
    )
    grid = GridSolver(h, N, region=Box([-5], [5]), courant=0.05, slices=10).learn(problem)
    tau, x = torch.cartesian_prod(torch.linspace(0, 0.5, 11).double(), h * torch.arange(-80, 81).double()).T
    x = x[:, None]
    truth, inside = grid.value(0.5 - tau, x), x[:, 0].abs() <= 1
    waves, place = torch.linspace(0.3, 2.4, 8).double(), float(h * random.integers(-20, 21))

    def features(tau, x):
        first = tau[:, None] * torch.cat([1 + 0 * x, (waves * x).cos(), (waves * x).sin()], 1)
        return torch.cat([first, tau[:, None] * first], 1)

    design = features(tau, x)
    weights = torch.linalg.solve(
        design.T @ design + 1e-3 * torch.eye(34), design.T @ (truth - problem.terminal_cost(x))
    )
    damage = [lambda tau, x: 0.5 * tau, lambda tau, x: 0.3 * (-(((x[:, 0] - place) / 1e-3) ** 2)).exp() * tau][
        seed // 3 % 2
    ]

    def value(tau, x):
        return problem.terminal_cost(x) + features(tau, x) @ weights + damage(tau, x)

    error = float((value(tau, x) - truth)[inside].abs().max())
    certificate = bound_of(problem, value, h, N, verify=True, max_seconds=1)
    assert certificate.grade == "verified" and 0.1 < error <= certificate.bound


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"constraints": Box([-2], [2])}, "constraints"),
        ({"target": Box([-0.1], [0.1])}, "a target"),
        ({"horizon": math.inf}, "an infinite horizon"),
        ({"discount": 0.5}, "a discount"),
        ({"controls": Box([-math.inf], [math.inf])}, "infinite control limits"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused_by_name(changes, name):
    problem = line(lambda t, x, u: u - x, lambda t, x, u: (x * x + u * u)[:, 0], **changes)
    for call in (
        lambda: certify_value(problem, lambda tau, x: tau, 0.1, 2.0),
        lambda: exit_bound(problem, Box([-3], [3]), 0.1, 2.0),
        lambda: certifiable_region(problem, 0.1),
        lambda: theory.policy_value(problem, lambda t, x: -x, [1.0], 0.1, 2.0),
    ):
        with pytest.raises(ValueError, match=name):
            call()

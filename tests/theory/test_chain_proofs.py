"""Proofs on chains, against the residual of the whole chain and against values that are known."""

import numpy as np
import pytest
import torch

from sdpi_rl import Ball, Box, Chain, Problem, Ring
from sdpi_rl.envs.active_box import active_box
from sdpi_rl.scheme.tube_training import sampled_tube
from sdpi_rl.theory.certificates import chains
from sdpi_rl.theory.certificates.records import Records
from sdpi_rl.theory.certificates.sources import of_function
from tests.theory.bounds import bound_of

H, N = 0.01, 2.0


def energy(x):
    return (x * x / 2 + x * x.roll(1, 1) / 8).sum(1)


def ring(dim, **changes):
    """x' = u, with costs that make energy + N h dim tau its value wherever the control is within its limits."""
    arguments = {
        "dynamics": lambda t, x, u: u,
        "running_cost": lambda t, x, u: (2 * u * u + (x + (x.roll(1, 1) + x.roll(-1, 1)) / 8) ** 2 / 8).sum(1),
        "terminal_cost": energy,
        "controls": Box([-2] * dim, [2] * dim),
        "domain": Box([-1] * dim, [1] * dim),
        "horizon": 0.5,
        "structure": Ring(interaction_range=2),
    }
    return Problem(**arguments | changes)


def exact(tau, x):
    return energy(x) + N * H * x.shape[1] * tau


def lopsided(tau, x):
    pairs = (x[:, 1:] - 0.5 * x[:, :-1] + tau[:, None]).tanh()
    return (1 + tau) * (1 - x.cos()).sum(1) + 0.2 * pairs.sum(1) + tau * x[:, 2] + 3 * tau * tau


@pytest.mark.parametrize("problem", [active_box(7), ring(7)], ids=["chain", "ring"])
def test_the_windows_hold_the_whole_chains_residual(problem):
    candidate = of_function(problem, lopsided, H, N)[1]
    windows, equation = chains.windows(candidate, Records(candidate)), candidate.equation
    assert sorted(site for window in windows for site in window.members) == list(range(7))
    chains.balance(windows, chains.narrowed(sampled_tube(equation, np.random.default_rng(0))))
    t, x, _ = problem.probe(40, problem.domain, torch.Generator().manual_seed(0))
    tau = problem.horizon - t
    stencil = candidate.stencil(tau, x, equation.h)
    best = problem.controls.project(-stencil.gradient / (4 if problem.structure.closed else 1))
    residual = equation.frozen(tau, x, best).residual(stencil).numpy()

    radius = np.repeat([1e-6, 0.15], 20)[:, None]
    offset, total = radius * np.random.default_rng(0).choice([-1, 1], (40, 4)), np.zeros((2, 40))
    for window in windows:
        for site in window.members:
            center = np.column_stack([tau, x.roll(1 - site, 1)[:, :3]]) + offset * [0, 1, 1, 1]
            with np.errstate(all="ignore"):
                total += window.residual(center - radius * [0.1, 1, 1, 1], center + radius * [0.1, 1, 1, 1]).span
    assert (total[0] - 1e-6 <= -residual).all() and (-residual <= total[1] + 1e-6).all()
    assert (total[1] - total[0])[:20].max() < 1e-2 < np.median(np.abs(residual))


def test_the_bound_is_sharp_however_the_terms_are_shared_between_sites():
    dim = 200

    def value(tau, x):
        moved = x * x * tau[:, None]  # it cancels around the ring, but not in any one window
        return exact(tau, x) + 0.02 * dim * tau + ((moved - moved.roll(1, 1)) * (1 + 0 * x)).sum(1)

    certificate = bound_of(ring(dim), value, H, N, verify=True)
    assert certificate.grade == "verified" and 0.01 <= certificate.bound / dim < 0.016
    assert f"for each of {dim} sites" in str(certificate) and not certificate.vacuous


def test_a_narrow_defect_at_one_site_of_many_is_found():
    def value(tau, x):
        return exact(tau, x) + 0.3 * tau * (-(((x[:, 17] - 0.3137) / 1e-7) ** 2)).exp()

    assert bound_of(ring(40), value, H, N).bound < 0.01
    assert bound_of(ring(40), value, H, N, verify=True, max_seconds=1).bound >= 0.15


@pytest.mark.parametrize(
    ("changes", "value", "reason"),
    [
        ({}, lambda tau, x: exact(tau, x) + 1e-30 * x.sum(1).sin(), "the value function has a term that joins"),
        ({}, lambda tau, x: (x * x.roll(2, 1)).sum(1), "not neighbours"),
        ({"dynamics": lambda t, x, u: u + 1e-30 * x.roll(3, 1)}, exact, "dynamics"),
        ({"dynamics": lambda t, x, u: u.roll(1, 1)}, exact, "its own control"),
        ({"dynamics": lambda t, x, u: u.erf()}, exact, "no enclosure for the operation erf"),
        ({"periodic": range(8)}, exact, "periodic"),
        ({"structure": Chain(3, states_per_site=2)}, exact, "2 states on each site"),
    ],
)
def test_a_chain_that_cannot_be_served_is_refused_with_the_reason(changes, value, reason):
    with pytest.raises(ValueError, match=reason):
        bound_of(ring(8, **changes), value, H, N, verify=True)


def test_each_site_is_proved_with_its_own_control_limits():
    # With x' = u and L = sum(x), the value is sum(x) tau - sum(limits) tau^2 / 2. This W takes every limit for 0.1.
    limits = torch.tensor([0.1, 1.0] * 2, dtype=torch.float64)
    changes = {"running_cost": lambda t, x, u: x.sum(1), "terminal_cost": None, "controls": Box(-limits, limits)}
    problem = ring(4, **changes, structure=Ring(actuator_period=2))
    certificate = bound_of(problem, lambda tau, x: tau * x.sum(1) - 0.2 * tau**2, H, 0.5, verify=True)
    distance = (2.2 - 0.4) * 0.5**2 / 2
    assert certificate.grade == "verified" and distance <= certificate.bound < 1.5 * distance


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"domain": Box([-1] * 8, [1, 3] * 4)}, "differ in their domain"),
        ({"state_limits": Box([-2, -3] * 4, [2] * 8)}, "differ in their state limits"),
        ({"controls": Ball(1.0, 8)}, "not a Box"),
    ],
)
def test_the_proof_does_not_trust_the_declaration(fields, reason):
    with pytest.raises(ValueError, match=reason):
        chains.require_verifiable(of_function(ring(8).altered(**fields), exact, H, N)[1])

import pytest
import torch
from cases import built_in, seeded, squares

from sdpi_rl import Ball, Box, Finite, Problem
from sdpi_rl.problem.minimisers import Hamiltonian, choose_minimiser, minimiser_gap
from sdpi_rl.scheme.envelope import extension_shift


def box(dim):
    return Box([-1] * dim, [2] * dim)


def affine(t, x, u):
    return x.sin() + (1 + x * x) * u


def coupled(u):
    return squares(u) + 2 * u.sum(1) ** 2


CASES = {
    "quadratic": (affine, squares, box(2), "separable"),
    "many controls": (affine, squares, box(12), "separable"),
    "no cost": (affine, lambda u: 0 * u[:, 0], box(2), "separable"),
    "concave": (affine, lambda u: -squares(u), box(2), "separable"),
    "ball": (lambda t, x, u: u, squares, Ball(1.5, 2), "isotropic"),
    "l1": (affine, lambda u: u.abs().sum(1) + 0.1 * squares(u), box(2), "kinked"),
    "l1, many": (affine, lambda u: u.abs().sum(1), box(12), "kinked"),
    "coupled": (affine, coupled, box(3), "coupled"),
    "coupled, more": (affine, coupled, box(5), "coupled"),
    "semidefinite": (affine, lambda u: u.sum(1) ** 2, box(2), "coupled"),
    "coupled ball": (affine, coupled, Ball(0.5, 2), "coupled"),
    "finite": (lambda t, x, u: u**3, squares, Finite([[-1, 0], [0, 0], [1, 2]]), "enumeration"),
    "sine": (lambda t, x, u: (2 * u).sin(), lambda u: 0.1 * squares(u), box(1), "numerical"),
    "steering": (lambda t, x, u: u[:, :1] * (u / 2).tan(), squares, box(2), "numerical"),
    "quartic, many": (affine, lambda u: (u**4).sum(1) + squares(u), box(12), "numerical"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_minimiser_is_found_by_probing_and_beats_brute_force(name):
    dynamics, cost, controls, kind = CASES[name]
    domain = Box([-1] * controls.dim, [1] * controls.dim)
    problem = Problem(dynamics, lambda t, x, u: squares(x) + cost(u), controls=controls, domain=domain, horizon=1)
    minimiser, generator = choose_minimiser(problem, domain), seeded()
    assert minimiser.kind == kind
    t, x, _ = problem.probe(64, domain, generator)
    hamiltonian = Hamiltonian(problem, t, x, 3 * domain.sample(64, generator))
    u = minimiser.minimise(hamiltonian)
    torch.testing.assert_close(controls.project(u), u)
    others = controls.sample(4000, generator)[:, None]
    nearby = controls.project(u + 1e-3 * torch.randn(300, *u.shape, generator=generator))
    best = torch.cat([hamiltonian(others), hamiltonian(nearby)]).amin(0)
    assert (hamiltonian(u[None])[0] - best).max() <= (1e-9 if minimiser.exact else 2e-3)
    assert minimiser_gap(hamiltonian, others[:64, 0], generator).max() > 0.1


def test_the_extension_clips_the_drift_and_keeps_the_control_term():
    problem, N = built_in("Duffing"), torch.tensor([2.1, 2.1]).double()
    x = torch.tensor([[1.5, 0.0], [2.0, 5.0], [-2.0, 0.0]]).double()
    t, u = torch.zeros(3).double(), torch.full((3, 1), 0.25).double()
    extended = problem.dynamics(t, x, u) + extension_shift(problem, t, x, N)
    assert extended.flatten().tolist() == pytest.approx([0, -3.1875 + 0.25, 4.2, -3.2 + 0.25, 0, 3.2 + 0.25])

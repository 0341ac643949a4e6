"""The projection of a control onto constraints, against closed forms and the user's own functions."""

import math

import pytest
import torch

from sdpi_rl import Ball, Box, Finite, Problem
from sdpi_rl.policies.lowered import Lowered
from sdpi_rl.policies.projection import Projection
from sdpi_rl.simulation.closed_loop import rollout

DT = 0.02
SQUARE = Box([-2, -2], [2, 2])


def integrator(constraints, controls=SQUARE):
    m = controls.dim
    return Problem(
        lambda t, x, u: u,
        lambda t, x, u: (x * x).sum(1) + (u * u).sum(1),
        controls=controls,
        domain=Box([-1] * m, [1] * m),
        horizon=1.0,
        constraints=constraints,
    )


def projected(problem, count=2000):
    t, x, u = problem.probe(count, problem.domain, torch.Generator().manual_seed(1))
    return t, x, u, Projection.of(problem, DT)(t, x, u)


def both_ways(value):
    return torch.stack([value, -value], 1)


KINDS = {
    "norm": (lambda t, x, u: u.norm(dim=1) - 1, SQUARE),
    "ellipse": (lambda t, x, u: u[:, 0] ** 2 + 9 * u[:, 1] ** 2 - 1, SQUARE),
    "diamond": (lambda t, x, u: u.abs().sum(1) - 1, SQUARE),
    "circle": (lambda t, x, u: both_ways(u.square().sum(1) - 1), SQUARE),
    "shares": (lambda t, x, u: both_ways(u.sum(1) - 1), Box([0] * 5, [1] * 5)),
    "pointing": (lambda t, x, u: torch.stack([u[:, :2].norm(dim=1) - u[:, 2], 0.5 - u[:, 2]], 1), Ball(2, 3)),
    "power": (lambda t, x, u: (x * u).sum(1) - 0.3, SQUARE),
    "balance": (lambda t, x, u: both_ways(u.sum(1) - x[:, 0] - t), SQUARE),
    "root": (lambda t, x, u: u.sqrt().sum(1) - 1.5, Box([0, 0], [2, 2])),
    "no limits": (lambda t, x, u: u[:, 0] - 2 * u[:, 1] + 1, Box([-math.inf, 0], [math.inf, math.inf])),
    "switches": (lambda t, x, u: u.sum(1) - 1, Finite([[0, 0], [0, 1], [1, 0], [1, 1]])),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_constraints_and_the_limits_are_kept(kind):
    constraints, controls = KINDS[kind]
    t, x, u, v = projected(integrator(constraints, controls))
    assert constraints(t, x, u).max() > 0.1
    assert constraints(t, x, v).max() < 1e-6
    assert torch.allclose(controls.project(v), v, rtol=0, atol=1e-12)


def test_a_norm_bound_scales_the_control_and_leaves_the_inside_alone():
    _, _, u, v = projected(integrator(*KINDS["norm"]))
    inside = u.norm(dim=1) < 1
    assert torch.equal(v[inside], u[inside])
    assert torch.allclose(v[~inside], torch.nn.functional.normalize(u[~inside]), atol=1e-3)


def test_shares_get_the_nearest_point_of_the_simplex():
    _, _, u, v = projected(integrator(*KINDS["shares"]))
    ordered = u.sort(1, descending=True).values
    level = ((ordered.cumsum(1) - 1) / torch.arange(1, 6)).amax(1, keepdim=True)
    assert torch.allclose(v, (u - level).clamp(min=0), atol=1e-9)


def test_a_constraint_with_the_state_is_kept_while_the_control_is_held():
    problem = integrator(*KINDS["power"])
    starts = problem.domain.sample(100, torch.Generator().manual_seed(0))
    policy = Projection.of(problem, DT).around(lambda t, x: torch.full_like(x, 2.0))
    assert rollout(problem, policy, starts, DT).violations.max() < 1e-6


def test_constraints_on_the_state_alone_are_left_to_the_policy():
    problem = integrator(lambda t, x, u: torch.stack([x[:, 0] - 0.5, u[:, 1] - 1], 1))
    assert Projection.of(problem, DT).rows == (1,)
    assert Projection.of(integrator(Box([-1, -1], [1, 1])), DT).around(print) is print


def test_a_constraint_out_of_reach_gets_the_limit_that_comes_nearest():
    *_, v = projected(integrator(lambda t, x, u: 10 - u[:, 0] + 0.5 * u[:, 1]))
    assert torch.allclose(v, torch.tensor([2.0, -2.0]).double().expand_as(v))


def test_its_derivative_is_that_of_the_closed_form():
    problem = integrator(*KINDS["norm"])
    projection = Projection.of(problem, DT)
    u = torch.tensor([[1.5, -0.7], [0.1, 0.2]], dtype=torch.float64)
    found = torch.autograd.functional.jacobian(lambda u: projection(u[:, 0].detach(), u.detach(), u), u)
    assert torch.allclose(found, torch.autograd.functional.jacobian(Ball(1, 2).project, u), atol=1e-4)


@pytest.mark.parametrize("kind", ["norm", "power", "switches"])
def test_it_can_be_recorded_and_translated(kind):
    problem = integrator(*KINDS[kind])
    policy = Projection.of(problem, DT).around(lambda t, x: problem.controls.project(3 * x))
    lowered = Lowered.of(policy, problem, problem.domain, torch.device("cpu"))
    found = lowered.to_casadi("policy")(0.3, [0.5, 0.4]).full().T
    expected = policy(torch.tensor([0.3]).double(), torch.tensor([[0.5, 0.4]], dtype=torch.float64))
    assert torch.allclose(torch.from_numpy(found), expected)


def test_it_is_saved_as_tensors_and_damage_is_refused():
    problem = integrator(*KINDS["power"])
    projection = Projection.of(problem, DT)
    assert Projection.from_tensors(problem, DT, projection.tensors()) == projection
    for damage in ({"passes": torch.tensor(10**9)}, {"rows": torch.tensor([0, 7])}):
        with pytest.raises(ValueError, match="damaged"):
            Projection.from_tensors(problem, DT, projection.tensors() | damage)

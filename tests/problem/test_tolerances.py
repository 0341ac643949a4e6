import math

import pytest
import torch
from cases import double_integrator, squares

from sdpi_rl import Box, Problem
from sdpi_rl.simulation.closed_loop import rollout

FIELD = Box([-10, -10], [10, 10])
FAR = Box([-1100, -1], [-900, 1])


def off_centre(x):
    return x - torch.tensor([1.0, 0.0])


# The deepest breach, or the half-width of the room inside.
NARROW = {
    "an obstacle": ({"constraints": lambda t, x, u: 0.4**2 - squares(off_centre(x)), "domain": FIELD}, 0.16),
    "a pebble far out": ({"constraints": lambda t, x, u: 0.01 - (x - 8).norm(dim=1), "domain": FIELD}, 0.01),
    "a bump": ({"constraints": lambda t, x, u: (-9 * squares(x - 5)).exp() - 0.9, "domain": FIELD}, 0.1),
    "a pebble beside a rock": (
        {"constraints": lambda t, x, u: (0.0025 - squares(x + 5)).maximum(16 - squares(x - 5)), "domain": FIELD},
        0.0025,
    ),
    "a limit just inside the control's": ({"constraints": lambda t, x, u: u - 0.999}, 0.001),
    "a far box": ({"target": Box([-0.05, -math.inf], [0.05, math.inf]), "domain": FAR}, 0.05),
    "two far walls": ({"target": lambda x: torch.stack([x[:, 0] - 500.05, 499.95 - x[:, 0]], 1), "domain": FAR}, 0.05),
    "a far ball": ({"target": lambda x: squares(x - 50) - 0.01, "domain": FAR}, 0.01),
    "a far square": ({"target": lambda x: (x - 50).abs().amax(1) - 0.1, "domain": FAR}, 0.1),
}


@pytest.mark.parametrize("kind", NARROW)
def test_a_tolerance_is_a_small_share_of_the_deepest_breach_and_of_the_room_inside(kind):
    changes, depth = NARROW[kind]
    (found,) = double_integrator(**changes).tolerances.values()
    assert 1e-4 * depth < found.min() and found.max() <= 0.0101 * depth


@pytest.mark.parametrize(
    "constraint",
    [
        lambda t, x, u: x[:, 0] - 0.5,
        lambda t, x, u: x[:, 0] - torch.where(t < 1.4, 1e6, 0.5),
        lambda t, x, u: (x[:, 0] - 0.5) * (t > 1),
        lambda t, x, u: (x[:, 0] - 0.5).relu(),
        lambda t, x, u: ((9 * (x[:, 0] - 0.5)).exp() - 1) / 9,
        lambda t, x, u: (x[:, 0] - 0.5).abs(),
    ],
)
def test_only_the_boundary_sets_the_tolerance(constraint):
    found = double_integrator(constraints=constraint).tolerances["constraints"]
    assert found.item() == pytest.approx(5e-4, rel=0.05)


def test_an_obstacle_whose_size_is_a_parameter_counts_at_its_smallest():
    functions = lambda t, x, u, p: u, lambda t, x, u, p: squares(u)
    disc = {"constraints": lambda t, x, u, p: p[:, 0] ** 2 - squares(x), "parameters": Box(0.01, 5)}
    assert Problem(*functions, controls=FIELD, domain=FIELD, horizon=1.0, **disc).tolerances["constraints"] <= 1e-6


def test_a_constraint_with_no_slope_gets_next_to_no_tolerance():
    problem = double_integrator(constraints=lambda t, x, u: torch.where(x[:, 0] > 0.5, 1.0, -1.0))
    assert 0 < problem.tolerances["constraints"] < 1e-6


def test_each_constraint_is_judged_in_its_own_units():
    problem = double_integrator(constraints=lambda t, x, u: (x - 0.5) * torch.tensor([1e6, 1e-6]), horizon=1e-9)
    starts = torch.tensor([[0.5001, 0.0], [0.51, 0.0], [0.0, 0.5001], [0.0, 0.51]], dtype=torch.float64)
    run = rollout(problem, lambda t, x: 0 * x[:, :1], starts, 1e-9)
    assert run.failed.tolist() == [False, True, False, True]
    assert run.violations.tolist() == pytest.approx([100, 1e4, 1e-10, 1e-8], rel=1e-3)


def test_hundreds_of_conditions_all_get_a_tolerance():
    dim = 300
    domain = Box([-1] * dim, [1] * dim)
    problem = double_integrator(dynamics=lambda t, x, u: u - x, domain=domain, constraints=Box([-2] * dim, [2] * dim))
    assert problem.tolerances["constraints"].tolist() == pytest.approx([2e-3] * 2 * dim, rel=0.01)


def turning(**changes):
    circle = {"controls": Box(-1, 1), "domain": Box(-math.pi, math.pi), "periodic": [0], "horizon": 2.0}
    return Problem(lambda t, x, u: u, lambda t, x, u: 1.0, **circle | changes)


@pytest.mark.parametrize("middle", [math.pi, -math.pi, 3 * math.pi])
def test_a_box_on_an_angle_keeps_its_part_beyond_the_seam(middle):
    arc = Box(middle - 0.5, middle + 0.5)
    starts = torch.tensor([[-2.0], [-3.0], [3.0]], dtype=torch.float64)
    run = rollout(turning(target=arc, stop_at_target=True), lambda t, x: 0 * x - 1, starts, 0.1)
    assert run.costs.tolist() == pytest.approx([math.pi - 2.5, 0, 0], abs=1e-5)
    run = rollout(turning(constraints=arc), lambda t, x: 0 * x - 0.1, starts, 0.1)
    assert run.violations.tolist() == pytest.approx([math.pi - 2.5, 0, 0])


def boat(limits, cost=lambda t, x, u: u[:, 0] ** 2):
    def dynamics(t, x, u):
        return u[:, :1] * torch.stack([u[:, 1].cos(), u[:, 1].sin()], 1)

    return Problem(dynamics, cost, controls=Box([0, limits[0], 0], [1, limits[1], 1]), domain=FIELD, horizon=1.0)


def test_a_control_is_an_angle_if_every_function_repeats_over_its_limits():
    assert boat((0, 2 * math.pi)).periodic_controls == (1,)
    assert boat((-3.1416, 3.1416)).periodic_controls == (1,)
    assert boat((0, math.pi)).periodic_controls == ()
    assert boat((-math.pi, math.pi), lambda t, x, u: squares(u)).periodic_controls == ()

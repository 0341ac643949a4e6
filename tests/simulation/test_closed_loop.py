import math

import numpy as np
import pytest
import torch
from cases import double_integrator, squares
from scipy.integrate import solve_ivp

from sdpi_rl import Box, Problem
from sdpi_rl.simulation.closed_loop import rollout


def held(value):
    return lambda t, x: x.new_full((len(x), 1), value)


def states(*rows):
    return torch.tensor(rows, dtype=torch.float64)


def robertson(t, x, u):
    a, b, c = x.unbind(1)
    return torch.stack(
        [1e4 * b * c - 0.04 * a * u[:, 0], 0.04 * a * u[:, 0] - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b], 1
    )


STIFF = {
    "only away from the domain": (robertson, [1.0, 0.0, 0.0], 40.0),
    "everywhere": (
        lambda t, x, u: torch.stack([1e5 * (x[:, 1].cos() - x[:, 0]), u[:, 0] * x[:, 0]], 1),
        [0.0, 0.0],
        3.0,
    ),
    "as the state grows": (
        lambda t, x, u: torch.stack([u[:, 0], x[:, 0] ** 6 * (t.sin() - x[:, 1])], 1),
        [0.0, 1.0],
        6.0,
    ),
}


@pytest.mark.parametrize("kind", STIFF)
def test_stiff_dynamics_agree_with_scipys_radau(kind):
    dynamics, start, horizon = STIFF[kind]
    cost = lambda t, x, u: squares(x)  # noqa: E731
    problem = Problem(dynamics, cost, controls=Box(0, 1), domain=Box(start, start), horizon=horizon)

    def field(t, y):
        point = states(t), states(y[:-1].tolist()), states([1.0])
        return np.append(dynamics(*point)[0], cost(*point))

    exact = solve_ivp(field, (0, horizon), [*start, 0], "Radau", rtol=1e-7, atol=1e-11).y[:, -1]
    run = rollout(problem, held(1.0), states(start), horizon / 100)
    np.testing.assert_allclose([*run.states[-1, 0], run.costs[0]], exact, rtol=1e-3)


def test_a_constraint_is_watched_between_the_steps():
    # The height t - t^2 / 2 peaks at 0.5 when t = 1, in the middle of a step.
    problem = double_integrator(constraints=Box([-math.inf] * 2, [0.45, math.inf]), horizon=2.0)
    run = rollout(problem, held(-1.0), states([0.0, 1.0], [0.0, 0.5]), 2 / 3)
    assert run.states[:, 0, 0].max() < 0.45
    assert run.violations.tolist() == pytest.approx([0.05, 0.0])


@pytest.mark.parametrize("target", [lambda x: (x[:, 0] - 0.3).abs() - 1e-5, Box([0.29999, -9], [0.30001, 9])])
def test_a_thin_target_crossed_within_a_step_ends_the_episode(target):
    problem = double_integrator(running_cost=lambda t, x, u: 1, target=target, stop_at_target=True)
    run = rollout(problem, held(1.0), states([0.0, 0.0], [0.3, 0.5], [0.5, 0.0]), 0.5)
    arrival = math.sqrt(2 * 0.29999)
    assert run.ends.tolist() == pytest.approx([arrival, 0, 1.5], abs=1e-5)
    assert run.costs[0] == pytest.approx(arrival + 0.29999**2 + arrival**2, abs=1e-5)
    assert run.violations.tolist() == pytest.approx([0, 0, 0.5 + 1.5**2 / 2 - 0.30001])


def test_a_discount_weighs_the_running_and_the_terminal_cost():
    problem = double_integrator(running_cost=lambda t, x, u: 1, discount=2.0)
    cost = rollout(problem, held(0.0), states([3.0, 0.0]), 0.05).costs[0]
    assert cost == pytest.approx((1 - math.exp(-3)) / 2 + 9 * math.exp(-3), rel=1e-6)


def test_a_runaway_that_cannot_be_followed_counts_as_diverged():
    def dynamics(t, x, u):
        gain = (2 * x[:, 0]).cos() + 2  # so far out it swings thousands of times in a step
        return torch.stack([x[:, 1] - x[:, 0], (x[:, 1] * (gain**2 - 1) - x[:, 0]) / 2], 1)

    run = rollout(double_integrator(dynamics=dynamics, horizon=0.5), held(0.0), states([1e5, -3e5]), 0.1)
    assert run.diverged and run.costs == math.inf

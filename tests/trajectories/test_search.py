"""The open-loop optimiser against IPOPT, closed forms and brute force."""

import itertools

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import torch

from benchmarks.ipopt import Ipopt, duffing
from benchmarks.unseen import bioreactor, tank_reactor
from envs.pendulum import problem as pendulum
from sdpi_rl import Ball, Box, Finite, Problem
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.integrator import step
from sdpi_rl.trajectories.search import optimise

SQUARE, STARTS = Box([-1, -1], [1, 1]), torch.tensor([[0.9, 0.7], [-0.5, 0.8]], dtype=torch.float64)


def second_order(acceleration, cost, terminal=None, limit=1.0, horizon=3.0):
    """A problem whose formulas take position, velocity and control, so that CasADi can read them too."""
    return Problem(
        lambda t, x, u: torch.stack([x[:, 1], acceleration(*x.T, u[:, 0])], 1),
        lambda t, x, u: cost(*x.T, u[:, 0]),
        terminal,
        controls=Box([-limit], [limit]),
        domain=SQUARE,
        horizon=horizon,
    )


def squares(p, v, u):
    return p**2 + v**2 + u**2


def test_duffing_matches_ipopt():
    problem = gym.make("sdpi_rl/Duffing-v0").unwrapped.problem
    solver = duffing()
    np.testing.assert_allclose(optimise(problem, STARTS, 0.01).costs, [solver(x) for x in STARTS], rtol=1e-5)


@pytest.mark.parametrize(
    ("acceleration", "cost", "limit", "horizon", "l1"),
    [
        pytest.param(lambda p, v, u: 2 * p + p**3 + u, squares, 8.0, 20.0, (0, 0), id="escapes in finite time, T=20"),
        pytest.param(lambda p, v, u: (1 - p**2) * v - p + u, squares, 1.0, 20.0, (0, 0), id="van der Pol, T=20"),
        pytest.param(lambda p, v, u: u + 0.3 * u**3 - p, squares, 1.0, 3.0, (0, 0), id="not affine"),
        pytest.param(lambda p, v, u: u, lambda p, v, u: p**2, 1.0, 4.0, (0, 0), id="bang-bang"),
        pytest.param(lambda p, v, u: u, lambda p, v, u: p**2 + v**2, 1.0, 4.0, (1, 0), id="L1 control cost"),
        pytest.param(lambda p, v, u: u, lambda p, v, u: 0.1 * u**2, 1.0, 3.0, (0, 1), id="kinked terminal cost"),
    ],
)
def test_hard_problems_match_ipopt(acceleration, cost, limit, horizon, l1):
    problem = second_order(
        acceleration, lambda p, v, u: cost(p, v, u) + l1[0] * u.abs(), lambda x: l1[1] * x.abs().sum(1), limit, horizon
    )
    solver = Ipopt(
        lambda x, u: ca.vertcat(x[1], acceleration(x[0], x[1], u)),
        lambda x, u: cost(x[0], x[1], u),
        lambda x: 0,
        limit,
        horizon,
        steps=80,
        l1=l1,
        substeps=4,
    )
    np.testing.assert_allclose(optimise(problem, STARTS, horizon / 80).costs, [solver(x) for x in STARTS], rtol=5e-4)


def test_units_do_not_matter():
    base = second_order(lambda p, v, u: u - p - p**3, squares)
    size = torch.tensor([1e3, 1e-3], dtype=torch.float64)
    scaled = Problem(
        lambda t, x, u: base.dynamics(t, (x - 300) / size, u / 50) * size / 100,
        lambda t, x, u: 1e-6 * base.running_cost(t, (x - 300) / size, u / 50),
        controls=Box([-50], [50]),
        domain=Box(300 - size, 300 + size),
        horizon=300.0,
    )
    found = optimise(scaled, 300 + size * STARTS, 10.0).costs
    np.testing.assert_allclose(1e4 * found, optimise(base, STARTS, 0.1).costs, rtol=1e-5)


def test_ball_controls_reach_the_distance_function():
    problem = Problem(
        lambda t, x, u: u, lambda t, x, u: 0, lambda x: x.norm(dim=1), controls=Ball(1, 2), domain=SQUARE, horizon=1.0
    )
    np.testing.assert_allclose(optimise(problem, STARTS, 0.1).costs, (STARTS.norm(dim=1) - 1).clamp(min=0), atol=1e-5)


def test_finite_controls_match_brute_force():
    problem = second_order(lambda p, v, u: u - p, squares).replace(controls=Finite([-1, 0, 0.5]), horizon=2.4)
    plans = torch.tensor(list(itertools.product([-1, 0, 0.5], repeat=8)), dtype=torch.float64)
    everything = [
        rollout(
            problem, lambda t, x: plans[:, round(float(t[0]) / 0.3), None], x.expand(len(plans), 2), 0.3
        ).costs.min()
        for x in STARTS
    ]
    np.testing.assert_allclose(optimise(problem, STARTS, 0.3).costs, everything, rtol=1e-9)


def test_functions_are_never_called_beyond_their_limits():
    def drain(t, x, u):
        assert (x >= 0).all() and (u >= 0).all()
        return u - x.sqrt()

    limits = {"controls": Box([0], [1]), "domain": Box([0.1], [1]), "state_limits": Box([0], [np.inf])}
    problem = Problem(drain, lambda t, x, u: x[:, 0] + u[:, 0], horizon=2.0, **limits)
    # With no inflow, sqrt(x) falls at rate 1/2 until the tank is empty.
    found = optimise(problem, torch.tensor([[0.25]], dtype=torch.float64), 0.05)
    assert float(found.costs) == pytest.approx(2 / 3 * 0.5**3, rel=1e-3)


def test_a_reactor_that_is_stiff_when_hot_reaches_its_better_optimum():
    # The other local optimum costs 0.244, and long steps fake one of 0.02.
    found = optimise(tank_reactor, tank_reactor.domain.center.expand(3, 2), 0.78 / 120)
    np.testing.assert_allclose(found.costs, 0.1331, rtol=1e-3)


def test_a_swing_up_is_found_where_pushing_straight_stalls():
    problem = Problem(
        lambda t, x, u: torch.stack([x[:, 1], 9.8 * x[:, 0].sin() + u[:, 0]], 1),
        lambda t, x, u: 1 - x[:, 0].cos() + 0.05 * x[:, 1] ** 2,
        controls=Box([-4], [4]),
        domain=Box([-np.pi, -2], [np.pi, 2]),
        horizon=5.0,
        periodic=[0],
    )
    found = optimise(problem, torch.tensor([[3.1, 0.0]], dtype=torch.float64), 0.1)
    assert found.states[-1].abs().max() < 0.05


def test_a_long_chain_is_stationary_under_autograd():
    problem = gym.make("sdpi_rl/SparseAllenCahn-v0", dim=64).unwrapped.problem.replace(
        controls=Box([-0.6] * 8, [0.6] * 8)
    )
    start = problem.sample_starts(2, torch.Generator().manual_seed(0))
    found = optimise(problem, start, 0.05)
    u, x, total = found.controls.clone().requires_grad_(), start, 0
    for held in u:
        x, cost = step(problem, torch.zeros(2, dtype=torch.float64), x, held, 0.05)
        total = total + cost
    total = total + problem.terminal_cost(x)
    total.sum().backward()
    np.testing.assert_allclose(total.detach(), found.costs, rtol=1e-12)
    assert 0 < (u.abs() == 0.6).double().mean() < 1
    assert (problem.controls.project(u - u.grad / 0.05) - u).abs().max() < 0.01


def test_a_warm_start_is_never_made_worse():
    # A needle that no gradient or search finds.
    problem = Problem(
        lambda t, x, u: u,
        lambda t, x, u: u[:, 0] ** 2 - 5.0 * ((u[:, 0] - 0.37).abs() < 1e-6),
        controls=Box([-1], [1]),
        domain=Box([0], [1]),
        horizon=1.0,
    )
    x, needle = torch.zeros(1, 1, dtype=torch.float64), torch.full((5, 1, 1), 0.37, dtype=torch.float64)
    assert float(optimise(problem, x, 0.2, [needle]).costs) <= 0.37**2 - 5 + 1e-9
    with pytest.raises(ValueError, match=r"shape \(5, 1, 1\)"):
        optimise(problem, x, 0.2, [needle[:4]])


def test_the_best_number_of_swings_is_found_from_every_start():
    # The costs are those of differential dynamic programming. One swing more costs about 2 more.
    starts = pendulum.domain.low + 2 * pendulum.domain.half_width * torch.rand(
        16, 2, generator=torch.Generator().manual_seed(3), dtype=torch.float64
    )
    np.testing.assert_allclose(
        optimise(pendulum, starts[[3, 5, 6, 8]], 0.025).costs, [2.342, 2.413, 2.514, 2.575], rtol=1e-3
    )


def test_a_stiff_culture_gains_nothing_from_a_coarse_step_or_a_wall():
    # Park and Ramirez's reactor yields 32.69 at best.
    assert float(optimise(bioreactor, bioreactor.domain.center[None], 0.075).costs) == pytest.approx(-32.69, rel=1e-3)

import math

import pytest
import torch

from sdpi_rl import Box, Problem
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.trajectories.regulator.steadying import Steadying
from sdpi_rl.trajectories.search import best_known
from sdpi_rl.trajectories.shooting import descend

STARTS = torch.tensor([[1.0], [-0.5]], dtype=torch.float64)


def scalar(growth, horizon, **more):
    return Problem(
        lambda t, x, u: growth * x + u,
        lambda t, x, u: (x * x + u * u).sum(1),
        controls=Box([-50], [50]),
        domain=Box([-1], [1]),
        horizon=horizon,
        **more,
    )


def test_feedback_lets_the_descent_reach_the_optimum_of_an_unstable_system():
    problem = scalar(3.0, 8.0)
    run = rollout(problem, lambda t, x: -12 * x, STARTS, 0.05)
    best = (3 + math.sqrt(10)) * STARTS[:, 0] ** 2
    law = Steadying(STARTS.new_tensor([[6.0]]), prices=STARTS.new_ones(1))
    steadied = descend(problem, run, 15, law=law)
    assert steadied.costs == pytest.approx(best, rel=5e-3)
    assert (descend(problem, run, 15).costs > 1.05 * best).all()


def test_a_constraint_and_a_target_are_met_at_the_known_cost():
    # Bryson and Denham's problem, whose cost is 4 / (9 l) for a limit l below 1 / 6.
    problem = Problem(
        lambda t, x, u: torch.stack([x[:, 1], u[:, 0]], 1),
        lambda t, x, u: u[:, 0] ** 2 / 2,
        controls=Box([-20], [20]),
        domain=Box([-0.2, -1], [0.2, 1]),
        horizon=1.0,
        constraints=lambda t, x, u: x[:, 0] - 1 / 9,
        target=Box([-1e-3, -1.001], [1e-3, -0.999]),
    )
    start = torch.tensor([[0.0, 1.0]], dtype=torch.float64)
    found = descend(problem, rollout(problem, lambda t, x: 0 * x[:, :1], start, 0.04), 25)
    assert not found.failed.any()
    assert float(found.costs) == pytest.approx(4.0, rel=0.02)


def test_the_best_known_paths_of_a_large_unstable_system_beat_a_poor_law():
    rates = torch.linspace(3, 4, 24, dtype=torch.float64)
    problem = Problem(
        lambda t, x, u: rates * x + u,
        lambda t, x, u: (x * x + u * u).sum(1),
        controls=Box([-50] * 24, [50] * 24),
        domain=Box([-1] * 24, [1] * 24),
        horizon=8.0,
    )
    x = problem.sample_starts(2, torch.Generator().manual_seed(0))
    poor = rollout(problem, lambda t, x: -1.4 * rates * x, x, 0.05)
    found = best_known(problem, x, 0.05, [poor], search=False)
    by_riccati = ((rates + (rates**2 + 1).sqrt()) * x * x).sum(1)
    assert not found.unsolved.any() and (poor.costs > 1.1 * by_riccati).all()
    assert (found.run.costs < 1.02 * by_riccati).all()

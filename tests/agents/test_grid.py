import itertools
import math

import numpy as np
import pytest
import torch
from cases import built_in, mean_cost

from sdpi_rl import Box, GridSolver, Problem

LINE = np.linspace(-1, 1, 51)[:, None]


def test_it_reproduces_an_analytic_semi_discrete_value():
    h, decay = math.pi / 20, 2 * (1 - math.cos(math.pi / 20)) / (math.pi / 20)

    def running_cost(t, x, u):
        return 1 + 0.5 * (math.sin(h) / h * (decay * (t - 1)).exp() * x[:, 0].sin()) ** 2 + 0.5 * u[:, 0] ** 2

    sets = {"controls": Box(-1, 1), "domain": Box(-math.pi, math.pi), "periodic": [0]}
    problem = Problem(lambda t, x, u: u, running_cost, lambda x: x[:, 0].cos(), horizon=1, **sets)
    nodes = h * np.arange(-20, 25)[:, None]
    found = GridSolver(h, 1.0, courant=0.01).learn(problem).value(0.0, nodes)
    np.testing.assert_allclose(found, math.exp(-decay) * np.cos(nodes[:, 0]) + 1, atol=2e-4)


def test_the_error_at_a_kink_falls_as_the_root_of_h():
    # The exact value is zero at the kink.
    solvers = [GridSolver(h, 0.5, courant=0.1).learn(built_in("Eikonal")) for h in (0.02, 0.005)]
    coarse, fine = (np.abs(solver.value(0.0, [[0.5]])).max() for solver in solvers)
    assert math.log(coarse / fine, 4) == pytest.approx(0.54, abs=0.06)


def test_policy_iteration_descends_to_the_bellman_solution():
    problem = built_in("Saturating")
    best = GridSolver(0.04, 0.5).learn(problem)
    values = [solver.value(0.0, LINE) for solver in GridSolver(0.04, 0.5).policy_iteration(problem, 7)]
    assert all((later <= earlier + 1e-12).all() for earlier, later in itertools.pairwise(values))
    np.testing.assert_allclose(values[-1], best.value(0.0, LINE), atol=1e-10)
    # With u = 0 the variance grows as 2 N h t, and the cost follows in closed form.
    frozen = GridSolver(0.04, 0.5).learn(problem, policy=lambda t, x: torch.zeros_like(x))
    np.testing.assert_allclose(frozen.value(0.0, LINE), LINE[:, 0] ** 2 + 0.03, atol=5e-4)
    # The Riccati solution is 1, so the optimal cost is x^2 / 2.
    assert mean_cost(problem, best.act) == pytest.approx(mean_cost(problem, lambda t, x: -x), rel=1e-3)


def test_what_cannot_work_is_refused_before_any_allocation():
    with pytest.raises(MemoryError, match="GiB"):
        GridSolver(1e-4).learn(built_in("Eikonal", dim=3))
    with pytest.raises(ValueError, match="up to 3 states"):
        GridSolver(0.1).learn(built_in("Eikonal", dim=4))
    with pytest.raises(ValueError, match=r"smallest N that works is 1\.25\b"):
        GridSolver(0.1, 1.0).learn(built_in("Duffing"))

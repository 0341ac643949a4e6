import math

import numpy as np
import pytest
import torch
from cases import built_in, double_integrator, seeded, squares
from scipy.integrate import solve_ivp

from sdpi_rl import Ball, Box, Chain, Finite, Problem, Ring
from sdpi_rl.graphs.graph import Graph, TraceError, trace
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.integrator import step

A = np.array([[0.0, 1.0], [-1.0, 0.0]])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dynamics": lambda t, x, u: u}, r"dynamics.*\(B, 2\)"),
        ({"dynamics": lambda t, x, u: x.T}, r"dynamics.*\(B, 2\)"),
        ({"running_cost": lambda t, x, u: x}, r"running_cost.*\(B,\)"),
        ({"terminal_cost": lambda x: (x * x).sum()}, r"terminal_cost.*\(B,\)"),
        ({"dynamics": lambda t, x, u: np.sin(x)}, "torch operations"),
        ({"dynamics": lambda t, x, u: np.stack([x[:, 1], u[:, 0]], 1)}, "torch operations"),
        ({"dynamics": lambda x, u: x}, "dynamics.*positional"),
        ({"dynamics": lambda t, x, u: x - x.mean(0)}, "each row alone"),
        ({"terminal_cost": lambda x: (x[:, 0] - 2).sqrt()}, "terminal_cost returned NaN at x=.*state_limits"),
        ({"domain": Box([-math.inf, 0], [1, 1])}, "domain must have finite bounds"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": math.nan}, "horizon must be"),
        ({"periodic": [2]}, "periodic names coordinate 2"),
        ({"state_limits": Box([0, 0], [1, 1])}, "must contain the domain"),
        ({"domain": Box([0] * 5000, [1] * 5000)}, "above the limit of 4,096"),
    ],
)
def test_a_bad_problem_is_refused_with_its_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        double_integrator(**changes)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Box([1], [0]), "low is above high"),
        (lambda: Box([0, 0], [1]), "one length"),
        (lambda: Box([math.nan], [1]), "NaN"),
        (lambda: Ball(-1, 2), "radius"),
        (lambda: Finite([]), "at least one"),
        (lambda: Finite([[1], [1, 2]]), "regular array"),
    ],
)
def test_a_bad_set_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def _filled(t, x, u):
    result = torch.zeros(len(x), 2)
    result[:, 0], result[:, 1] = x[:, 1], -x[:, 0]
    return result


def _in_place(t, x, u):
    x[:, 0] *= -1
    return x.flip(1)


LAYER = torch.nn.Linear(2, 2, bias=False)
LAYER.weight.data = torch.tensor(A).float()


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda t, x, u: x @ torch.tensor(A, dtype=torch.float32).T,
        lambda t, x, u: x @ A.T,
        lambda t, x, u: (A @ x.T).T,
        lambda t, x, u: x.flip(1) * np.array([1, -1]),
        lambda t, x, u: LAYER(x),
        lambda t, x, u: LAYER(x.float()),
        _filled,
        _in_place,
    ],
)
def test_constants_of_any_kind_keep_float64_accuracy_and_can_be_recorded(dynamics):
    problem = double_integrator(dynamics=dynamics)
    t, x, u = problem.probe(20, problem.domain, seeded())
    expected = x @ torch.tensor(A).T
    assert torch.equal(problem.dynamics(t, x, u), expected)
    assert torch.equal(trace(problem.dynamics, [t, x, u])(t[:3], x[:3], u[:3]), expected[:3])
    assert not problem.dynamics(t, x, u).requires_grad


def test_costs_may_be_columns_or_constants():
    problem = double_integrator(running_cost=lambda t, x, u: 2, terminal_cost=lambda x: x[:, :1])
    t, x, u = problem.probe(4, problem.domain, seeded())
    assert problem.running_cost(t, x, u).tolist() == [2.0] * 4
    assert torch.equal(problem.terminal_cost(x), x[:, 0])


def test_a_graph_refuses_operations_off_the_whitelist():
    for name in ("from_file.default", "__class__.default", "rand.default", "as_strided.default"):
        with pytest.raises(TraceError, match="not supported"):
            Graph([[name, [], {}]], {"value": 0}, [])
    with pytest.raises(TraceError, match="branches"):
        trace(lambda x: x if x.sum() > 0 else -x, [torch.ones(12, 2)])


def test_a_step_has_fourth_order_against_scipy():
    problem = built_in("Duffing")

    def flow(t, y):
        return [y[1], 0.5 - y[0] - 0.5 * y[0] ** 3, 0.5 * (y[0] ** 2 + y[1] ** 2) + 0.0625]

    exact = solve_ivp(flow, (0, 0.8), [1, -0.5, 0], rtol=1e-13, atol=1e-13).y[:, -1]
    start = torch.zeros(1).double(), torch.tensor([[1, -0.5]]).double(), torch.tensor([[0.5]]).double()
    errors = []
    for substeps in (8, 16):
        x, cost = step(problem, *start, 0.8, substeps)
        errors.append(np.abs(np.append(x, cost) - exact).max())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


def test_a_diverging_rollout_is_marked_and_the_others_go_on():
    problem = Problem(
        lambda t, x, u: x**3, lambda t, x, u: squares(x), controls=Box(-1, 1), domain=Box(-1, 1), horizon=1
    )
    path = rollout(problem, lambda t, x: 0 * x, torch.tensor([[0.1], [5.0]]).double(), 0.01)
    assert path.diverged.tolist() == [False, True]
    assert path.costs.tolist() == [pytest.approx(-0.5 * math.log(0.98)), math.inf]


def _chain(dynamics, structure, sites=40, **changes):
    actuators = structure.actuators(sites)
    arguments = {"running_cost": lambda t, x, u: squares(x) + squares(u), "horizon": 1, "structure": structure}
    sets = {"controls": Box([-1] * actuators, [1] * actuators), "domain": Box([-1] * sites, [1] * sites)}
    return Problem(dynamics, **arguments | sets | changes)


@pytest.mark.parametrize(
    ("dynamics", "structure", "changes", "cause"),
    [
        (lambda t, x, u: x.roll(2, 1) + u, Ring(), {}, "does not describe dynamics"),
        (lambda t, x, u: x.roll(1, 1) + u, Chain(), {}, "does not describe dynamics"),
        (lambda t, x, u: x * torch.arange(x.shape[1]) + u, Chain(), {}, "does not describe dynamics"),
        (lambda t, x, u: x / x.shape[1] + u, Ring(), {}, "does not describe dynamics"),
        (lambda t, x, u: x * torch.ones(40) + u, Chain(), {}, "any number of sites"),
        (lambda t, x, u: u, Ring(), {"terminal_cost": lambda x: x.sum(1) ** 2}, "does not describe terminal_cost"),
        (lambda t, x, u: u, Ring(actuator_period=3), {}, "multiple of its actuator_period"),
        (lambda t, x, u: u, Ring(), {"domain": Box([-1] * 40, range(40))}, "same domain at every site"),
    ],
)
def test_a_wrong_structure_is_refused(dynamics, structure, changes, cause):
    with pytest.raises(ValueError, match=cause):
        _chain(dynamics, structure, **changes)

import math

import pytest
import torch
from cases import built_in, double_integrator, seeded, squares

from sdpi_rl import Box, Problem, Ring

ENDLESS = {"horizon": math.inf, "terminal_cost": None}


def with_set_point(**changes):
    return Problem(
        lambda t, x, u, p: u / p[:, 1:],
        lambda t, x, u, p: squares(x - p[:, :1]) + squares(u),
        **{"controls": Box(-1, 1), "domain": Box(-1, 1), "parameters": Box([0, 1], [1, 2]), "horizon": 1.0} | changes,
    )


def test_parameters_become_states_that_never_move_and_come_back():
    problem = with_set_point(constraints=Box(-2, 2), target=lambda x, p: x - p[:, :1])
    joined = problem.joined
    t, z, u = joined.probe(4, joined.domain, seeded())
    x, p = z[:, :1], z[:, 1:]
    assert joined.dynamics(t, z, u).tolist() == [[a / b, 0, 0] for a, b in zip(u[:, 0].tolist(), p[:, 1].tolist())]
    assert torch.equal(joined.constraints(t, z, u), torch.cat([-2 - x, x - 2], 1)) and joined.posed is problem
    again = joined.replace(horizon=2.0).posed
    assert (again.dim, again.parameters.dim, again.horizon) == (1, 2, 2.0)
    assert torch.equal(again.target(x, p), x - p[:, :1]) and torch.equal(again.dynamics(t, x, u, p), u / p[:, 1:])


@pytest.mark.parametrize("limits", [(-1e6, 1e6), (-math.inf, math.inf), (-1, 1e9)])
def test_limits_that_mean_none_are_cut_to_where_the_cost_forbids_more(limits):
    typical = double_integrator(controls=Box(*limits)).typical_controls
    assert 10 < typical.high < 100 and (typical.low == -1 if limits[0] == -1 else -100 < typical.low < -10)


def test_an_unbounded_control_is_its_own_action():
    box, action = Box([0, 0], [math.inf, 4]), torch.tensor([[7.0, 0.5], [-3.0, 2.0]]).double()
    assert box.from_action(action).tolist() == [[7, 3], [0, 4]]
    assert box.to_action(box.from_action(action)).tolist() == [[7, 0.5], [0, 1]]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"controls": Box(0, math.inf), "running_cost": lambda t, x, u: squares(x), "control_names": ["fuel"]},
            "fuel has no upper",
        ),
        ({"stop_at_target": True}, "needs a target"),
        ({"target": Box([0, 0], [0, 1])}, "Give a tolerance"),
        ({"constraints": Box(-1, 1)}, "all 2 states"),
        ({"constraints": lambda t, x, u: x[:, 0] < 1}, "not booleans"),
        ({"horizon": math.inf}, "never be paid"),
        (ENDLESS | {"running_cost": lambda t, x, u: squares(x) * (t > 100)}, "running_cost depends on t"),
        (ENDLESS | {"target": Box([0, 0], [1, 1])}, "stop_at_target=True"),
        ({"discount": -1}, "discount"),
        ({"state_names": ["a", "a"]}, "2 different"),
        ({"parameters": Box(0, 1)}, r"dynamics\(t, x, u, p\) failed"),
        ({"state_names": ["level", "flow"], "terminal_cost": lambda x: x[:, 0].log()}, "NaN at level=-.*flow="),
    ],
)
def test_bad_problems_are_refused_by_their_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        double_integrator(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": lambda t, x, u: x[:, 1:] - x[:, :-1] - 1},
        {"controls": Box([-math.inf] * 8, [math.inf] * 8)},
        ENDLESS,
    ],
)
def test_a_chain_with_what_a_short_one_cannot_serve_is_taken_at_its_full_length(changes):
    chain = built_in("CoupledLQR", dim=8)
    problem = chain.replace(**changes)
    assert problem.structure == chain.joined.structure and problem.joined.structure is None
    assert problem.joined.posed is problem and problem.typical_controls.is_bounded


def test_a_chain_takes_parameters_up_to_the_size_of_any_other_problem():
    def ring(sites):
        box = Box([-1] * sites, [1] * sites)
        functions = lambda t, x, u, p: u + p * (x.roll(1, 1) - x), lambda t, x, u, p: squares(x)
        return Problem(*functions, controls=box, domain=box, horizon=1.0, parameters=Box(1, 2), structure=Ring())

    assert ring(8).joined.dim == 9
    with pytest.raises(ValueError, match="Ring with parameters is 5,000, above the limit of 4,096"):
        ring(5000)


def test_thousands_of_unlimited_controls_are_not_probed_one_by_one():
    calls = []

    def cost(t, x, u):
        calls.append(len(t))
        return squares(x) + squares(u)

    free, domain = Box([-math.inf] * 1000, [math.inf] * 1000), Box([-1] * 1000, [1] * 1000)
    typical = Problem(lambda t, x, u: u, cost, controls=free, domain=domain, horizon=1.0).typical_controls
    assert len(calls) < 30 and (typical.high == -typical.low).all() and 10 < typical.high.min() < 1000

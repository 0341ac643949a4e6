"""A frozen problem keeps what it was made from, and constants of any type are promoted."""

import copy
import types

import numpy as np
import pytest
import torch
from cases import built_in, double_integrator, seeded, squares

from sdpi_rl import Box, Problem, Ring
from sdpi_rl.problem.frozen import ChangedProblemError, frozen, require_unchanged, unsaveable
from sdpi_rl.problem.locality import resized


def answers(problem, point):
    return torch.cat([f(*f.own(*point)).flatten() for f in problem.functions.values()])


def test_nothing_that_is_rebound_or_edited_reaches_a_frozen_problem():
    weight, matrix, layer = 1.0, np.eye(2), torch.nn.Linear(2, 1)
    settings, walls, controls = types.SimpleNamespace(gain=2.0), Box([-3, -3], [3, 3]), Box([-1], [1])
    problem = double_integrator(
        dynamics=lambda t, x, u, p: x @ matrix + settings.gain * u + p,
        running_cost=lambda t, x, u, p: weight * squares(x),
        terminal_cost=lambda x, p: layer(x),
        constraints=walls,
        state_limits=walls,
        controls=controls,
        parameters=Box([0], [1]),
    ).joined
    point = problem.probe(9, problem.domain, seeded())
    expected, kept = answers(problem, point), frozen(problem)
    weight, settings.gain = 5.0, 0.0
    matrix *= 2
    for tensor in (layer.weight.data, walls.high, controls.high, problem.state_limits.high):
        tensor.zero_()
    for same in (kept, copy.deepcopy(kept), frozen(kept), frozen(kept.strict()), kept.posed.replace().joined):
        assert torch.equal(answers(same, point), expected)
    assert kept.controls.high == 1 and kept.moving == 2 and not torch.equal(answers(problem, point), expected)
    require_unchanged(kept)
    assert unsaveable(kept) is None


def test_a_built_in_problem_keeps_its_origin():
    assert frozen(built_in("Duffing")).origin == built_in("Duffing").origin is not None


def test_a_change_to_what_cannot_be_recorded_is_named():
    weight = 1.0
    problem = double_integrator(running_cost=lambda t, x, u: weight * squares(x) if x.max() < 99 else 0 * t)
    kept = frozen(problem)
    assert "running_cost cannot be recorded, because it branches" in unsaveable(problem)
    require_unchanged(kept)
    weight = 0.1
    with pytest.raises(ChangedProblemError, match=r"running_cost has changed .* weight was 1.0 and is 0.1"):
        require_unchanged(kept)


def test_what_cannot_be_exported_is_said():
    message = unsaveable(double_integrator(terminal_cost=lambda x: (x[:, 0] + 9).lgamma()))
    assert message == "terminal_cost uses the operation lgamma, which can be saved but not exported."


def test_a_frozen_chain_can_be_resized_until_its_function_changes():
    coupling, box = np.array([0.5], np.float32), Box([-1] * 40, [1] * 40)
    problem = Problem(
        lambda t, x, u: coupling * x.roll(1, 1) + u,
        lambda t, x, u: squares(x) + squares(u),
        controls=box,
        domain=box,
        horizon=1,
        structure=Ring(1),
    )
    kept = frozen(problem)
    for chain in (kept, resized(kept, 8), frozen(resized(kept, 8))):
        t, x, u = chain.probe(3, chain.domain, seeded())
        assert chain.resizable and torch.equal(chain.dynamics(t, x, u), 0.5 * x.roll(1, 1) + u)
    coupling[0] = 0.25
    t, x, u = kept.probe(3, box, seeded())
    assert torch.equal(kept.dynamics(t, x, u), 0.5 * x.roll(1, 1) + u)
    require_unchanged(kept)
    with pytest.raises(ChangedProblemError, match="dynamics has changed"):
        require_unchanged(kept, at_any_length=True)


SWAP, ORDER, FIRST = np.array([[0, 1], [1, 0]]), np.array([1, 0]), np.array([True, False])


@pytest.mark.parametrize(
    "swap",
    [
        lambda x: x @ SWAP,
        lambda x: (SWAP @ x.T).T,
        lambda x: x @ SWAP.astype(bool),
        lambda x: x @ torch.tensor([[0, 1], [1, 0]]).T,
        lambda x: torch.linalg.solve(torch.tensor(SWAP), x.T).T,
        lambda x: torch.einsum("ij,bj->bi", torch.tensor(SWAP), x),
        lambda x: x[:, ORDER] - FIRST + FIRST,
        lambda x: torch.cat([x[:, ~FIRST], x[:, FIRST] * ((x[:, :1] < 9) & FIRST[:1])], 1),
    ],
)
def test_integers_and_booleans_are_numbers_or_indices_as_they_are_used(swap):
    problem = double_integrator(dynamics=lambda t, x, u: swap(x))
    t, x, u = problem.probe(9, problem.domain, seeded())
    for each in (problem, frozen(problem)):
        torch.testing.assert_close(each.dynamics(t, x, u), x.flip(1), rtol=0, atol=1e-15)
    assert unsaveable(problem) is None

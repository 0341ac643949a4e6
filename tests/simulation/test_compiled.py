"""The compiled step against torch, which is its reference."""

import math
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from cases import double_integrator, seeded, squares

from sdpi_rl import SDPI, Box
from sdpi_rl.graphs import c
from sdpi_rl.graphs.c import lanes
from sdpi_rl.problem.frozen import frozen
from sdpi_rl.simulation import compiled
from sdpi_rl.simulation.closed_loop import rollout

pytestmark = pytest.mark.skipif(not any(map(shutil.which, ("cc", "gcc", "clang"))), reason="no C compiler")
TABLE = torch.tensor([0.0, 0.3, -0.2, 0.1], dtype=torch.float64)


def swinging(t, x, u):
    wind = TABLE[(2 * t).long().clamp(0, 3)]
    return torch.stack([x[:, 1], u[:, 0] + wind - 4 * x[:, 0].sin() - 0.2 * (x[:, 1] + 0.3).sign()], 1)


def everything():
    return double_integrator(
        dynamics=swinging,
        constraints=lambda t, x, u: torch.stack([x[:, 1] - 1.5, u[:, 0] * x[:, 1] - 1], 1),
        target=Box([-0.2, -1], [0.2, 1]),
        stop_at_target=True,
        discount=0.3,
        domain=Box([-math.pi, -1], [math.pi, 1]),
        periodic=[0],
        state_limits=Box([-math.inf, -3], [math.inf, 3]),
    )


def played(problem, count=32):
    return rollout(problem, lambda t, x: (-x[:, 1:]).tanh(), problem.sample_starts(count, seeded()), 0.03)


def kernels(problem):
    return {key[1].__name__: fact.code for key, fact in problem._facts.items() if key[0] is compiled._kernel_for}


def assert_same(run, other):
    torch.testing.assert_close(vars(run), vars(other), rtol=1e-9, atol=1e-9)


def test_compiled_rollouts_are_those_of_torch():
    problem = everything()
    expected = played(problem)
    assert not kernels(problem) and 0 < expected.failed.sum() < 32
    assert_same(played(frozen(problem)), expected)
    assert [name for name, code in kernels(problem).items() if code] == ["piece", "zoom", "is_jump"]
    assert pickle.loads(pickle.dumps(problem._facts)).keys() == problem._facts.keys()


def test_torch_takes_over_with_no_compiler(monkeypatch):
    monkeypatch.setenv("PATH", "")
    lanes._built.cache_clear()
    problem = double_integrator()
    assert_same(played(frozen(problem)), played(problem))
    assert kernels(problem) == {"piece": None}


def test_code_that_disagrees_with_torch_is_dropped(monkeypatch):
    real = c.Code.bound
    monkeypatch.setattr(c.Code, "bound", lambda *given: lambda *inputs: 1.001 * real(*given)(*inputs))
    problem = double_integrator()
    assert_same(played(frozen(problem)), played(problem))
    assert kernels(problem) == {"piece": None}


def test_a_long_rollout_is_compiled_and_still_sees_a_function_that_was_edited():
    weight = [1.0]
    problem = double_integrator(running_cost=lambda t, x, u: weight[0] * squares(x), terminal_cost=None)
    before = played(problem, 500).costs
    assert kernels(problem)["piece"]
    weight[0] = 2.0
    torch.testing.assert_close(played(problem, 500).costs, 2 * before)


def released(name):
    return SDPI.load(Path(__file__).parents[1] / "release/format_2/shipped" / name).result


def forms(problem):
    return list(problem.derived(compiled._compiler_for)._known.values())


@pytest.mark.parametrize("name", ["crane", "duffing"])
def test_a_long_rollout_compiles_the_policy_too(name):
    result = released(name)
    x = result.problem.sample_starts(203, seeded())
    expected = rollout(result.problem, lambda t, x: result.policy(t, x), x, result.dt)
    assert not forms(result.problem)
    run = rollout(result.problem, result.policy, x, result.dt)
    assert all(forms(result.problem)) and not torch.equal(run.controls, expected.controls)
    torch.testing.assert_close(run.controls, expected.controls, rtol=0, atol=1e-7)


@torch.no_grad()
def test_policies_that_differ_in_their_weights_share_code_and_each_acts_as_itself():
    result = released("reactor")
    t, x, _ = result.problem.probe(21, result.problem.domain, seeded())
    policies = [result.law, result.law.with_theta(0.9 * result.law.theta)]
    controls = [compiled.quickened(policy, result.problem)(t, x) for policy in policies]
    assert len(forms(result.problem)) == 1 and not torch.allclose(*controls)
    torch.testing.assert_close(controls, [policy(t, x) for policy in policies], rtol=1e-12, atol=1e-12)


def test_code_is_the_same_without_the_vector_library(monkeypatch):
    monkeypatch.setattr(lanes, "_FLAGS", (("-no-such-flag",), lanes._FLAGS[-1]))
    lanes._built.cache_clear()
    problem = everything()
    assert_same(played(frozen(problem)), played(problem))
    assert all(kernels(problem).values())

"""Exported laws against the agent's own, for each kind of policy and problem. The C is compiled and run."""

import copy
import dataclasses
import functools
import io
import math
import shutil
import subprocess
from pathlib import Path

import casadi
import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import double_integrator, seeded, squares, untested

from sdpi_rl import SDPI, Box, ControlEnv, Finite
from sdpi_rl.cli import main
from sdpi_rl.export import export, to_casadi
from sdpi_rl.policies.latency import CompiledPolicy

pytestmark = pytest.mark.filterwarnings("ignore::sdpi_rl.ConvergenceWarning", "ignore:.*outside the trained region")
ROOT = Path(__file__).parents[2]
KNOTS, DRAG = torch.tensor([-9.0, -0.5, 0.2, 9.0]), torch.tensor([3.0, 0.1, 0.4, 2.0])
MAIN = """
#include <stdio.h>
#include "law.h"
int main(void) {
  double t, x[LAW_STATES + LAW_PARAMETERS], u[LAW_CONTROLS];
  while (scanf("%lf", &t) == 1) {
    for (int i = 0; i < LAW_STATES + LAW_PARAMETERS; i++) if (scanf("%lf", x + i) != 1) return 1;
    law(t, x, u);
    for (int i = 0; i < LAW_CONTROLS; i++) printf("%.17g ", u[i]);
    puts("");
  }
  return 0;
}
"""


def machine(t, x, u):
    """A mass matrix, and a drag that is looked up."""
    cell = (torch.searchsorted(KNOTS, x[:, 1].contiguous()) - 1).clamp(0, 2)
    drag = DRAG[cell] + (DRAG[cell + 1] - DRAG[cell]) * (x[:, 1] - KNOTS[cell]) / (KNOTS[cell + 1] - KNOTS[cell])
    mass = (2 + (math.pi * x[:, 0]).cos())[:, None, None] * torch.eye(2) + 0.3
    return torch.linalg.solve(mass, torch.stack([x[:, 1], u[:, 0] * drag - (math.pi * x[:, 0]).sin()], 1))


def coupled(controls):
    return double_integrator(
        dynamics=lambda t, x, u: u[:, :2], running_cost=lambda t, x, u: squares(u) + u.sum(1) ** 2, controls=controls
    )


def fitted(env):
    result = trained(env, guides=True)
    assert result.policy.kind == "fitted"
    return result


def trained(problem, **settings):
    return untested(problem, steps=1, **settings).result


RESULTS = {
    "duffing": lambda: SDPI.load(ROOT / "agents/duffing").result,
    "chain": lambda: trained(gym.make("sdpi_rl/SparseAllenCahn-v0", dim=48)),
    "machine": lambda: trained(double_integrator(dynamics=machine, periodic=[0], state_limits=Box([-1, -3], [1, 3]))),
    "finite": lambda: trained(double_integrator(controls=Finite([-1, 0, 2]))),
    "ball": lambda: SDPI.load(ROOT / "agents/eikonal").result,
    "coupled": lambda: trained(coupled(Box([-0.2, -1], [1, 0.2]))),
    "numerical": lambda: trained(double_integrator(dynamics=lambda t, x, u: torch.cat([x[:, 1:], u.sin()], 1))),
    "module": lambda: trained(
        double_integrator(),
        value_model=torch.nn.Sequential(
            torch.nn.Linear(3, 5), torch.nn.LayerNorm(5), torch.nn.GELU(), torch.nn.PReLU(), torch.nn.Linear(5, 1)
        ),
        hidden=None,
    ),
    "set-point": lambda: trained(
        ControlEnv(
            double_integrator(
                dynamics=lambda t, x, u, p: torch.cat([x[:, 1:], u], 1),
                running_cost=lambda t, x, u, p: squares(x - p) + squares(u),
                terminal_cost=None,
                controls=Box([-math.inf], [math.inf]),
                parameters=Box([-1], [1]),
                horizon=math.inf,
                discount=0.5,
                state_names=["*/ height", "speed??/"],
            ),
            0.1,
            episode_time=2.0,
        ),
        guides=True,
    ),
    "greedy set-point": lambda: dataclasses.replace(
        result_of("set-point"), policy=result_of("set-point").solution.policy
    ),
    "fitted": lambda: fitted(ControlEnv(double_integrator(target=Box([-0.2, -0.2], [0.2, 0.2]), horizon=4.0), 0.2)),
}


@functools.cache
def result_of(name):
    torch.manual_seed(0)
    return RESULTS[name]()


@pytest.fixture(params=RESULTS)
def case(request):
    """A result, fresh points that float32 can hold, and its controls there."""
    result = result_of(request.param)
    t, x = (z.float().double() for z in result.problem.probe(20, result.problem.domain, seeded(9))[:2])
    with torch.no_grad():
        return result, t.numpy(), x.numpy(), result.policy(0 * t if result.problem.is_endless else t, x).numpy()


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_c_compiles_cleanly_and_matches(case, tmp_path):
    result, t, x, expected = case
    export(result, tmp_path / "law.c")
    (tmp_path / "main.c").write_text(MAIN)
    command = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "main.c", "law.c", "-lm", "-o", "law"]
    subprocess.run(command, cwd=tmp_path, check=True)
    rows = "\n".join(" ".join(map(repr, row)) for row in np.column_stack([t, x]).tolist())
    printed = subprocess.run([tmp_path / "law"], input=rows, capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(np.loadtxt(io.StringIO(printed), ndmin=2), expected, rtol=0, atol=1e-6)
    source = (tmp_path / "law.c").read_text()
    assert "alloc" not in source and str(ROOT) not in source and source.count("#include") == 1


def test_onnx_matches_for_any_batch(case, tmp_path):
    onnxruntime, (result, t, x, expected) = pytest.importorskip("onnxruntime"), case
    export(result, tmp_path / "law.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "law.onnx")
    for rows in (slice(None), slice(1)):
        (u,) = session.run(["u"], {"t": t[rows].astype(np.float32), "x": x[rows].astype(np.float32)})
        np.testing.assert_allclose(u, expected[rows], rtol=1e-6, atol=1e-6)
    assert b".py" not in (tmp_path / "law.onnx").read_bytes()


def test_casadi_functions_match_and_take_symbols(case):
    result, t, x, expected = case
    control, value = to_casadi(result)
    parts = [part.T for part in np.split(x, [result.problem.moving], 1) if part.size]
    assert control.name_in() == ["t", "x", "p"][: 1 + len(parts)]
    np.testing.assert_allclose(control(t[None], *parts).T, expected, rtol=0, atol=1e-6)
    times, states = torch.tensor(0 * t if result.problem.is_endless else t), torch.tensor(x, requires_grad=True)
    values = result.value(times, states)
    np.testing.assert_allclose(value(t[None], *parts).full()[0], values.detach(), rtol=1e-6, atol=1e-9)
    state = casadi.SX.sym("x", result.problem.moving)
    slope = casadi.Function(
        "slope", [state], [casadi.gradient(value(t[0], state, *(p[:, 0] for p in parts[1:])), state)]
    )
    exact = torch.autograd.grad(values[0], states)[0][0, : result.problem.moving]
    np.testing.assert_allclose(slope(parts[0][:, 0]).full()[:, 0], exact, rtol=1e-5, atol=1e-7)


def test_one_state_is_answered_without_torch_and_after_copying():
    agent, calls = SDPI.load(ROOT / "agents/duffing"), []

    def policy(t, x):
        calls.append(len(x))
        return agent.result.policy(t, x)

    quick, state = CompiledPolicy(agent.problem, policy), np.array([0.3, -0.2])
    expected = agent.control(0.4, [state, state])[0]
    with torch.inference_mode():
        assert quick.one(0.4, state) == pytest.approx(expected, abs=1e-9) and 0 < abs(expected) < 1
    calls.clear()
    assert quick.one(0.4, state) == agent.control(0.4, state) and not calls
    assert copy.deepcopy(agent).control(0.4, state) == agent.control(0.4, state)


def test_a_law_that_branches_is_called_as_it_is_and_not_exported(tmp_path):
    result = dataclasses.replace(result_of("finite"), policy=lambda t, x: x[:, :1] if x.max() < 99 else x[:, 1:])
    assert CompiledPolicy(result.problem, result.policy).one(0.0, np.array([1.0, 100.0])) == [100.0]
    for name in ("law.c", "law.onnx"):
        with pytest.raises(ValueError, match="cannot be exported, because it branches"):
            export(result, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_c(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "agents/duffing", tmp_path / "run")
    assert main(["export", str(folder), "--format", "c"]) == 0
    assert "void policy(double t, const double *x, double *u);" in (folder / "policy.h").read_text()
    assert main(["export", str(folder), "--precision", "float32"]) == 0
    assert "void policy(float t, const float *x, float *u);" in (folder / "policy.h").read_text()
    assert main(["export", str(folder), "--format", "c", "--out", str(tmp_path / "law.onnx")]) != 0
    assert "ends in .c" in capsys.readouterr().err and not (tmp_path / "law.onnx").exists()

"""The exported C, compiled and run: both precisions, the whole controller, and the checks made before writing."""

import ctypes
import dataclasses
import functools
import math
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import double_integrator, seeded, squares, untested

from sdpi_rl import SDPI, Box, ControlEnv, Plant
from sdpi_rl.export import export
from sdpi_rl.export.names import c_name
from sdpi_rl.policies.projection import Projection

pytestmark = [
    pytest.mark.skipif(not (shutil.which("gcc") and shutil.which("g++")), reason="no C and C++ compilers"),
    pytest.mark.filterwarnings("ignore::sdpi_rl.ConvergenceWarning", "ignore:.*outside the trained region"),
]
RELEASED = Path(__file__).parents[1] / "release/format_2/shipped"
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Werror"]
PRECISIONS = {"float64": 1e-6, "float32": 1e-3}  # the error allowed, of the control's range


class Compiled:
    """law.c in a folder, as a program of the user's would call it."""

    def __init__(self, folder, precision):
        command = ["gcc", "-std=c99", "-O2", *STRICT, "-shared", "-fPIC", "law.c", "-lm", "-o", "law.so"]
        subprocess.run(command, cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "law.so"))
        self.precision = precision
        self.u = np.zeros(int(re.search(r"LAW_CONTROLS (\d+)", (folder / "law.h").read_text())[1]), precision)

    def law(self, t, x):
        time = ctypes.c_float(t) if self.precision == "float32" else ctypes.c_double(t)
        self.library.law(time, np.array(x, self.precision).ctypes, self.u.ctypes)
        return self.u.copy()

    def reset(self):
        memory = np.full(4096, np.nan)
        self.library.law_reset(memory.ctypes)
        return memory

    def step(self, memory, y):
        status = self.library.law_step(memory.ctypes, np.array(y, self.precision).ctypes, self.u.ctypes)
        return status, self.u.copy()


def built(agent, folder, precision="float64"):
    agent.export(folder / "law.c", precision=precision)
    return Compiled(folder, precision)


@functools.cache
def released(name):
    return SDPI.load(RELEASED / name)


@pytest.mark.parametrize("name", ["crane", "duffing"])
def test_float32_has_no_double_and_no_mutable_static_memory_and_matches(name, tmp_path):
    agent = released(name)
    compiled = built(agent, tmp_path, "float32")
    t, x, _ = (z.numpy() for z in agent.problem.probe(200, agent.problem.domain, seeded(3)))
    errors = np.array([compiled.law(*point) for point in zip(t, x)]) - agent.control(t, x)
    assert (np.abs(errors) < 2e-4 * agent.problem.controls.half_width.numpy()).all()
    source = (tmp_path / "law.c").read_text()
    assert "double" not in source
    assert set(re.findall(r"^\s*static (\w+)", source, re.M)) == {"const", "inline", "void"}
    subprocess.run(["g++", "-x", "c++", *STRICT, "-fsyntax-only", "law.c"], cwd=tmp_path, check=True)


def test_the_double_form_refuses_a_short_double(tmp_path):
    released("reactor").export(tmp_path / "law.c")
    command = ["gcc", "-fsyntax-only", "-x", "c", "law.h"]
    assert not subprocess.run(command, cwd=tmp_path).returncode
    for flags in (["-Ddouble=float"], ["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"]):
        assert "needs" in subprocess.run(command + flags, cwd=tmp_path, capture_output=True, text=True).stderr


def test_laws_with_taken_names_compile_together_in_both_languages(tmp_path):
    names = ["new", "j0", "sinf", "printf", "select", "NAN", "w", "2 fast"]
    for name in names:
        released("reactor").export(tmp_path / f"{name}.c")
    (tmp_path / "all.c").write_text("".join(f'#include "{name}.c"\n' for name in names))
    for compiler in (["gcc"], ["g++", "-x", "c++"]):
        subprocess.run([*compiler, *STRICT, "-fsyntax-only", "all.c"], cwd=tmp_path, check=True)


def test_any_file_name_gives_an_identifier():
    names = [c_name(Path(name)) for name in ("law.c", "my law-2.c", "2nd.c", "exp.c", "main.c", "é.c", "strategy.c")]
    assert names == ["law", "my_law_2", "law_2nd", "law_exp", "law_main", "law", "strategy"]


def test_the_header_gives_each_input_and_output_with_its_limits(tmp_path):
    released("crane").export(tmp_path / "law.c")
    header = (tmp_path / "law.h").read_text()
    assert "u[1]: hoist drive, within [-0.5, 0.5]" in header
    assert f"y[2]: rope, trained on [{released('crane').region.low[2]:.6g}, " in header


def test_the_status_reports_a_bad_reading_and_a_state_outside_the_region(tmp_path):
    agent = released("duffing")
    compiled = built(agent, tmp_path, "float32")
    memory = compiled.reset()
    assert compiled.step(memory, [math.nan, 0]) == (2, 0)
    status, good = compiled.step(memory, [0.3, -0.2])
    assert status == 0 and good == pytest.approx(agent.control(agent.dt, [0.3, -0.2]), abs=1e-4)
    for bad in (math.nan, math.inf):
        assert compiled.step(memory, [0.1, bad]) == (2, good)
    status, u = compiled.step(memory, [50.0, 0.0])
    assert status == 1 and abs(u) <= 1
    assert compiled.step(memory, [0.3, -0.2])[0] == 0


@functools.cache
def on_a_noisy_plant():
    """A cart with a set-point, an unknown drag, a delay, and one noisy sensor."""
    problem = double_integrator(
        dynamics=lambda t, x, u, p: torch.cat([x[:, 1:], u - p[:, :1] * x[:, 1:]], 1),
        running_cost=lambda t, x, u, p: (x[:, 0] - p[:, 1]) ** 2 + 0.1 * squares(u),
        terminal_cost=None,
        parameters=Box([0.5, -0.5], [1.5, 0.5]),
        horizon=2.0,
    )
    plant = Plant(noise=[0, 0.05], unknown=[0], bias=0.1, delay=0.15, sensors=lambda x: x[:, :1], sensor_noise=0.02)
    agent = untested(ControlEnv(problem, 0.1), steps=3)
    agent.plant = plant
    return agent


@pytest.mark.filterwarnings("ignore:.*past its horizon")
@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_controller_follows_the_python_one_in_closed_loop_on_a_noisy_plant(precision, tmp_path):
    agent = on_a_noisy_plant()
    compiled = built(agent, tmp_path, precision)

    def episode(step):
        """On a simulator of its own, for two horizons, with one reading lost."""
        random = np.random.default_rng(0)
        x = np.array([0.4, -0.2])
        sent = [0.0, 0.0]
        for k in range(40):
            reading = math.nan if k == 7 else x[0] + 0.02 * random.normal()
            sent.append(float(step(reading)[0]))
            for u in [sent[-3]] * 5 + [sent[-2]] * 5:
                x = x + 0.01 * np.array([x[1], u + 0.05 - 1.3 * x[1]]) + [0, 0.005 * random.normal()]
        return np.array(sent[2:])

    controller = agent.controller()
    memory = compiled.reset()
    expected = episode(lambda y: controller.step([y], [0.2]))
    found = episode(lambda y: compiled.step(memory, [y, 0.2])[1])
    assert len(set(expected.round(3))) > 20
    assert np.abs(found - expected).max() < PRECISIONS[precision]
    assert compiled.law(0.5, [0.1, 0.3, 0.2]) == pytest.approx(agent.control(0.5, [0.1, 0.3], [0.2]), abs=1e-3)


@functools.cache
def plain_result():
    return untested(double_integrator(), steps=1).result


def test_a_projection_is_kept_in_float32(tmp_path):
    problem = double_integrator(constraints=lambda t, x, u: u[:, 0] ** 2 + 0.1 * x[:, 1] ** 2 - 0.5)
    policy = Projection.of(problem, 0.05).around(lambda t, x: -3 * x.sum(1, keepdim=True).clamp(-0.3, 0.3))
    export(dataclasses.replace(plain_result(), problem=problem, policy=policy, dt=0.05), tmp_path / "law.c", "float32")
    compiled = Compiled(tmp_path, "float32")
    states = problem.domain.sample(100, seeded(1)).numpy()
    excess = [compiled.law(0.0, x)[0] ** 2 + 0.1 * x[1] ** 2 - 0.5 for x in states]
    assert -1e-3 < max(excess) < 1e-6


@pytest.mark.parametrize("has_compiler", [True, False])
def test_a_law_that_float32_loses_is_refused(has_compiler, tmp_path, monkeypatch):
    if not has_compiler:
        monkeypatch.setenv("PATH", "")
    result = dataclasses.replace(plain_result(), policy=lambda t, x: ((1e6 - x[:, :1]) - 1e6).clamp(-1, 1))
    with pytest.raises(ValueError, match=r"in float32, because its translation differs .* Try precision float64"):
        export(result, tmp_path / "law.c", "float32")
    assert not list(tmp_path.iterdir())
    export(result, tmp_path / "law.c")
    export(plain_result(), tmp_path / "law.c", "float32")


def test_an_error_too_small_to_see_at_one_point_is_found_in_closed_loop(tmp_path):
    problem = double_integrator(running_cost=lambda t, x, u: squares(1e4 * u - 1).clamp(max=1) + 1, terminal_cost=None)
    result = dataclasses.replace(plain_result(), problem=problem, policy=lambda t, x: (x[:, :1] * 0 + 1e4 + 1e-4) - 1e4)
    with pytest.raises(ValueError, match="in closed loop its translation costs"):
        export(result, tmp_path / "law.c", "float32")


def test_precision_is_checked(tmp_path):
    with pytest.raises(ValueError, match="precision"):
        released("reactor").export(tmp_path / "law.c", precision="half")
    with pytest.raises(ValueError, match="is for C"):
        released("reactor").export(tmp_path / "law.onnx", precision="float32")

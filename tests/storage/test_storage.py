import json
import runpy
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import built_in, double_integrator, quick_duffing, seeded, squares, untested

from sdpi_rl import SDPI, Ball, Box, ControlEnv, Finite
from sdpi_rl.problem.locality import resized
from sdpi_rl.storage.archive import read_archive, write_archive

pytestmark = pytest.mark.filterwarnings("ignore::sdpi_rl.ConvergenceWarning", "ignore:.*outside the trained region")
MODULE = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.LayerNorm(5), torch.nn.GELU(), torch.nn.Linear(5, 1))


def example(name):
    return runpy.run_path(f"envs/{name}.py")["problem"]


def coupled(controls):
    return double_integrator(
        dynamics=lambda t, x, u: u, running_cost=lambda t, x, u: squares(u) + u.sum(1) ** 2, controls=controls
    )


AGENTS = {
    "built-in chain": lambda: untested(gym.make("sdpi_rl/SparseAllenCahn-v0", dim=24), steps=1),
    "own ring": lambda: untested(resized(example("oscillators"), 40).replace(), steps=1),
    "periodic": lambda: untested(double_integrator(periodic=[0], state_limits=Box([-1, -3], [1, 3]))),
    "finite": lambda: untested(double_integrator(controls=Finite([-1, 0, 2]))),
    "ball": lambda: untested(built_in("Eikonal", dim=2).replace()),
    "coupled": lambda: untested(coupled(Box([-0.2, -1], [1, 0.2]))),
    "numerical": lambda: untested(example("car"), steps=1),
    "module": lambda: untested(double_integrator(), value_model=MODULE, hidden=None),
}


def probe(agent):
    return [z.numpy() for z in agent.problem.probe(40, agent.problem.domain, seeded(9))[:2]]


@pytest.mark.parametrize("name", AGENTS)
def test_a_loaded_agent_acts_identically_without_its_code(name, tmp_path):
    agent = AGENTS[name]()
    agent.save(tmp_path / "agent")
    loaded, (t, x) = SDPI.load(tmp_path / "agent.zip"), probe(agent)
    assert np.array_equal(loaded.control(t, x), agent.control(t, x))
    assert np.array_equal(loaded.value(t, x), agent.value(t, x))
    assert (loaded.h, loaded.diagnosis, loaded.dt) == (agent.h, agent.diagnosis, agent.dt)
    assert zipfile.ZipFile(tmp_path / "agent.zip").namelist() == ["agent.json", "tensors.safetensors"]


@pytest.mark.parametrize("name", ["periodic", "module"])
def test_a_loaded_agent_goes_on_learning_as_the_original_would(name, tmp_path):
    agent = AGENTS[name]()
    agent.save(tmp_path / "agent")
    env, before = ControlEnv(agent.problem), agent.value(0.0, [0.5, 0.5])
    after = SDPI.load(tmp_path / "agent", env).learn(env).value(0.0, [0.5, 0.5])
    assert after != before and after == pytest.approx(agent.learn(env).value(0.0, [0.5, 0.5]), rel=1e-6)
    with pytest.raises(ValueError, match="trained with dim = 2"):
        agent.learn(built_in("Eikonal"))


def test_a_function_that_cannot_be_recorded_needs_its_env(tmp_path):
    problem = double_integrator(terminal_cost=lambda x: squares(x) if float(x.detach().abs().max()) < 1e9 else x[:, 0])
    agent = untested(problem)
    with pytest.warns(match="terminal_cost cannot be recorded"):
        agent.save(tmp_path / "agent")
    with pytest.raises(ValueError, match=r"SDPI.load\(path, env=env\)"):
        SDPI.load(tmp_path / "agent")
    assert SDPI.load(tmp_path / "agent", ControlEnv(problem)).value(0, [1, 0]) == agent.value(0, [1, 0])
    with pytest.raises(ValueError, match="its running_cost gives other values"):
        SDPI.load(tmp_path / "agent", ControlEnv(problem.replace(running_cost=lambda t, x, u: squares(x))))


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        document, tensors = json.loads(archive.read("agent.json")), archive.read("tensors.safetensors")
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("agent.json", json.dumps(document))
        archive.writestr("tensors.safetensors", tensors)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "truncated"),
        (lambda path: path.write_text("hello"), "not a saved agent"),
        (lambda path: zipfile.ZipFile(path, "w").close(), "not an agent saved by sdpi-rl"),
        (lambda path: rewritten(path, lambda d: d.update(version=99)), "Upgrade"),
        (lambda path: rewritten(path, lambda d: d["record"].pop("solution")), "damaged"),
        (lambda path: rewritten(path, lambda d: d["record"]["problem"].update(id="os:system")), "damaged"),
        (
            lambda path: rewritten(path, lambda d: d["record"]["solution"]["model"]["shape"].update(hidden=[3])),
            "parameters",
        ),
    ],
)
def test_a_damaged_or_foreign_file_gets_a_clear_error(damage, cause, tmp_path):
    quick_duffing().save(path := tmp_path / "agent.zip")
    damage(path)
    with pytest.raises(ValueError, match=cause):
        SDPI.load(path)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    quick_duffing().save(path := tmp_path / "agent.zip")
    before = path.read_bytes()

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "writestr", full_disk)
    with pytest.raises(OSError, match="No space"):
        quick_duffing().save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_minimiser_that_cannot_be_exported_says_so(tmp_path):
    with pytest.warns(match="cannot be exported"):
        agent = untested(coupled(Ball(1, 2)), steps=1)
    with pytest.raises(ValueError, match="coupled minimiser"):
        agent.export(tmp_path / "policy.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("shape", [{"hidden": [4096] * 64}, {"polynomials": 4096}])
def test_a_model_larger_than_its_parameters_is_refused_before_it_is_built(shape, tmp_path):
    quick_duffing().save(path := tmp_path / "agent.zip")
    kind, record, tensors = read_archive(path)
    record["solution"]["model"]["shape"] |= shape
    write_archive(path, kind, record, tensors)
    with pytest.raises(ValueError, match="above the limit"):
        SDPI.load(path)

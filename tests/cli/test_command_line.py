import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from sdpi_rl import SDPI, baselines, catalogue
from sdpi_rl.agents.monitoring import Monitor
from sdpi_rl.cli import main
from sdpi_rl.envs import BUILT_IN
from sdpi_rl.run_files import read_target
from sdpi_rl.runs import open_run

RUN = """# café
env = "sdpi_rl/Saturating-v0"
seed = 2
[settings]
h = 0.05
steps = 30
hidden = [6]
batch_size = 128
"""
QUICK = ["--set", "steps=30", "--set", "hidden=[6]", "--set", "batch_size=128", "--set", "guides=False"]
OWN = """
import pathlib, sdpi_rl
pathlib.Path("ran").touch()
dt = 0.02
problem = sdpi_rl.Problem(
    lambda t, x, u: u, lambda t, x, u: (x * x + u * u).sum(1),
    controls=sdpi_rl.Box(-1, 1), domain=sdpi_rl.Box(-1, 1), horizon=1,
)
"""
ENDLESS = """
import math, sdpi_rl
dt, episode_time, unit = 0.25, 7, sdpi_rl.Box(-1, 1)
problem = sdpi_rl.Problem(
    lambda t, x, u, p: u, lambda t, x, u, p: ((x - p) ** 2 + u * u).sum(1),
    controls=unit, domain=unit, parameters=unit, horizon=math.inf, state_names=["level"],
)
"""
ROOT = Path(__file__).parents[2]
CONFIGS = sorted(Path("configs").resolve().rglob("*.toml"))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_file_trains_and_its_folder_is_never_overwritten(capsys):
    Path("run.toml").write_text(RUN, encoding="utf-8")
    assert main(["train", "run.toml", "--out", "out"]) == 0
    printed = capsys.readouterr().out
    assert "zero" in printed and "tensorboard --logdir" in printed
    policy, gap, page = printed.splitlines()[-3:]
    assert policy.endswith("greedy") and gap.startswith("Gap to optimal:") and page.endswith("sdpi audit out")
    assert (SDPI.load("out").h, SDPI.load("out").seed) == (0.05, 2)
    before = Path("out/agent.zip").read_bytes()
    assert main(["train", "run.toml", "--out", "out"]) == 2
    assert "not empty" in capsys.readouterr().err and Path("out/agent.zip").read_bytes() == before


def test_a_python_file_is_never_run_again_by_its_run_folder():
    Path("mine.py").write_text(OWN)
    assert main(["train", "mine.py", "--out", "out", *QUICK]) == 0
    Path("ran").unlink()
    assert main(["audit", "out", "--episodes", "2", "--baselines", "zero"]) == 0
    assert main(["export", "out"]) == main(["certify", "out", "--coverage", "0.9"]) == 0
    assert Path("out/policy.onnx").exists() and Path("out/audit/index.html").exists() and not Path("ran").exists()
    assert SDPI.load("out").dt == 0.02


def test_ctrl_c_keeps_a_checkpoint(monkeypatch):
    def interrupt(self, phase, step):
        if step.progress > 0.85:
            raise KeyboardInterrupt
        return True

    monkeypatch.setattr(Monitor, "on_step", interrupt)
    assert main(["train", "Saturating-v0", "--out", "out", *QUICK]) == 130
    agent = SDPI.load("out")
    assert "stopped" in agent.diagnosis and agent.value(0.0, [0.8]) == pytest.approx(0.32, abs=0.02)


def test_a_run_that_did_not_converge_fails(capsys):
    assert (
        main(
            [
                "train",
                "Duffing-v0",
                "--out",
                "out",
                "--set",
                "steps=1",
                "--set",
                "batch_size=8",
                "--set",
                "guides=false",
            ]
        )
        == 3
    )
    printed = capsys.readouterr()
    assert "did not converge" in printed.err and "DID NOT CONVERGE" in printed.out.splitlines()[-3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RUN.replace("seed", "sead"), "'sead'. Did you mean 'seed'?"),
        (RUN.replace("steps", "stpes"), "'stpes'. Did you mean 'steps'?"),
        (RUN.replace("Saturating", "Saturatng"), "Did you mean 'sdpi_rl/Saturating-v0'?"),
        (RUN.replace("0.05", "0,05"), "line 5"),
        (RUN + "N = 0.1", "smallest N that works is 0.5"),
        ("seed = 1", "needs a line such as env"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_folder_free(text, cause, capsys):
    Path("run.toml").write_text(text, encoding="utf-8")
    assert main(["train", "run.toml", "--out", "out"]) == 2
    assert cause in capsys.readouterr().err and not list(Path().glob("out/*"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_run_files_in_any_encoding(encoding):
    Path("run.toml").write_bytes(RUN.replace("\n", "\r\n").encode(encoding))
    assert read_target("run.toml").settings == {"h": 0.05, "steps": 30, "hidden": [6], "batch_size": 128}


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_every_shipped_run_file_is_valid(path):
    spec = read_target(str(path))
    assert spec.make_env().reset(seed=0)[0][-1] == 1
    assert spec.algo != "sdpi" or SDPI(**spec.settings).h == spec.settings.get("h")


def test_help_and_the_list_of_environments_do_not_import_torch():
    script = """
import contextlib, sys, gymnasium
from sdpi_rl.cli import main
for words in (["--help"], ["train", "--help"], ["envs"]):
    with contextlib.suppress(SystemExit):
        main(words)
assert "torch" not in sys.modules and "sdpi_rl/Duffing-v0" in gymnasium.registry
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT)
    assert "--max-seconds" in printed and printed.count("sdpi_rl/") == len(BUILT_IN)


def test_the_catalogue_is_true():
    assert (catalogue.BASELINES, catalogue.TRAINED_BASELINES) == (baselines.NAMES, baselines.TRAINED)
    assert set(catalogue.ENVIRONMENTS) == set(BUILT_IN)
    for env_id, (build, _) in BUILT_IN.items():
        problem = build()
        is_resizable = "dim" in inspect.signature(build).parameters
        assert catalogue.ENVIRONMENTS[env_id][:4] == (problem.dim, is_resizable, problem.controls.dim, problem.horizon)


def test_a_python_file_may_define_a_plant_and_env_may_give_another(capsys):
    Path("mine.py").write_text(OWN + "plant = sdpi_rl.Plant(delay=0.04, noise=lambda t, x: 0.1 * x)")
    Path("other.py").write_text(OWN + "plant = sdpi_rl.Plant(delay=0.1)")
    assert main(["train", "mine.py", "--out", "out", "--algo", "direct", "--set", "iterations=1"]) == 0
    assert "for its plant (noise, delay)" in capsys.readouterr().out
    Path("ran").unlink()
    env = open_run(Path("out"))[1]
    assert env.plant.delay == 0.04 and not Path("ran").exists()
    assert env.plant.noise(torch.zeros(1).double(), torch.ones(1, 1).double()) == 0.1
    assert open_run(Path("out"), "other.py")[1].plant.delay == 0.1


def test_a_function_called_plant_is_not_taken_for_one():
    Path("mine.py").write_text(OWN + "def plant(t, x, u): return u")
    assert read_target("mine.py").make_env().plant is None


def test_certify_takes_another_plant_and_gives_a_vacuous_bound_in_full_only_if_asked(capsys):
    released = str(ROOT / "tests/release/format_2/shipped/duffing")
    lines = ["import gymnasium, sdpi_rl", "problem = gymnasium.make('sdpi_rl/Duffing-v0').unwrapped.problem"]
    Path("late.py").write_text("\n".join([*lines, "dt = 0.01", "plant = sdpi_rl.Plant(delay=0.05)"]))
    printed = []
    for words in ([], ["--full"], ["--env", "late.py"]):
        assert main(["certify", released, "--coverage", "0.8", *words]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0].count("\n") + 10 < printed[1].count("\n")
    assert "delay" in printed[2] and "delay" not in printed[0]


def test_a_run_keeps_its_episode_time_parameters_and_names(capsys):
    Path("mine.py").write_text(ENDLESS)
    Path("run.toml").write_text('env = "mine.py"\nalgo = "Direct"\nenv_args.episode_time = 2\nsettings.iterations = 1')
    assert main(["train", "run.toml", "--out", "out"]) == 0
    assert capsys.readouterr().out.endswith("sdpi audit out\n")
    agent, env = open_run(Path("out"))
    assert (agent.name, env.episode_time, env.dt, env.problem.state_names) == ("direct", 2, 0.25, ("level",))
    assert env.reset(options={"state": [0.5], "parameters": [0.25]})[0].tolist() == [0.5, 0.25]

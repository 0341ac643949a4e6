"""What each release saved still opens, and answers as it did."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from release.problems import env_of

from sdpi_rl import SDPI, load_baseline
from sdpi_rl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the trained region")
RELEASES = {1: Path(__file__).parent, 2: Path(__file__).with_name("format_2")}
ANSWERS = {version: json.loads((folder / "answers.json").read_text()) for version, folder in RELEASES.items()}
WITH_THEIR_ENV = ("unrecorded", "periodic", "finite", "ball", "chain", "learned", "pendulum", "wall", "set_point")
ROUNDING = 2e-5  # of float32 networks on another processor
SEARCH_ROUNDING = 1e-3  # the numerical minimiser compares nearly equal values, so rounding moves its answer more


def each(kind, wanted=lambda name: True):
    """Run a test for every release's files of this kind, with the answers that were stored for each."""
    files = [
        pytest.param(RELEASES[version] / "saved" / name, stored, id=f"format {version} {name}")
        for version, answers in ANSWERS.items()
        for name, stored in answers[kind].items()
        if wanted(name)
    ]
    return pytest.mark.parametrize(("path", "stored"), files)


def check(agent, stored):
    def same(answer, key, tolerance=ROUNDING):
        np.testing.assert_allclose(answer, stored[key], rtol=tolerance, atol=tolerance, err_msg=key)

    tolerance = SEARCH_ROUNDING if stored["env"] == "numerical" else ROUNDING
    observations = np.array(stored["observations"], dtype=np.float32)
    same(agent.predict(observations)[0], "actions", tolerance)
    same([agent.predict(row)[0] for row in observations], "actions", tolerance)
    assert {name: np.asarray(getattr(agent, name)).tolist() for name in stored["facts"]} == stored["facts"]
    point = [stored[key] for key in "txp" if key in stored]
    if "control" in stored:
        same(agent.control(*point), "control", tolerance)
    if "value" in stored:
        same(agent.value(*point), "value")
    if "dynamics" in stored:
        t, x, u = (torch.tensor(stored[key], dtype=torch.float64) for key in "txu")
        same(agent.problem.dynamics(t, x, u), "dynamics", 1e-9)
        same(agent.problem.running_cost(t, x, u), "running_cost", 1e-9)
        same(agent.problem.terminal_cost(x), "terminal_cost", 1e-9)


@each("agents", lambda name: name != "unrecorded")
def test_an_agent_answers_the_same_and_again_after_saving_anew(path, stored, tmp_path):
    agent = SDPI.load(f"{path}.zip")
    check(agent, stored)
    agent.save(tmp_path / "again")
    check(SDPI.load(tmp_path / "again"), stored)


@each("agents", lambda name: name in WITH_THEIR_ENV)
def test_an_agent_answers_the_same_with_its_env(path, stored):
    check(SDPI.load(f"{path}.zip", env_of(stored["env"])), stored)


@each("baselines")
def test_a_baseline_answers_the_same(path, stored):
    check(load_baseline(f"{path}.zip", env_of(stored["env"])), stored)


@each("runs")
def test_a_run_folder_gives_the_same_audit(path, stored, tmp_path):
    assert main(["audit", str(path), "--baselines", "zero", "--episodes", "3", "--out", str(tmp_path)]) == 0
    audit = json.loads((tmp_path / "audit.json").read_text())
    assert set(stored) <= set(audit) and (audit["dt"], audit["converged"]) == (stored["dt"], stored["converged"])
    np.testing.assert_allclose(audit["starts"], stored["starts"])
    for policy, row in stored["policies"].items():
        assert set(row) <= set(audit["policies"][policy])
        np.testing.assert_allclose(audit["policies"][policy]["costs"], row["costs"], rtol=1e-3)

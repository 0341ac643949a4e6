"""What release 0.1.0 saved still opens, and answers as it did."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from release.problems import FOREIGN, PROBLEMS

from sdpi_rl import SDPI, ControlEnv, load_baseline
from sdpi_rl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the trained region")
SAVED = Path(__file__).with_name("saved")
ANSWERS = json.loads(SAVED.with_name("answers.json").read_text())
ROUNDING = 2e-5  # of float32 networks on another processor
SEARCH_ROUNDING = 1e-3  # the numerical minimiser compares nearly equal values, so rounding moves its answer more


def env_of(name):
    return FOREIGN[name]() if name in FOREIGN else ControlEnv(PROBLEMS[name](), 0.1)


def check(agent, stored):
    def same(answer, key, tolerance=ROUNDING):
        np.testing.assert_allclose(answer, stored[key], rtol=tolerance, atol=tolerance, err_msg=key)

    tolerance = SEARCH_ROUNDING if stored["env"] == "numerical" else ROUNDING
    observations = np.array(stored["observations"], dtype=np.float32)
    same(agent.predict(observations)[0], "actions", tolerance)
    same([agent.predict(row)[0] for row in observations], "actions", tolerance)
    assert {name: np.asarray(getattr(agent, name)).tolist() for name in stored["facts"]} == stored["facts"]
    if "control" in stored:
        same(agent.control(stored["t"], stored["x"]), "control", tolerance)
    if "value" in stored:
        same(agent.value(stored["t"], stored["x"]), "value")
        t, x, u = (torch.tensor(stored[key], dtype=torch.float64) for key in "txu")
        same(agent.problem.dynamics(t, x, u), "dynamics", 1e-9)
        same(agent.problem.running_cost(t, x, u), "running_cost", 1e-9)
        same(agent.problem.terminal_cost(x), "terminal_cost", 1e-9)


@pytest.mark.parametrize("name", [name for name in ANSWERS["agents"] if name != "unrecorded"])
def test_an_agent_answers_the_same_and_again_after_saving_anew(name, tmp_path):
    agent = SDPI.load(SAVED / f"{name}.zip")
    check(agent, ANSWERS["agents"][name])
    agent.save(tmp_path / "again")
    check(SDPI.load(tmp_path / "again"), ANSWERS["agents"][name])


@pytest.mark.parametrize("name", ["unrecorded", "periodic", "finite", "ball", "chain", "learned", "pendulum"])
def test_an_agent_answers_the_same_with_its_env(name):
    stored = ANSWERS["agents"][name]
    check(SDPI.load(SAVED / f"{name}.zip", env_of(stored["env"])), stored)


@pytest.mark.parametrize("name", ANSWERS["baselines"])
def test_a_baseline_answers_the_same(name):
    stored = ANSWERS["baselines"][name]
    check(load_baseline(SAVED / f"{name}.zip", env_of(stored["env"])), stored)


@pytest.mark.parametrize("name", ANSWERS["runs"])
def test_a_run_folder_gives_the_same_audit(name, tmp_path):
    assert main(["audit", str(SAVED / name), "--baselines", "zero", "--episodes", "3", "--out", str(tmp_path)]) == 0
    audit, stored = json.loads((tmp_path / "audit.json").read_text()), ANSWERS["runs"][name]
    assert set(stored) <= set(audit) and (audit["dt"], audit["converged"]) == (stored["dt"], stored["converged"])
    np.testing.assert_allclose(audit["starts"], stored["starts"])
    for policy, row in stored["policies"].items():
        assert set(row) <= set(audit["policies"][policy])
        np.testing.assert_allclose(audit["policies"][policy]["costs"], row["costs"], rtol=1e-3)

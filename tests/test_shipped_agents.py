"""The agents in agents/ were saved in format version 1. They must load, and act as they did, in every release."""

from pathlib import Path

import pytest
import torch

import sdpi_rl
from sdpi_rl.runs import open_run

AGENTS = Path(__file__).parents[1] / "agents"


@pytest.mark.parametrize("name", ["duffing", "eikonal", "active_box", "allen_cahn"])
def test_a_shipped_agent_is_near_its_optimum(name):
    agent, env = open_run(AGENTS / name)
    starts = agent.problem.sample_starts(4, torch.Generator().manual_seed(1)).numpy()
    costs = sdpi_rl.audit(agent, env, ["zero", "optimal"], episodes=4, starts=starts).costs
    ours, zero, best = (costs[key].mean() for key in ("sdpi", "zero", "optimal"))
    assert agent.converged and ours - best < 0.01 * (zero - best)
    assert agent.value(0.0, starts).mean() == pytest.approx(ours, rel=0.02, abs=0.01)


def test_they_stay_small():
    assert sum(path.stat().st_size for path in AGENTS.glob("*/agent.zip")) < 1_000_000

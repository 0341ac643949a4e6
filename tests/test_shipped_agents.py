"""The agents in agents/, and those that each release shipped, load and act well."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import sdpi_rl
from sdpi_rl.runs import open_run

AGENTS = Path(__file__).parents[1] / "agents"
FORMAT_1 = Path(__file__).with_name("release") / "saved" / "shipped"
FORMAT_2 = Path(__file__).with_name("release") / "format_2" / "shipped"


@pytest.mark.parametrize("name", ["duffing", "eikonal", "active_box", "allen_cahn"])
@pytest.mark.parametrize("folder", [AGENTS, FORMAT_1, FORMAT_2], ids=["today", "format 1", "format 2"])
def test_a_shipped_agent_is_near_its_optimum(folder, name):
    agent, env = open_run(folder / name)
    starts = agent.problem.sample_starts(4, torch.Generator().manual_seed(1)).numpy()
    costs = sdpi_rl.audit(agent, env, ["zero", "optimal"], episodes=4, starts=starts).costs
    ours, zero, best = (costs[key].mean() for key in ("sdpi", "zero", "optimal"))
    assert agent.converged and ours - best < 0.01 * (zero - best)
    assert agent.value(0.0, starts).mean() == pytest.approx(ours, rel=0.02, abs=0.01)


def paths(folder, name, seconds, *p):
    """States (n, 32, d) under an example's agent, by the midpoint rule and not by the library's simulator."""
    names = runpy.run_path(str(AGENTS.parent / "envs" / f"{name}.py"))
    problem, agent = names["problem"], sdpi_rl.SDPI.load(folder / name)
    assert agent.converged and agent.gap < 0.01
    found, h = [problem.domain.sample(32, torch.Generator().manual_seed(1))], agent.dt / 8
    for t in np.arange(0, seconds - h, agent.dt):
        u = agent.control(t, found[-1], *p)
        for _ in range(8):
            middle = found[-1] + h / 2 * names["dynamics"](t, found[-1], u, *p)
            found.append(found[-1] + h * names["dynamics"](t, middle, u, *p))
    return torch.stack(found)


@pytest.mark.parametrize("folder", [AGENTS, FORMAT_2], ids=["today", "format 2"])
def test_the_crane_reaches_its_speed_limits_and_sets_the_load_down(folder):
    x = paths(folder, "crane", 12)
    assert 0.99 < x[..., 1].max() < 1.001 and 0.39 < x[..., 3].max() < 0.401
    assert (x[-1] - torch.tensor([0, 0, 5, 0, 0, 0])).abs().max() < 0.2


@pytest.mark.parametrize(("folder", "set_point"), [(AGENTS, 342.0), (AGENTS, 357.0), (FORMAT_2, 350.0)])
def test_the_reactor_settles_at_its_set_point(folder, set_point):
    assert (paths(folder, "reactor", 40, [set_point])[-1, :, 1] - set_point).abs().max() < 0.01


def test_the_landing_which_has_no_agent_can_be_flown_in_about_the_time_of_a_vertical_one():
    problem = runpy.run_path(str(AGENTS.parent / "envs" / "landing.py"))["problem"]
    env, start = sdpi_rl.ControlEnv(problem), np.array([[-30.0, 100, 2, -8]])
    report = sdpi_rl.audit(sdpi_rl.make_baseline("zero", env), env, ["optimal"], starts=start)
    # Fall on the least thrust at full tilt, then brake on the most, to 1 m/s at a height of 1 m.
    fall, brake = 1.62 - 0.5 * np.cos(0.5), 4 - 1.62
    peak = np.sqrt((2 * 99 + 8**2 / fall + 1 / brake) / (1 / fall + 1 / brake))
    least = (peak - 8) / fall + (peak - 1) / brake
    assert report.violations["optimal"][0] < 0.01 and 0.999 * least < report.costs["optimal"][0] < 1.05 * least


def test_they_stay_small():
    assert sum(path.stat().st_size for path in AGENTS.glob("*/agent.zip")) < 1_000_000

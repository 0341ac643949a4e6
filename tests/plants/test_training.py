"""Training for a plant: margins, the law past the horizon, the verdict, and what is saved."""

import warnings

import numpy as np
import pytest
import torch

from sdpi_rl import SDPI, Box, ControlEnv, ConvergenceWarning, Plant, Problem
from sdpi_rl.policies.controller import Feedback, Safeguards
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.solver.robust.holding import stable_hold_time
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.task import Task

DT = 0.1


def line(**changes):
    arguments = {
        "dynamics": lambda t, x, u: u,
        "running_cost": lambda t, x, u: x[:, 0] ** 2 + u[:, 0] ** 2,
        "controls": Box([-4], [4]),
        "domain": Box([-1], [1]),
        "horizon": 2.0,
    }
    return Problem(**arguments | changes)


def failures(agent, controller, plant):
    problem = agent.result.problem
    starts = problem.sample_starts(1000, torch.Generator().manual_seed(1))
    return rollout(problem, controller, starts, DT, plant=plant).failed.double().mean()


@pytest.fixture(scope="module")
def walled():
    """Drawn to x = 2, and not allowed past 1.5."""
    problem = line(running_cost=lambda t, x, u: (x[:, 0] - 2) ** 2 + 0.1 * u[:, 0] ** 2, constraints=Box([-9], [1.5]))
    plant = Plant(noise=lambda t, x: 0.02 * x, bias=0.1, delay=0.1, sensors=lambda x: 2 * x, sensor_noise=0.02)
    with warnings.catch_warnings(action="error"):
        return SDPI(seed=0, target_gap=0.02).learn(ControlEnv(problem, DT, plant=plant))


def test_an_enforced_constraint_gets_the_margin_that_the_plant_needs(walled):
    assert failures(walled, walled.own_feedback(), walled.plant) <= 0.005
    assert 0.02 < walled.safeguards.backoff[1] < 0.15
    assert walled.safeguards.backoff[0] == 0
    assert walled.gap > 0.02
    assert "episodes of the plant" in walled.gap_note
    assert "On the model itself" in walled.gap_note


def test_a_saved_agent_holds_its_plant_and_its_safeguards(walled, tmp_path):
    walled.save(tmp_path / "agent")
    loaded = SDPI.load(tmp_path / "agent")
    readings = np.linspace(0, 3.5, 30)[:, None]  # up to the wall and past the horizon
    ours, theirs = ([c.step(y) for y in readings] for c in (walled.controller(), loaded.controller()))
    assert np.array_equal(ours, theirs)
    assert loaded.own_feedback().plant.differences(walled.own_feedback().plant) == []


def test_sensors_that_show_nothing_are_named_and_the_run_does_not_converge():
    env = ControlEnv(line(state_names=["level"]), DT, plant=Plant(sensors=lambda x: 0 * x))
    with (
        pytest.warns(UserWarning, match="cannot reveal level"),
        pytest.warns(ConvergenceWarning, match="doing nothing"),
    ):
        SDPI(seed=0, target_gap=0.02).learn(env)


def test_the_law_held_past_the_horizon_is_a_stable_one():
    unstable = line(dynamics=lambda t, x, u: x + u)
    task = Task(unstable, DT, Settings(), torch.Generator().manual_seed(0))

    def fading(t, x):
        """Stable only before t = 0.8."""
        return -(5 - 5 * t[:, None]).clamp(min=0.9) * x

    def after_three_horizons(hold_time):
        controller = Feedback(fading, SampledPlant(unstable, None, DT), Safeguards(hold_time=hold_time))
        return rollout(unstable.altered(duration=6.0), controller, torch.ones(1, 1).double(), DT).states[:, 0, 0]

    path = after_three_horizons(stable_hold_time(task, fading))
    assert abs(path[-1]) < 0.01 * path[20]
    assert after_three_horizons(None)[-1] > path[20]
    assert stable_hold_time(task, lambda t, x: -0.5 * x) is None


def test_descent_on_the_plant_keeps_a_wall_that_cannot_be_enforced():
    """The control reaches the position only through the speed, so nothing but training keeps it from the wall."""
    problem = Problem(
        lambda t, x, u: torch.cat([x[:, 1:], u], 1),
        lambda t, x, u: (x[:, 0] - 1.2) ** 2 + 0.05 * u[:, 0] ** 2,
        controls=Box([-3], [3]),
        domain=Box([0, -0.1], [0.3, 0.1]),
        horizon=2.0,
        constraints=lambda t, x, u: x[:, 0] - 1,
    )
    plant = Plant(noise=[0.02, 0.05])
    with warnings.catch_warnings(action="ignore"):
        unaware = SDPI(seed=0, target_gap=0.02).learn(ControlEnv(problem, DT))
        agent = SDPI(seed=0, target_gap=0.02).learn(ControlEnv(problem, DT, plant=plant))
    assert agent.controller().enforced == ()
    assert failures(unaware, unaware.act, plant) > 0.1
    assert failures(agent, agent.own_feedback(), plant) < 0.03


def test_the_value_under_noise_is_that_of_the_riccati_equation():
    agent = SDPI(seed=0, target_gap=0.02).learn(ControlEnv(line(), 0.02, plant=Plant(noise=0.5)))
    x = np.linspace(-1, 1, 5)
    exact = np.tanh(2) * x**2 + 0.25 * np.log(np.cosh(2))
    assert agent.value(0.0, x[:, None]) == pytest.approx(exact, rel=0.02)

"""Margins against closed forms, and against audits on plants that have the fault."""

import math

import gymnasium as gym
import numpy as np
import pytest
import torch

from sdpi_rl import Box, ControlEnv, Plant, Problem, audit
from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.margins import search

RUNG = 1.2  # neighbouring sizes of a fault differ by less than this factor


@pytest.fixture
def no_margins():
    """Here they are wanted."""


def scalar(dynamics, running_cost, **changes):
    return Problem(dynamics, running_cost, **{"controls": Box(-1, 1), "domain": Box(-1, 1), "horizon": 1.0} | changes)


class Law(Agent):
    def __init__(self, problem, law):
        self.problem = problem
        self.law = law

    def act(self, t, x):
        return self.problem.controls.project(self.law(x))


def report_of(problem, law, plant=None, dt=0.05):
    return audit(Law(problem, law), ControlEnv(problem, dt, plant=plant), [], episodes=8)


def test_gain_and_bias_margins_match_closed_forms(tmp_path):
    problem = scalar(lambda t, x, u: u, lambda t, x, u: u[:, 0] ** 2, controls=Box(-4, 4))
    report = report_of(problem, lambda x: torch.ones_like(x))
    exact = math.sqrt(1.1) - 1  # the control may be this much too large
    assert exact / RUNG < report.margins["gain"] <= exact
    assert exact / RUNG < 4 * report.margins["bias"] <= exact
    assert report.margins["sensor_noise"] == 0.3 and report.to_dict()["margin_limits"]["sensor_noise"] == ""
    assert "it costs 10% more" in str(report)
    report.save(tmp_path)
    assert 'alt="Cost against each fault"' in (tmp_path / "index.html").read_text()


def test_the_noise_margin_matches_a_closed_form():
    # The state stays at 0, so the control is minus the noise, and the cost is 1 + 100 sigma^2.
    problem = scalar(lambda t, x, u: 0 * u, lambda t, x, u: 1 + 100 * u[:, 0] ** 2)
    report = audit(Law(problem, lambda x: -x), ControlEnv(problem, 0.02), [], starts=np.zeros((8, 1)))
    assert 2 * report.margins["sensor_noise"] == pytest.approx(math.sqrt(1e-3), rel=0.2)


def test_the_delay_margin_is_the_longest_that_a_plant_may_add():
    problem = scalar(lambda t, x, u: u, lambda t, x, u: 1 + x[:, 0] ** 2, controls=Box(-9, 9), domain=Box(1, 1.001))
    sound = report_of(problem, lambda x: -4 * x, dt=0.02)
    margin = sound.margins["delay"]
    stood, longer = (report_of(problem, lambda x: -4 * x, Plant(delay=d), 0.02) for d in (margin, margin + 0.02))
    assert stood.costs["law"].mean() <= 1.1 * sound.costs["law"].mean() < longer.costs["law"].mean()


def test_a_broken_constraint_ends_a_margin_and_a_forbidden_start_does_not():
    # It comes to rest at x = bias / 10.
    problem = scalar(lambda t, x, u: u, lambda t, x, u: 1.0, domain=Box(-0.01, 0.01), constraints=Box(-0.02, 0.02))
    report = report_of(problem, lambda x: -10 * x)
    limits = report.to_dict()["margin_limits"]
    assert 0.2 / RUNG < report.margins["bias"] <= 0.201 and limits["bias"] == "an episode fails"
    assert 1 / RUNG < report.margins["outside"] <= 1 and limits["outside"] == "the starts break a constraint"


def test_a_start_from_which_the_state_runs_away_is_beyond_the_margin():
    # No control brings back |x| > 1, which is one half width outside.
    problem = scalar(lambda t, x, u: 5 * (x + u), lambda t, x, u: x[:, 0] ** 2, domain=Box(-0.5, 0.5))
    assert 1 / RUNG < report_of(problem, lambda x: -3 * x).margins["outside"] <= 1.02


def test_a_controller_that_fails_anyway_has_no_margin():
    problem = scalar(lambda t, x, u: u, lambda t, x, u: 1.0, target=Box(5, 6))
    assert set(report_of(problem, lambda x: 0 * x).margins.values()) == {0}


def test_margins_that_would_take_too_long_are_not_guessed(monkeypatch):
    monkeypatch.setattr(search, "_PLANNED_SHARE", 0.0)
    report = report_of(scalar(lambda t, x, u: u, lambda t, x, u: 1.0), lambda x: -x)
    assert np.isnan(list(report.margins.values())).all() and "Not measured" in str(report)


def test_an_env_with_no_problem_gets_its_faults_through_step():
    class Pushed(gym.Env):
        observation_space = action_space = gym.spaces.Box(-4, 4, (1,))

        def reset(self, seed=None, options=None):
            return np.zeros(1, np.float32), {}

        def step(self, action):
            return np.zeros(1, np.float32), -1 - float(action[0] - 1) ** 2, False, False, {}

    class One:
        def predict(self, observation):
            return np.ones(1, np.float32), None

    env = gym.wrappers.TimeLimit(Pushed(), 25)
    margins = audit(One(), env, [], episodes=2).margins
    assert margins["delay"] == 2 and math.isnan(margins["outside"])  # each idle step costs 1 more, of 25
    assert math.sqrt(0.1) / RUNG < margins["gain"] <= math.sqrt(0.1)

"""Audits of problems with constraints, targets, parameters and names, against closed forms."""

import csv
import json
import math

import numpy as np
import pytest
import torch
from cases import squares

from sdpi_rl import Box, ControlEnv, Problem, audit
from sdpi_rl.agents.base import Agent


class Constant:
    def __init__(self, action):
        self.action = action

    def predict(self, observation):
        return np.full((*observation.shape[:-1], 1), self.action), None


def slider(running_cost, episode_time=None, **changes):
    arguments = {"controls": Box(-1, 1), "domain": Box(-1, 1), "horizon": 1.0} | changes
    return ControlEnv(Problem(lambda t, x, u, *p: u, running_cost, **arguments), 0.1, episode_time=episode_time)


def test_a_policy_that_breaks_a_constraint_never_wins(tmp_path):
    env = slider(lambda t, x, u: -u[:, 0], constraints=Box(-2, 0.5), state_names=["<b>$\\depth$"], control_names=["=u"])
    starts = [[-0.9], [0.0], [0.4]]
    report = audit(Constant(1), env, {"slow": Constant(0.2), "zero": "zero"}, starts=starts)
    np.testing.assert_allclose(list(report.violations.values()), [[0, 0.5, 0.9], [0, 0, 0.1], [0, 0, 0]], atol=1e-7)
    rows, text = report.to_dict()["policies"], str(report)
    assert [row["violated"] for row in rows.values()] == [2, 1, 0]
    assert rows["zero"]["paired"]["win_rate"] == rows["slow"]["paired"]["win_rate"] == pytest.approx(1 / 3)
    assert "2 of 3 episodes: by 0.9 from <b>$\\depth$=0.4" in report.findings[0]
    assert text.index("worst violation") < text.index("mean cost") and "constant (violates)" in text
    report.save(tmp_path)
    page = (tmp_path / "index.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;" in page and "Red is forbidden" in page
    assert json.loads((tmp_path / "audit.json").read_text())["control_names"] == ["=u"]
    with (tmp_path / "costs.csv").open() as file:
        assert [float(row["slow violation"]) for row in csv.DictReader(file)] == report.violations["slow"].tolist()

    careful = audit(Constant(0), env, {"reckless": Constant(1)}, starts=starts[1:])
    assert careful.to_dict()["policies"]["reckless"]["paired"]["win_rate"] == 1 and not careful.findings


def test_minimum_time_is_measured_against_the_closed_form():
    env = slider(lambda t, x, u: 1.0, target=Box(0.9, 1), stop_at_target=True, horizon=2.0)
    report = audit(Constant(0.5), env, ["optimal"], starts=[[0.33], [-0.5], [-1.5]])
    np.testing.assert_allclose(report.costs["constant"], [1.14, 2, 2], atol=1e-3)
    np.testing.assert_allclose(report.violations["constant"], [0, 0.4, 1.4], atol=1e-6)
    np.testing.assert_allclose(report.costs["optimal"][:2], [0.57, 1.4], atol=5e-3)
    assert report.to_dict()["policies"]["constant"]["gap"] == pytest.approx(1, abs=0.02)
    assert "From 1 of 3 starts, such as x=[-1.5], no controls were found" in " ".join(report.findings)


def test_a_constant_in_the_cost_does_not_hide_a_gap():
    env = slider(lambda t, x, u: 1000 + squares(u - 0.8))
    report = audit(Constant(0.4), env, ["optimal"], episodes=2)
    row = report.to_dict()["policies"]["constant"]
    assert (row["gap"], row["lost_saving"]) == pytest.approx((0.16 / 1000, 0.16 / 0.64), rel=1e-3)
    assert report.findings == ["constant loses 25% of what control can save."]


def test_parameters_are_drawn_or_given_either_way():
    env = slider(lambda t, x, u, p: squares(x - p), parameters=Box(0, 0.5))

    def starts(**arguments):
        report = audit(Constant(0), env, [], episodes=3, **arguments)
        np.testing.assert_allclose(report.costs["constant"], np.diff(report.starts)[:, 0] ** 2)
        return report.starts

    drawn, both = starts(), [[1, 0.1], [-1, 0.2]]
    assert len(set(drawn[:, 1])) == 3 and starts(starts=[[0.0]] * 3)[:, 1].tolist() == drawn[:, 1].tolist()
    assert starts(parameters=[0.25]).tolist() == [[x, 0.25] for x in drawn[:, 0]]
    assert starts(starts=both).tolist() == starts(starts=[[1], [-1]], parameters=[[0.1], [0.2]]).tolist() == both
    with pytest.raises(ValueError, match="must lie inside the problem's parameters"):
        starts(starts=[[0, 0.7]])
    with pytest.raises(ValueError, match=r"shape \(3, 1\)"):
        starts(starts=[[1], [-1]], parameters=[[0.1]] * 3)


def test_an_endless_value_is_checked_over_the_episode_alone():
    env = slider(lambda t, x, u: squares(x), 1.0, horizon=math.inf, discount=0.5)

    class Resting(Agent):
        problem = env.problem

        def act(self, t, x):
            return torch.zeros_like(x)

        def cost_to_go(self, t, x):
            return squares(x) / 0.5

    with torch.inference_mode():
        report = audit(Resting(), env, ["zero"], starts=[[0.5]])
    assert report.costs["zero"] == pytest.approx(0.5 * (1 - math.exp(-0.5)))
    assert report.to_dict()["value"]["relative_error"] < 1e-6


def test_an_optimum_is_found_under_inference_mode():
    env = slider(lambda t, x, u: squares(u - 0.8))
    with torch.inference_mode():
        report = audit(Constant(0), env, ["optimal"], episodes=1)
    assert report.costs["optimal"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("offset", "is_wrong"), [(1e-9, False), (-0.25, True)])
def test_starts_that_cost_nothing_give_a_readable_error_of_the_value(offset, is_wrong):
    env = slider(lambda t, x, u: 1.0, target=Box(-0.5, 0.5), stop_at_target=True)

    class Homing(Agent):
        problem = env.problem

        def act(self, t, x):
            return -x.sign()

        def cost_to_go(self, t, x):
            return (x[:, 0].abs() - 0.5).clamp(min=0) + offset

    report = audit(Homing(), env, [], starts=[[0.0], [0.2]])
    assert not report.costs["homing"].any() and "e+" not in str(report)
    assert ("-0.25 against 0 on average" in " ".join(report.findings)) == is_wrong == bool(report.findings)


def test_an_optimiser_that_cannot_move_is_reported():
    env = slider(lambda t, x, u: squares((4 * u).round() / 4 - 0.75))  # flat wherever it has a slope
    report = audit(Constant(0), env, ["optimal"], episodes=2)
    assert report.to_dict()["unsolved"] == 2 and "The optimiser failed from 2 of 2" in " ".join(report.findings)

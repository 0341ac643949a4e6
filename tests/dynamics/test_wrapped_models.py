"""A model that a user's own function calls keeps its report."""

import json

import numpy as np
import pytest
import torch

from sdpi_rl import Box, Problem
from sdpi_rl.dynamics import Transitions, identify
from sdpi_rl.dynamics.report import ModelReport, report_of


@pytest.fixture(scope="module")
def model():
    random = np.random.default_rng(0)
    x, u, p = random.uniform(-1, 1, (3, 300, 1))
    return identify(Transitions.from_labels(x, u, u + p - x + 0.05 * random.normal(size=x.shape), parameters=p))


def problem_with(dynamics, dim=1, **more):
    domain = Box([-0.5] * dim, [0.5] * dim)
    return Problem(
        dynamics, lambda t, x, u, *p: x[:, 0] ** 2, controls=Box([-1], [1]), domain=domain, horizon=1, **more
    )


def test_feeding_a_model_its_disturbance_changes_no_error(model):
    report = report_of(problem_with(lambda t, x, u: model(t, x, u, t[:, None].sin())))
    assert report.componentwise_error == pytest.approx(model.report.componentwise_error)
    assert report.euclidean_error == pytest.approx(model.report.euclidean_error)
    assert report.description == model.report.description
    assert report_of(problem_with(lambda t, x, u: u - x)) is None


def test_errors_and_ranges_follow_a_change_of_units_and_an_added_state(model):
    def dynamics(t, x, u):  # x[0] is the valve, and x[1] the model's state times ten
        return torch.cat([u, 10 * model(t, x[:, 1:] / 10, x[:, :1], [0.2])], 1)

    report = report_of(problem_with(dynamics, dim=2))
    assert report.componentwise_error == pytest.approx((0, 10 * model.report.euclidean_error))
    assert report.euclidean_error == pytest.approx(10 * model.report.euclidean_error)
    assert report.unseen_fraction([[0, 9], [0, 20], [2, 0], [0.9, -9]], [[0], [0], [0], [50]]) == 0.5
    assert ModelReport.from_record(json.loads(json.dumps(report.to_record(), allow_nan=False))) == report


def test_the_errors_of_two_calls_add_even_where_they_could_cancel(model):
    report = report_of(problem_with(lambda t, x, u: model(t, x, u, [0.0]) - model(t, -x, -u, [0.0])))
    assert report.euclidean_error == pytest.approx(2 * model.report.euclidean_error)


def test_a_model_with_parameters_is_the_dynamics_of_a_problem_with_them(model):
    joined = problem_with(model, parameters=Box([-1], [1])).joined
    t, x, u = joined.probe(9, joined.domain, torch.Generator().manual_seed(0))
    torch.testing.assert_close(joined.dynamics(t, x, u)[:, 0], u[:, 0] + x[:, 1] - x[:, 0], atol=0.03, rtol=0)
    report = report_of(joined)
    assert report.componentwise_error == pytest.approx((model.report.euclidean_error, 0))
    assert report.unseen_fraction([[0, 0.5], [0, 3]], [[0], [0]]) == 0.5

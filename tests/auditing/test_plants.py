"""Audits and certificates on plants that are not the model."""

import json

import numpy as np
import pytest
import torch
from cases import double_integrator, squares, untested

from sdpi_rl import Box, ControlEnv, Plant, Problem, audit, certify, make_baseline

pytestmark = pytest.mark.filterwarnings("ignore::sdpi_rl.ConvergenceWarning", "ignore:.*outside the trained region")


@pytest.fixture(scope="module")
def agent():
    return untested(double_integrator())


def test_every_policy_meets_the_same_noise_and_the_optimum_is_the_models():
    class Still:
        def predict(self, observation):
            return np.zeros((*observation.shape[:-1], 1)), None

    problem = Problem(
        lambda t, x, u: u, lambda t, x, u: squares(u), squares, controls=Box(-1, 1), domain=Box(0, 0), horizon=1.0
    )
    env = ControlEnv(problem, 0.25, plant=Plant(noise=0.5))
    costs = audit(Still(), env, ["zero"], episodes=2000).costs
    np.testing.assert_allclose(costs["still"], costs["zero"])
    assert costs["zero"].mean() == pytest.approx(0.5**2, rel=0.1)  # E x(1)^2

    report = audit(Still(), env, ["optimal"], episodes=2)
    assert report.costs["optimal"] == pytest.approx(0, abs=1e-9) and "optimal (fault-free model)" in str(report)


def test_an_audit_of_a_delayed_plant_costs_what_the_env_charges_and_names_the_difference(agent):
    env = ControlEnv(agent.problem, 0.1, plant=Plant(delay=0.2))
    report = audit(agent, env, [], episodes=2)
    observation, cost, is_over = env.reset(options={"state": report.starts[0]})[0], 0.0, False
    while not is_over:
        observation, reward, terminated, truncated, _ = env.step(agent.predict(observation)[0])
        cost, is_over = cost - reward, terminated or truncated
    assert report.costs["sdpi"][0] == pytest.approx(cost, rel=1e-5)
    assert "not the plant that sdpi was trained for: it differs in delay" in str(report)
    assert "not the plant" not in str(audit(agent, ControlEnv(agent.problem, 0.1), [], episodes=2))


def test_the_page_shows_estimates_of_what_is_not_measured(tmp_path):
    env = ControlEnv(double_integrator(), 0.05, plant=Plant(sensors=lambda x: x[:, :1], sensor_noise=1e-3))
    report = audit(make_baseline("lqr", env), env, ["zero"], episodes=2)
    trial = report._trials["lqr"]
    errors = np.abs(trial.estimates - trial.states[:-1])[:, 1]
    assert errors[-1] < 0.05 * errors[0]  # the speed, which no sensor reads
    report.save(tmp_path)
    assert "Estimates against the truth" in (tmp_path / "index.html").read_text()
    assert json.loads((tmp_path / "audit.json").read_text())["plant"].startswith("Plant(sensors=")


def test_a_certificate_on_another_plant_runs_there_and_claims_no_bound(agent):
    def certified(env, **options):
        return certify(agent, env=env, coverage=0.99, max_seconds=1, **options)

    noisy = ControlEnv(agent.problem, 0.1, plant=Plant(noise=1.0))
    certificate = certified(noisy)
    costs = audit(agent, noisy, [], episodes=500).costs["sdpi"]
    assert certificate.closed_loop.mean_cost == pytest.approx(costs.mean(), abs=6 * costs.std() / 368**0.5)
    assert "it differs in noise" in str(certificate.closed_loop) and not certificate.terms
    assert certificate.closed_loop.gap is None
    with pytest.raises(ValueError, match="do not cover noise"):
        certified(noisy, verify=True)

    own = certified(ControlEnv(agent.problem, 0.1), gap=False)
    assert own.terms and not own.closed_loop.differs_from_training
    assert own.closed_loop.mean_cost < 0.8 * certificate.closed_loop.mean_cost

    heavier = agent.problem.replace(dynamics=lambda t, x, u: torch.cat([x[:, 1:], u / 2], 1))
    other = certified(ControlEnv(heavier, 0.1), gap=False)
    assert other.closed_loop.differs_from_training == ("dynamics",) and not other.terms

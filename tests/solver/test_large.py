"""Problems of many states with no declared structure, against closed forms and against the sum of their parts."""

import math
import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import torch
from cases import seeded, squares

import sdpi_rl
from sdpi_rl import SDPI, Box, ControlEnv, Plant, Problem, Ring
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.solver.evaluation.schedule import Pace
from sdpi_rl.solver.large.descent import TermDescent, cost_gradient
from sdpi_rl.solver.large.evaluation import TermEvaluation
from sdpi_rl.solver.large.setting import Setting, is_large
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.task import Task
from sdpi_rl.trajectories.regulator import riccati
from sdpi_rl.trajectories.regulator.linearisation import LinearQuadratic

SITES = 40
DT = 0.1
SEED = 0


def sites(dynamics, reach=1.5, limit=math.inf, count=SITES, **changes):
    arguments = {
        "running_cost": lambda t, x, u: squares(x) + squares(u),
        "controls": Box([-limit] * count, [limit] * count),
        "domain": Box([-reach] * count, [reach] * count),
        "horizon": 2.0,
    }
    return Problem(dynamics, **arguments | changes)


def trained(problem, dt=DT, plant=None, episode_time=None, **settings):
    env = ControlEnv(problem, dt, plant=plant, episode_time=episode_time)
    with warnings.catch_warnings(action="error", category=sdpi_rl.ConvergenceWarning):
        return SDPI(**{"seed": SEED, "target_gap": 0.005} | settings).learn(env)


def played(agent, policy=None, count=16):
    problem = agent.result.problem
    return rollout(problem, policy or agent.act, problem.sample_starts(count, seeded(7)), agent.dt)


def best_law(drift):
    """For x' = drift(x) + u at the cost x^2 + u^2 for ever, site by site."""
    return lambda t, x: -drift(x) - x.sign() * drift(x).hypot(x)


def bistable(x):
    return x - x**3


@pytest.fixture(scope="module")
def field():
    return trained(sites(lambda t, x, u: bistable(x) + u, horizon=math.inf), episode_time=3.0)


def test_stationary_iteration_reaches_the_known_optimum_which_lqr_misses(field):
    assert is_large(field.result.problem)
    best = played(field, best_law(bistable)).costs.mean()
    assert played(field).costs.mean() < 1.01 * best
    assert played(field, lambda t, x: -(1 + math.sqrt(2)) * x).costs.mean() > 1.05 * best
    assert field.value(0.0, played(field).states[0]).mean() == pytest.approx(float(best), rel=0.03)
    assert field.gap < 0.01


def test_a_large_agent_is_saved_and_exported_and_claims_no_bound(field, tmp_path):
    x = played(field).states[0]
    field.save(tmp_path / "agent")
    loaded = SDPI.load(tmp_path / "agent")
    assert torch.equal(loaded.control(0.0, x), field.control(0.0, x))
    assert torch.equal(loaded.value(0.0, x), field.value(0.0, x))
    for precision in ("float64", "float32"):
        loaded.export(tmp_path / f"{precision}.c", precision=precision)  # which checks the file against `control`
    certificate = sdpi_rl.certify(loaded, coverage=0.9, gap=False)
    assert certificate.bound == math.inf
    assert certificate.closed_loop.episodes > 0


def test_learning_again_is_no_worse(field, tmp_path):
    field.save(tmp_path / "agent")
    again = SDPI.load(tmp_path / "agent").learn(ControlEnv(field.problem, DT, episode_time=3.0))
    assert played(again).costs.mean() < 1.003 * played(field).costs.mean()


def test_a_domain_that_lqr_loses_is_stabilised(monkeypatch):
    monkeypatch.setattr("sdpi_rl.solver.large.setting._MOST_EPISODES", 32)

    def explosive(x):
        return x**3

    problem = sites(lambda t, x, u: explosive(x) + u, reach=1.3, horizon=math.inf)
    agent = trained(problem, 0.05, episode_time=2.5)
    assert played(agent, lambda t, x: -x).diverged.all()
    assert played(agent).costs.mean() < 1.05 * played(agent, best_law(explosive)).costs.mean()


def test_a_moving_goal_is_linearised_along_optimised_trajectories():
    def cost(t, x, u):
        return 10 * squares(x - 2 * (3 * t[:, None]).sin()) + squares(u)

    assert trained(sites(lambda t, x, u: u - 0.1 * x**3, running_cost=cost), 0.05).gap < 0.02


def test_a_declared_ring_takes_constraints_and_parameters():
    problem = sites(
        lambda t, x, u, p: 0.3 * x.roll(1, 1) - 0.3 * x + u,
        reach=0.5,
        running_cost=lambda t, x, u, p: squares(x - p) + squares(u),
        parameters=Box([0.6], [1.4]),
        constraints=lambda t, x, u, p: x - 0.8,
        structure=Ring(),
    )
    agent = trained(problem, target_gap=None)
    run = played(agent, count=200)
    assert run.failed.double().mean() <= 0.01
    pressed = run.states[-1, :, SITES] > 1.2
    assert run.states[-1, pressed, :SITES].mean() > 0.6


def test_the_value_under_noise_is_the_expected_cost():
    agent = trained(sites(lambda t, x, u: u, limit=10), 0.05, Plant(noise=0.5))
    x = played(agent).states[0]
    exact = math.tanh(2) * squares(x) + SITES * 0.5**2 * math.log(math.cosh(2))
    assert agent.value(0.0, x) == pytest.approx(exact, rel=0.04)


def test_a_small_endless_problem_is_solved_by_policy_iteration_alone():
    agent = trained(sites(lambda t, x, u: bistable(x) + u, count=1, horizon=math.inf), episode_time=4.0, guides=False)
    assert played(agent).costs.mean() < 1.01 * played(agent, best_law(bistable)).costs.mean()


def test_descent_gains_where_the_terms_cannot_hold_the_value(monkeypatch):
    def walled(t, x, u):
        return squares(x) + 100 * squares((x - x.roll(1, 1) - 0.3).relu()) + squares(u)

    problem = sites(lambda t, x, u: u, limit=2, running_cost=walled, horizon=1.0)
    settings = {"value_model": "terms", "hidden": [3], "target_gap": None}
    monkeypatch.setattr("sdpi_rl.solver.large.descent._MOST_STEPS", 15)
    with warnings.catch_warnings(action="ignore"):
        descended = SDPI(seed=SEED, **settings).learn(ControlEnv(problem, 0.05))
        monkeypatch.setattr(TermDescent, "is_needed", lambda *_: False)
        iterated = SDPI(seed=SEED, **settings).learn(ControlEnv(problem, 0.05))
    assert played(descended).costs.mean() < 0.997 * played(iterated).costs.mean()


@torch.no_grad()
def test_the_adjoint_agrees_with_differences_of_the_cost():
    problem = sites(lambda t, x, u: bistable(x) + 0.5 * x.roll(1, 1) + u, limit=1.5, horizon=1.0)
    setting = Setting(Task(problem, 0.02, Settings(), seeded()))
    paths = setting.explore(setting.first_model)
    model = setting.measured(setting.first_model, paths).with_family(setting.families(paths)["flowed"], seeded())
    evaluation = TermEvaluation(setting, model, setting.solution(model).policy, paths, is_anchored=False)
    list(evaluation.steps(Pace(1, None)))
    model = evaluation.model.in_precision("float64")
    starts = problem.sample_starts(4, seeded())
    gradient = cost_gradient(setting, model, setting.roll_out(model, starts, 0), wild=math.inf)
    shift = 1e-5 * gradient / gradient.norm()
    up, down = (setting.roll_out(model.with_theta(model.theta + z), starts, 0).costs.mean() for z in (shift, -shift))
    assert (up - down) / 2e-5 == pytest.approx(float(gradient.norm()), rel=0.1)


def test_the_riccati_solver_agrees_with_scipy_on_a_stiff_system():
    random = np.random.default_rng(0)
    A = random.normal(size=(6, 6)) - np.diag([0, 0, 0, 1e2, 1e3, 1e4])
    B = random.normal(size=(6, 2))
    model = LinearQuadratic(*map(torch.tensor, (A, B, np.eye(6), np.eye(2))))
    stationary = scipy.linalg.solve_continuous_are(A, B, np.eye(6), np.eye(2))
    assert riccati.stationary(model).numpy() == pytest.approx(stationary, rel=1e-4, abs=1e-7)

    def rate(tau, flat):
        P = flat.reshape(6, 6)
        return (A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(6)).flatten()

    exact = scipy.integrate.solve_ivp(rate, (0, 1), np.eye(6).flatten(), "Radau", rtol=1e-8, atol=1e-10).y[:, -1]
    times, values = riccati.over_horizon(model, torch.eye(6, dtype=torch.float64), 1.0, 3)
    assert times[-1] == pytest.approx(1.0)
    assert values[-1].flatten().numpy() == pytest.approx(exact, rel=1e-3, abs=1e-5)

"""Certificates of trained agents, against grid solves and closed forms."""

import copy
import dataclasses
import json
import math

import numpy as np
import pytest
import torch

import sdpi_rl
from benchmarks.certificates import with_noise as damaged
from sdpi_rl import SDPI, Ball, Box, Finite, GridSolver, Problem, theory
from sdpi_rl.cli import main
from sdpi_rl.envs.coupled_lqr import coupled_lqr
from sdpi_rl.envs.duffing import duffing
from sdpi_rl.envs.saturating import saturating
from tests.cases import untested

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"seed": 0, "steps": 50, "hidden": [10, 10], "batch_size": 384}
UNIT, WIDE = Box([-1], [1]), Box([-3.2], [3.2])


def certify(agent, **options):
    return sdpi_rl.certify(agent, **{"coverage": 0.5, "gap": False} | options)


def distance(agent, reference):
    t, x, _ = agent.problem.probe(2000, agent.problem.domain, torch.Generator().manual_seed(0))
    x = (x / reference.h).round() * reference.h  # between nodes, the grid's interpolation can exceed a tight bound
    return float((agent.value(t, x) - reference.value(t, x)).abs().max())


@pytest.fixture(scope="module")
def agent():
    return SDPI(h=0.02, N=0.5, certifiable=True, **QUICK).learn(saturating())


@pytest.fixture(scope="module")
def grid():
    return GridSolver(0.02, 0.5, region=Box([-4], [4]), courant=0.05, slices=200).learn(saturating())


def test_the_proof_covers_the_error_and_the_policys_cost(agent, grid):
    sampled, proved = certify(agent), certify(agent, verify=True, max_seconds=30)
    assert distance(agent, grid) <= proved.bound < 0.05 and not proved.vacuous
    assert sampled.bound <= proved.bound < 1.5 * sampled.bound
    assert (sampled.grade, proved.grade) == ("sampled", "verified")
    assert proved.terms["exit"] + proved.terms["extrapolation"] < 0.1 * proved.bound
    cost = theory.policy_value(agent.problem, agent.control, [1.0], 0.02, 0.5, paths=2000, confidence=0.999)
    assert cost.low <= grid.value(0.0, [1.0]) + proved.policy_bound
    # The value is x^2 / 2 + N h tau wherever the control does not saturate.
    assert sampled.viscosity_bias == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize("noise", [0.01, 3.0])
def test_a_damaged_network_is_still_covered(agent, grid, noise):
    broken = damaged(agent, noise, 0)
    certificate = certify(broken, verify=True, max_seconds=1)
    assert 2 * distance(agent, grid) < distance(broken, grid) <= certificate.bound
    if noise > 1:
        assert certificate.vacuous and "residual term is to blame" in certificate.advice


def test_training_only_on_the_domain_is_blamed_and_the_remedy_named():
    runaway = saturating().replace(dynamics=lambda t, x, u: 4 * u, terminal_cost=lambda x: 1 - (2 * x[:, 0]).cos())
    certificate = certify(SDPI(h=0.05, region=Box([-1.2], [1.2]), **QUICK).learn(runaway))
    assert certificate.vacuous and max(certificate.terms, key=certificate.terms.get) == "extrapolation"
    assert "vacuous" in str(certificate) and "certifiable=True" in certificate.advice


def test_a_grid_is_graded_sampled_and_cannot_be_verified(grid):
    coarse = GridSolver(0.02, 0.5, region=Box([-4], [4]), courant=1.0, slices=5).learn(saturating())
    assert distance(coarse, grid) <= certify(coarse).bound < 0.5
    with pytest.raises(ValueError, match="the value function"):
        certify(coarse, verify=True)


@pytest.mark.parametrize(
    ("changes", "region"),
    [
        ({"controls": Finite([-1, 0, 1])}, WIDE),
        ({"controls": Ball(0.5, 2), "dynamics": lambda t, x, u: u[:, :1] + t[:, None] * u[:, 1:]}, WIDE),
        ({"state_limits": Box([-1.2], [math.inf])}, WIDE),
        (
            {
                "periodic": [0],
                "running_cost": lambda t, x, u: u[:, 0] ** 2,
                "terminal_cost": lambda x: 0.2 * (math.pi * x[:, 0]).cos(),
            },
            None,
        ),
    ],
)
def test_other_kinds_of_problem_are_proved_after_saving(changes, region, tmp_path):
    problem = saturating().replace(**changes)
    untested(problem, h=0.04, N=0.6, certifiable=True, steps=12).save(tmp_path / "agent.zip")
    loaded = SDPI.load(tmp_path / "agent.zip")
    certificate = certify(loaded, verify=True, max_seconds=1)
    reference = GridSolver(0.04, 0.6, region=region, courant=0.1, slices=50).learn(problem)
    assert distance(loaded, reference) <= certificate.bound < math.inf and certificate.grade == "verified"


def test_a_default_agent_in_two_dimensions_is_near_the_continuous_value():
    agent = SDPI(certifiable=True, **QUICK).learn(duffing())
    certificate, x = certify(agent), np.array([[0, 0], [1, 1], [1, -1], [0, 1.0]])
    assert np.abs(agent.value(0.0, x) - [0.0, 1.536, 1.050, 0.443]).max() <= certificate.bound < 1
    assert certificate.viscosity_bias < 5e-3


def test_a_long_ring_covers_its_error_in_the_uniform_mode():
    agent = SDPI(seed=0, steps=20).learn(coupled_lqr(64))
    # That mode has P' = 1 - 1.2 P - P^2 from P = 1, which tends to the root r.
    root, decay = math.sqrt(1.36) - 0.6, 2 * math.sqrt(1.36)
    gain = root + decay / ((decay / (1 - root) + 1) * math.exp(decay) - 1)
    error = abs(agent.value(0.0, np.full(64, 0.9)) - 32 * gain * 0.81)
    certificate = certify(agent)
    assert error <= certificate.bound + certificate.viscosity_bias < math.inf and len(str(certificate)) < 3000


def test_a_learned_models_error_is_covered_and_sets_the_grade(grid):
    random = np.random.default_rng(0)
    controls = random.uniform(-1, 1, (40, 20, 1))
    steps = 0.05 * (
        0.9 * controls + random.uniform(-0.15, 0.15, controls.shape)
    )  # a weak gain, and noise that covers it
    states = random.uniform(-3, 3, (40, 1, 1)) + np.concatenate([0 * steps[:, :1], steps.cumsum(1)], axis=1)
    data = sdpi_rl.Transitions.from_trajectories([0.05 * np.arange(21)] * 40, list(states), list(controls))
    problem = saturating().replace(dynamics=sdpi_rl.identify(data))
    agent = SDPI(h=0.02, N=0.6, certifiable=True, **QUICK).learn(problem)
    truth = GridSolver(0.02, 0.6, region=WIDE).learn(saturating())
    certificate = certify(agent, verify=True, max_seconds=1)
    assert 0.01 < distance(agent, truth) <= certificate.terms["model"] <= certificate.bound
    assert certificate.grade == "sampled" and certificate.term_grades["residual"] == "verified"
    assert str(certificate).startswith("On the learned model")


def test_the_command_prints_and_saves_the_certificate(agent, tmp_path, capsys):
    agent.save(tmp_path / "agent.zip")
    command = ["certify", str(tmp_path / "agent.zip"), "--coverage", "0.9", "--max-seconds", "1", "--require"]
    assert main([*command, "0.1", "--out", str(tmp_path / "certificate.json")]) == 0
    saved = json.loads((tmp_path / "certificate.json").read_text())
    assert saved["bound"] == pytest.approx(certify(agent).bound) and saved["text"] in capsys.readouterr().out
    assert saved["text"].startswith("With 95% confidence, this policy costs") and saved["closed_loop"]["episodes"] == 36
    assert main([*command, "1e-9", "--verify"]) == 3 and "the proved bound is" in capsys.readouterr().err
    assert main([*command, "-1"]) == 3 and main([*command, "nan"]) == 2


def test_a_policy_that_is_not_greedy_gets_its_own_costs_and_no_policy_bound(agent):
    def idle(t, x):
        return 0 * x

    idle.kind, other = "fitted", copy.copy(agent)
    other._result = dataclasses.replace(agent.result, policy=idle)
    greedy, fitted = certify(agent), certify(other)
    assert fitted.bound == greedy.bound and greedy.policy_bound < fitted.policy_bound == math.inf
    assert fitted.closed_loop.mean_cost > greedy.closed_loop.mean_cost and "not greedy" in fitted.advice


@pytest.mark.parametrize(
    ("changes", "name"),
    [({"discount": 0.5}, "a discount"), ({"controls": Box([-1e6], [1e6])}, "so loose")],
)
def test_an_agent_beyond_the_theory_gets_the_closed_loop_alone(changes, name):
    agent = untested(saturating().replace(**changes))
    certificate = certify(agent)
    assert certificate.grade == "statistical" and certificate.vacuous and name in certificate.advice
    assert math.isfinite(certificate.closed_loop.excess) and certificate.to_dict()["bound"] is None
    with pytest.raises(ValueError, match=name):
        certify(agent, verify=True)


def test_what_has_no_certificate_is_refused(agent):
    with pytest.raises(RuntimeError, match="not been trained"):
        certify(SDPI())
    with pytest.raises(TypeError, match="value function"):
        certify(Problem)
    with pytest.raises(ValueError, match="max_seconds"):
        certify(agent, max_seconds=0)
    for options in ({"coverage": 1}, {"confidence": 95}, {"coverage": "most"}, {"coverage": 1 - 1e-12}):
        with pytest.raises(ValueError, match=next(iter(options))):
            certify(agent, **options)

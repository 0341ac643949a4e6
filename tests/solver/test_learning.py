import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import QUICK, built_in, quick_duffing, untested

from benchmarks.high_dimensions import active_box_errors, lqr_errors
from benchmarks.references import duffing_values
from sdpi_rl import SDPI, Box, ControlEnv, GridSolver

LINE = np.linspace(-1, 1, 101)[:, None]


def test_duffing_matches_the_grid():
    agent, grid = quick_duffing(), GridSolver(0.02, 2.1, slices=4).learn(built_in("Duffing"))
    assert agent.converged and (agent.h, agent.N) == (0.02, 2.1)
    assert np.abs(duffing_values(agent) - duffing_values(grid)).max() < 0.02


def test_the_viscosity_solution_is_selected_at_a_kink():
    exact = np.maximum(np.abs(LINE[:, 0]) - 0.5, 0)
    agent = SDPI(seed=0, **QUICK).learn(gym.make("sdpi_rl/Eikonal-v0"))
    assert agent.h < 1e-4 and np.abs(agent.value(0.0, LINE) - exact).max() < 0.04


@pytest.mark.filterwarnings("always")
def test_a_small_residual_with_a_wrong_cost_is_a_failure():
    settings = {"residual": "unsafe-continuous", "sampling": "uniform", "continuation": False, "region": Box(-2, 2)}
    with pytest.warns(match="predicted cost"):
        agent = SDPI(h=1e-7, seed=0, terminal_feature=False, **QUICK, **settings).learn(built_in("Eikonal"))
    assert agent.value(0.0, [0.0]) == pytest.approx(-0.5, abs=0.01)
    assert not agent.converged and "residual" not in agent.diagnosis


@pytest.mark.parametrize(
    "settings",
    [
        {"residual": "bellman"},
        {"dtype": "float64"},
        {"iterations": 4, "initial_policy": "default", "region": Box(-2, 2)},
        {"optimizer": "adam", "steps": 400, "learning_rate": 0.02, "region": Box(-1.5, 1.5)},
        {
            "optimizer": "adam",
            "steps": 450,
            "iterations": 3,
            "activation": "silu",
            "learning_rate": 0.02,
            "region": Box(-1.5, 1.5),
        },
        {"value_model": torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Softplus(), torch.nn.Linear(12, 1))},
    ],
)
def test_every_way_of_training_reaches_the_semi_discrete_value(settings):
    agent = SDPI(h=0.05, N=1, seed=0, **QUICK | {"steps": 40} | settings).learn(built_in("Saturating"))
    # Away from saturation V = x^2 / 2 + N h tau, and the untrained model is 0.05 away.
    error = np.abs(agent.value(0.0, LINE * 0.6) - (0.18 * LINE[:, 0] ** 2 + 0.05)).max()
    assert error < (0.028 if settings.get("optimizer") == "adam" else 0.012)


def test_the_default_policy_acts_outside_the_policy_box():
    problem, box = built_in("Saturating"), Box(-0.01, 0.01)
    settings = {"default_policy": lambda t, x: -0.3 * x, "policy_box": box, "region": Box(-2.5, 2.5)}
    agent = untested(problem, h=0.05, N=1, **QUICK, **settings)
    grid = GridSolver(0.05, 1.0, region=Box(-3, 3)).learn(problem, policy=lambda t, x: -0.3 * x)
    assert np.abs(agent.value(0.0, LINE) - grid.value(0.0, LINE)).max() < 0.005


def test_the_spectral_model_matches_riccati():
    errors = lqr_errors(SDPI(h=0.01, N=1.45, seed=0, target_gap=None).learn(gym.make("sdpi_rl/CoupledLQR-v0", dim=256)))
    assert errors["value_error"] < 1e-5 and errors["policy_error"] < 1e-4


def test_a_short_chain_gives_the_long_chains_value():
    agent = SDPI(seed=0, steps=40, batch_size=256, target_gap=None).learn(gym.make("sdpi_rl/ActiveBox-v0", dim=256))
    errors = active_box_errors(agent)
    assert (agent.h, agent.N) == (0.01, 0.75)
    assert errors["correction_error"] < 1e-3 and errors["policy_error"] < 1e-2


def test_sparse_actuators_save_most_of_what_can_be_saved():
    problem = built_in("SparseAllenCahn", dim=72)
    with warnings.catch_warnings(action="ignore"):  # so small a model need not converge
        agents = [
            SDPI(seed=0, steps=n, hidden=[8, 8], batch_size=512).learn(ControlEnv(problem, 0.03)) for n in (1, 70)
        ]
    assert agents[0].gap > 0.2 and agents[1].gap < 0.1

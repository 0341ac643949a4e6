import pytest
import torch
from cases import double_integrator, seeded, untested

from sdpi_rl import Box, ControlEnv
from sdpi_rl.agents import local_search as sdpi
from sdpi_rl.agents.local_search import search_faults
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.solver.diagnosis import Diagnosis, trial_rollout
from sdpi_rl.solver.plan import Stage
from sdpi_rl.trajectories.search import optimise
from sdpi_rl.values.base import Shape

PROBLEMS = {
    "quadratic": {},
    "least fuel": {"running_cost": lambda t, x, u: u.abs().sum(1), "terminal_cost": lambda x: 3 * x.abs().sum(1)},
    "one start": {"domain": Box([1, 0.5], [1, 0.5])},
}


@pytest.mark.parametrize("changes", PROBLEMS.values(), ids=PROBLEMS)
def test_poor_controls_are_a_fault_and_optimal_ones_are_not(changes):
    problem = double_integrator(**changes)
    starts = problem.sample_starts(4, seeded())
    idle, best = rollout(problem, lambda t, x: 0 * x[:, :1], starts, 0.05), optimise(problem, starts, 0.05)
    scale, before = float(idle.costs.mean()), idle.states.clone()
    assert f"from {scale:.4g} to" in search_faults(problem, idle, scale)[0]
    assert torch.equal(idle.states, before)
    assert search_faults(problem, best, scale) == []


@pytest.mark.parametrize(("settings", "converged"), [({}, False), ({"max_seconds": 1e4}, True)])
def test_a_poor_policy_that_passes_the_other_checks_is_not_converged(monkeypatch, settings, converged):
    monkeypatch.setattr("sdpi_rl.solver.plan._dense_stages", lambda dim: [Stage("dense", Shape((2,)), 32, 1)])
    monkeypatch.setattr(sdpi, "diagnose", lambda solution, dt, *_: Diagnosis([], trial_rollout(solution, dt), 0.01))
    agent = untested(ControlEnv(double_integrator(), 0.05), steps=None, hidden=None, **settings)
    assert agent.converged == converged and ("short search" in agent.diagnosis) != converged

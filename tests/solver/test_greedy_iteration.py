"""Evaluation, greedy improvement and the guard, each by itself."""

import dataclasses
import warnings

import pytest
import torch
from cases import QUICK, seeded, squares

from sdpi_rl import SDPI, Box, ControlEnv, Problem
from sdpi_rl.solver.evaluation.evaluator import Evaluation
from sdpi_rl.solver.imitation.dagger import Imitation
from sdpi_rl.solver.least_squares.optimisers import GaussNewton
from sdpi_rl.solver.policy_iteration.greedy import GreedyIteration, GreedyStep
from sdpi_rl.solver.policy_iteration.guard import Guard
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solve import Solver
from sdpi_rl.solver.task import Task

SEED = 0
X = torch.linspace(-0.9, 0.9, 7, dtype=torch.float64)[:, None]
T = torch.zeros(len(X), dtype=torch.float64)


def regulator():
    """The best law is u = -x. Under u = -k x the value is (1 + k^2) / (2 k) x^2, far from the horizon."""
    return Problem(
        lambda t, x, u: u,
        lambda t, x, u: squares(x) + squares(u),
        squares,
        controls=Box(-5, 5),
        domain=Box(-1, 1),
        horizon=2.0,
    )


@dataclasses.dataclass(frozen=True)
class Stiff:
    kind = "stiff"
    follows_value = False

    def __call__(self, t, x):
        return -4 * x


class PoorStart(Imitation):
    """Imitation's first candidate, with a law that is four times too stiff."""

    def propose(self, best):
        candidate = next(proposal for proposal in super().propose(best) if hasattr(proposal, "trial"))
        result = dataclasses.replace(candidate.result, policy=Stiff())
        yield dataclasses.replace(candidate, result=result, trial=self.task.validation.trial(Stiff()))


@pytest.fixture(scope="module")
def incumbents():
    """After evaluation, after one greedy step, and after policy iteration."""
    task = Task(regulator(), 0.02, Settings(), seeded(SEED))
    solver = Solver(task, [PoorStart(task), Evaluation(task, rounds=1), GreedyStep(task), GreedyIteration(task, 40)])
    with torch.no_grad():
        return {phase: solver.best for phase, _ in solver}


def test_evaluation_gives_the_value_of_the_policy_and_not_the_optimal_one(incumbents):
    result = incumbents["evaluation"].result
    assert result.value(T, X).tolist() == pytest.approx((17 / 8 * squares(X)).tolist(), abs=0.08)


def test_a_greedy_step_is_one_of_newtons_on_the_riccati_equation(incumbents):
    result = incumbents["greedy step"].result
    assert result.policy(T, X)[:, 0].tolist() == pytest.approx((-17 / 8 * X[:, 0]).tolist(), abs=0.25)


def test_policy_iteration_goes_on_to_the_optimum(incumbents):
    assert incumbents["greedy step"].trial.gap > 0.15
    assert incumbents["policy iteration"].trial.gap < 0.005


def test_only_a_tolerance_trains_on_once_the_gap_is_small(incumbents):
    best = dataclasses.replace(incumbents["policy iteration"], target_gap=0.01)
    assert not GreedyIteration(Task(regulator(), 0.02, Settings(), seeded())).is_needed(best)
    assert GreedyIteration(Task(regulator(), 0.02, Settings(tolerance=1e-3), seeded())).is_needed(best)


def agent_after_a_ruinous_step(monkeypatch):
    """A step late in training turns the value upside down, and the steps after it, until rollouts, change nothing."""
    problem = Problem(
        lambda t, x, u: 3 * x + u,
        lambda t, x, u: squares(x) + squares(u),
        squares,
        controls=Box(-12, 12),
        domain=Box(-1, 1),
        horizon=2.0,
    )
    step = GaussNewton.step
    ruined = []

    def ruinous(self, theta, fits, progress, caution):
        if progress < 0.4 or caution < 1:
            return step(self, theta, fits, progress, caution)
        ruined.append(ruined[0] if ruined else -theta)
        return ruined[0]

    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(GaussNewton, "step", ruinous)
        return SDPI(seed=SEED, **QUICK | {"steps": 40, "batch_size": 192}).learn(ControlEnv(problem, 0.04))


def test_the_guard_undoes_steps_that_ruin_the_policy(monkeypatch):
    assert agent_after_a_ruinous_step(monkeypatch).control(0.0, [0.5]) == pytest.approx(-0.5 * (3 + 10**0.5), rel=0.1)
    monkeypatch.setattr(Guard, "objects_to", lambda *_: False)
    assert not agent_after_a_ruinous_step(monkeypatch).converged

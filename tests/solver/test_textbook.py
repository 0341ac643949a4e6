"""Margins, angles, undefined corners and policy gradient, each on a problem with a closed form."""

import math

import pytest
import torch
from cases import double_integrator, seeded, squares

from sdpi_rl import SDPI, Box, ControlEnv, Problem
from sdpi_rl.simulation.closed_loop import follow, rollout
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.solver.imitation.dagger import Imitation
from sdpi_rl.solver.imitation.margins import Margins as GuideMargins
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.policy_gradient.adjoint import sensitivities
from sdpi_rl.solver.policy_gradient.descent import is_astray, mean_gains, walls_to_model
from sdpi_rl.solver.policy_gradient.episodes import ModelEpisodes
from sdpi_rl.solver.policy_gradient.method import PolicyGradient
from sdpi_rl.solver.policy_gradient.outcomes import Margins, Outcomes
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.task import Task
from sdpi_rl.solver.validation import Trial
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.tracking import replayed

SEED = 0
DT = 0.05


def cost_from(agent, start):
    run = rollout(agent.result.problem, agent.act, torch.tensor([start], dtype=torch.float64), agent.dt)
    assert not run.failed.any()
    return float(run.costs)


def across_the_seam():
    """From -2 the near edge of the target is 2 pi - 4.8 away, and that squared is the least cost."""
    return Problem(
        lambda t, x, u: u,
        lambda t, x, u: squares(u),
        controls=Box([-6], [6]),
        domain=Box([-math.pi], [math.pi]),
        periodic=[0],
        horizon=1.0,
        target=Box([2.2], [2.8]),
        starts=lambda count, dim, generator: torch.rand(count, dim, generator=generator, dtype=torch.float64) - 2.5,
    )


@torch.no_grad()
def first_imitation(problem):
    task = Task(problem, DT, Settings(), seeded(SEED))
    imitation = Imitation(task)
    return imitation, next(each for each in imitation.propose(Incumbent(1e-3)) if isinstance(each, Candidate))


def test_imitation_gives_up_margins_that_it_does_not_need(monkeypatch):
    monkeypatch.setattr(PolicyGradient, "is_needed", lambda *_: False)
    agent = SDPI(seed=SEED).learn(ControlEnv(across_the_seam(), DT))
    assert cost_from(agent, [-2.0]) == pytest.approx((2 * math.pi - 4.8) ** 2, rel=0.03)  # 12% with the first ones


def test_policy_gradient_uses_up_a_margin_and_stays_inside(monkeypatch):
    monkeypatch.setattr(GuideMargins, "first", lambda problem: GuideMargins(0.05, 0.3))
    monkeypatch.setattr(GuideMargins, "after", lambda self, *_: self)
    problem = Problem(
        lambda t, x, u: u,
        lambda t, x, u: squares(x - 1) + 0.1 * squares(u),
        controls=Box([-3], [3]),
        domain=Box([0], [0.4]),
        horizon=1.0,
        constraints=Box([-math.inf], [0.5]),
    )
    imitated = first_imitation(problem)[1].trial.gap
    agent = SDPI(seed=SEED, target_gap=0.005).learn(ControlEnv(problem, DT))
    assert agent.converged
    assert agent.gap < imitated / 2


def test_one_wild_episode_does_not_decide_a_step_of_descent():
    merits = torch.ones(3, 100, dtype=torch.float64)
    merits[0, 0] = 50.0
    merits[1] += 0.01  # mends the wild episode by chance, and harms all the others
    merits[2] = merits[0] - 0.001
    assert (merits[0] - merits).mean(1).argmax() == 1
    assert mean_gains(merits).argmax() == 2


def test_a_step_of_descent_heeds_no_constraint_of_a_wild_episode():
    slacks = torch.tensor([[-1.0, math.inf]] * 4)
    slopes = torch.tensor([1.0, 2.0, 3.0, 1e4]).view(4, 1, 1).expand(4, 2, 5)
    assert walls_to_model(slacks, slopes).tolist() == [[True, False]] * 3 + [[False, False]]
    assert walls_to_model(slacks, slopes * (slopes > 3))[:, 0].all()


def test_only_an_episode_that_misses_by_far_more_than_most_is_astray():
    assert is_astray(torch.tensor([[0.5], [0.6], [-3.0], [-70.0]])).tolist() == [False, False, False, True]
    assert not is_astray(torch.tensor([[-50.0], [-60.0], [-70.0]])).any()


def test_a_policy_that_grazes_a_limit_gets_guides_with_room_for_its_overshoot():
    imitation, candidate = first_imitation(double_integrator(constraints=lambda t, x, u: x[:, 1] - 1.1, horizon=0.5))
    guides = imitation._guides(imitation.tried)
    room = 1.1 - float(guides.x[:, 1].max())
    run = candidate.trial.run
    run.states[3, :, 1] = 1.1 + room
    run.failed[:] = True
    wider = GuideMargins(0.01, 0.3).after(imitation.problem, guides, Trial(candidate.trial.validation, run, 0.001))
    assert wider == pytest.approx((0.03, 0.3))


def test_a_control_that_is_an_angle_crosses_its_limits():
    boat = Problem(
        lambda t, x, u: torch.cat([u.cos(), u.sin()], 1),
        lambda t, x, u: 0.0,
        lambda x: squares(x - torch.tensor([2.0, 0.0])),
        controls=Box([0], [2 * math.pi]),
        domain=Box([-0.1, -0.5], [0.1, 0.5]),
        horizon=1.0,
    )
    agent = SDPI(seed=SEED, target_gap=0.005).learn(ControlEnv(boat, DT))
    for side in (-0.4, 0.0, 0.4):
        assert cost_from(agent, [0.0, side]) == pytest.approx((math.hypot(2, side) - 1) ** 2, rel=0.02)


def test_a_plan_that_switches_within_a_step_is_replayed_at_its_own_cost():
    problem = double_integrator(
        running_cost=lambda t, x, u: 1.0,
        terminal_cost=None,
        horizon=4.0,
        target=Box([-0.01, -0.01], [0.01, 0.01]),
        stop_at_target=True,
    )
    optimiser = Optimiser(problem, DT)
    plans = optimiser.solve(problem.sample_starts(6, seeded()), margin=(1e-4, 0.3))
    run = replayed(optimiser, plans)
    assert not run.failed.any()
    assert run.costs == pytest.approx(plans.costs, abs=DT)


def test_the_adjoint_agrees_with_autograd():
    problem = double_integrator(dynamics=lambda t, x, u: torch.cat([x[:, 1:], u - x[:, :1].sin()], 1), horizon=0.5)
    imitation, candidate = first_imitation(problem)
    policy = candidate.result.law
    task = imitation.task
    starts = problem.sample_starts(3, seeded())
    nudges = torch.zeros(10, 3, 1, dtype=torch.float64, requires_grad=True)

    def nudged(k, t, x):
        return policy.control(policy.output(policy.features(t, x)) + nudges[k])

    follow(problem, nudged, starts, time_grid(0.5, DT), checked=False).costs.sum().backward()
    episodes = ModelEpisodes(task.problem, task.projection, seeded())
    margins = Margins(starts[0, :0], starts[0, :0])
    with torch.no_grad():
        outcomes = Outcomes.of(policy, episodes.simulate([policy], starts)[0], margins)
        on_cost = sensitivities(policy, episodes, outcomes, margins)[:, 0].transpose(0, 1)
    assert on_cost.flatten() == pytest.approx(nudges.grad.flatten(), abs=1e-5)
    assert nudges.grad.abs().max() > 1e-4

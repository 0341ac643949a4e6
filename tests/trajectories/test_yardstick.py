"""The best trajectories found are a yardstick only if IPOPT's faults cannot pass unseen."""

import signal

import numpy as np
import pytest
import torch
from cases import double_integrator, seeded, squares
from scipy.optimize import minimize

from sdpi_rl import Box, Problem
from sdpi_rl.errors import NotApplicable
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.trajectories.collocation import model, program
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.search import best_known

START = torch.tensor([[0.8, 0.1]], dtype=torch.float64)


def test_a_price_read_from_a_table_gives_the_optimum_of_the_quadratic_programme():
    prices = np.array([0.1, 0.1, 0.3, 0.15, 0.4, 0.1])
    table = torch.tensor(prices)
    battery = Problem(
        lambda t, x, u: u,
        lambda t, x, u: table[t.floor().long().clamp(0, 5)] * (2 + u[:, 0]) + 0.05 * squares(u),
        controls=Box(-3, 3),
        domain=Box(1, 1),
        horizon=6.0,
        constraints=Box(0, 3),
    )
    levels = {"type": "ineq", "fun": lambda u: np.concatenate([1 + u.cumsum(), 2 - u.cumsum()])}
    optimum = minimize(lambda u: prices @ (2 + u) + 0.05 * u @ u, np.zeros(6), constraints=levels).fun
    found = best_known(battery, battery.domain.low[None], 0.25, search=False)
    assert float(found.run.costs) == pytest.approx(optimum, rel=0.01)
    assert not found.run.failed.any()


def test_a_translation_that_differs_from_the_users_function_is_refused(monkeypatch):
    lowered = model._lowered
    monkeypatch.setattr(model, "_lowered", lambda name, *rest: lowered(name, *rest) * (1.01 if "cost" in name else 1))
    with pytest.raises(NotApplicable, match="differs from it"):
        Optimiser(double_integrator(), 0.1)


def cart(drive):
    return double_integrator(
        dynamics=lambda t, x, u: torch.cat([x[:, 1:], drive(u)], 1),
        running_cost=lambda t, x, u: x[:, 0] ** 2 + 0.1 * x[:, 1] ** 2 + 0.01 * squares(u),
        terminal_cost=None,
        horizon=3.0,
    )


def tuned_cost(problem):
    return rollout(problem, lambda t, x: (-4 * x[:, :1] - 3 * x[:, 1:]).clamp(-1, 1), START, 0.1).costs


def test_a_drive_with_no_slope_is_beaten_by_rivals_and_counted_as_a_failed_solve():
    relay = cart(lambda u: (u > 0.3).double() - (u < -0.3).double())
    found = best_known(relay, START, 0.1, search=False)
    assert found.run.costs < 1.05 * tuned_cost(relay)
    assert found.unsolved.all()


def test_a_drive_with_many_levels_is_planned_as_a_smooth_one():
    stepped = cart(lambda u: (4 * u).round() / 4)
    assert Optimiser(stepped, 0.1).solve(START).costs < tuned_cost(stepped)


def test_an_options_file_in_the_working_folder_is_not_read(tmp_path, monkeypatch):
    plain = Optimiser(double_integrator(), 0.1).solve(START).costs
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\n")
    monkeypatch.chdir(tmp_path)
    assert torch.equal(Optimiser(double_integrator(), 0.1).solve(START).costs, plain)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_ctrl_c_inside_ipopt_is_a_keyboard_interrupt(monkeypatch):
    optimiser = Optimiser(problem := double_integrator(), 0.1)
    call = program.call

    def interrupted(function, *inputs):
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.001)
        while True:
            call(function, *inputs)

    monkeypatch.setattr(program, "call", interrupted)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            optimiser.solve(problem.sample_starts(1, seeded()))
    finally:
        signal.signal(signal.SIGVTALRM, before)

import math
import runpy
from pathlib import Path

import pytest
import torch
from cases import QUICK, double_integrator, gap, mean_cost, seeded, squares, untested

from sdpi_rl import SDPI, Box, ControlEnv, Finite, Problem, audit


def in_other_units(stretch=1.0, shift=0.0, cost=1.0, floor=0.0, time=1.0):
    base, unit = double_integrator(), torch.tensor([stretch, 1.0]).double()
    return Problem(
        lambda t, x, u: unit * base.dynamics(t, (x - shift) / unit, u) / time,
        lambda t, x, u: floor + cost * base.running_cost(t, (x - shift) / unit, u) / time,
        lambda x: cost * base.terminal_cost((x - shift) / unit),
        controls=base.controls,
        domain=Box(shift - unit, shift + unit),
        horizon=base.horizon * time,
    )


@pytest.fixture(scope="module")
def plain_cost():
    problem = in_other_units()
    agent = SDPI(seed=0, **QUICK).learn(problem)
    assert gap(agent, problem) < 1e-3
    return mean_cost(problem, agent.act)


@pytest.mark.parametrize(
    "units", [{"stretch": 1e3}, {"cost": 1e-4}, {"cost": 1e4}, {"time": 100.0}, {"shift": 1e5}, {"floor": 1e3}]
)
def test_units_leave_the_policy_unchanged(units, plain_cost):
    problem = in_other_units(**units)
    cost = mean_cost(problem, SDPI(seed=0, **QUICK).learn(problem).act) - 1.5 * units.get("floor", 0)
    assert cost / units.get("cost", 1) == pytest.approx(plain_cost, rel=5e-4)


def diffusion(t, x, u):
    padded = torch.cat([u, x, x[:, -1:]], 1)
    return 12 * (padded[:, :-2] - 2 * x + padded[:, 2:])


KINDS = {
    "singular arc": ({"running_cost": lambda t, x, u: squares(x), "horizon": 3}, 0.01),
    "l1 control": ({"running_cost": lambda t, x, u: squares(x) + 0.5 * u.abs().sum(1)}, 0.01),
    "coupled control": (
        {
            "dynamics": lambda t, x, u: x.flip(1) + u,
            "running_cost": lambda t, x, u: squares(x) + squares(u) + u.sum(1) ** 2,
            "controls": Box([-1, -1], [1, 1]),
        },
        0.01,
    ),
    "kinked terminal cost": ({"terminal_cost": lambda x: x[:, 0].abs()}, 0.02),
    "unstable": ({"dynamics": lambda t, x, u: torch.cat([x[:, 1:], 2 * x[:, :1] + 5 * u], 1), "horizon": 4}, 0.01),
    "stiff": ({"dynamics": diffusion, "domain": Box([-1] * 4, [1] * 4), "horizon": 0.5}, 0.01),
    "finite controls": ({"controls": Finite([-1, 0, 1])}, 0.01),
    "limits that stand in for none": ({"controls": Box(-1e6, 1e6)}, 0.005),
    "a narrow domain, far from the goal": ({"domain": Box([4, 0], [4.01, 0.01]), "horizon": 5}, 0.005),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_problem_comes_near_its_optimum(kind):
    changes, most = KINDS[kind]
    problem = double_integrator(**changes)
    env = ControlEnv(problem, problem.horizon / 50)
    agent = SDPI(seed=0, target_gap=most / 2).learn(env)
    costs = audit(agent, env, ["optimal"], episodes=8).costs
    assert agent.converged and costs["sdpi"].mean() / costs["optimal"].mean() - 1 < most


def test_periodic_coordinates_have_no_seam():
    agent = untested(runpy.run_path("envs/pendulum.py")["problem"], steps=12)
    left, right = [-math.pi + 1e-9, 0.7], [math.pi - 1e-9, 0.7]
    assert agent.value(1.0, left) == pytest.approx(agent.value(1.0, right), abs=1e-6)
    assert agent.control(1.0, [0.3, 0.1]) == pytest.approx(agent.control(1.0, [0.3 + 6 * math.pi, 0.1]), abs=1e-6)


def tank(**changes):
    return Problem(
        lambda t, x, u: u - x.sqrt(),
        lambda t, x, u: squares(x - 0.1) + 0.1 * squares(u),
        controls=Box(0, 1),
        domain=Box(0.02, 1),
        horizon=3,
        **changes,
    )


def test_functions_are_never_called_outside_the_state_limits():
    problem = tank(state_limits=Box(0, math.inf))
    agent = SDPI(seed=0, **QUICK).learn(problem.strict())
    assert gap(agent, problem, episodes=4) < 0.01
    with pytest.warns(match="outside the trained region"):
        assert 0 <= agent.control(0.0, [-5.0])[0] <= 1


def test_without_limits_the_nan_is_reported():
    with pytest.raises(ValueError, match=r"dynamics returned NaN at t=.*x=\[-.*state_limits"):
        untested(tank())


# These take long to train. See test_shipped_agents.py and benchmarks/.
SLOW = ("crane", "landing", "reactor", "field", "swarm", "fouled_reactor", "uncertain_crane", "uncertain_landing")
EXAMPLES = [path for path in sorted(Path("envs").glob("*.py")) if path.stem not in SLOW]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_worked_example_trains_and_acts(path):
    problem = runpy.run_path(str(path))["problem"]
    agent = untested(problem, steps=1, batch_size=16)
    problem = problem.joined
    u = agent.act(*problem.probe(2, problem.domain, seeded())[:2])
    assert u.isfinite().all()
    assert torch.allclose(problem.controls.project(u), u)


@pytest.mark.parametrize("name", SLOW)
def test_every_slow_example_makes_an_environment_that_steps(name):
    names = runpy.run_path(f"envs/{name}.py")
    episode_time = 1.0 if names["problem"].is_endless else None
    env = ControlEnv(names["problem"], episode_time=episode_time, plant=names.get("plant"))
    env.reset(seed=0)
    assert math.isfinite(env.step(env.action_space.sample())[1])

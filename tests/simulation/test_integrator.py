"""The integrator against SciPy's, and against closed forms."""

import math

import numpy as np
import pytest
import torch
from cases import seeded, squares
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import sdpi_rl
from sdpi_rl import Box, Problem
from sdpi_rl.simulation import step_control
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.integrator import explicit_substeps, stable_substeps, step


def posed(dynamics, dim, horizon, **changes):
    arguments = {"running_cost": lambda t, x, u: squares(x), "domain": Box([-1] * dim, [1] * dim)}
    return Problem(dynamics, controls=Box(-1, 1), horizon=horizon, **arguments | changes)


def held(problem, starts, dt, control=0.0):
    x = torch.as_tensor(np.array(starts), dtype=torch.float64)
    return rollout(problem, lambda t, x: x.new_full((len(x), 1), control), x, dt)


def exact(field, start, horizon):
    """The last state, and the integral of its square."""

    def with_cost(t, y):
        return np.append(field(t, y[:-1]), y[:-1] @ y[:-1])

    end = solve_ivp(with_cost, (0, horizon), [*start, 0], "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
    return end[:-1], end[-1]


def random_matrix(random):
    """Two or three blocks that decay up to 10,000 times in a step of 0.1, turn up to 10 radians in it, or grow."""
    blocks = []
    for kind in random.choice(["stiff", "oscillating", "unstable"], random.integers(2, 4)):
        if kind == "oscillating":
            turn, growth = 10 ** random.uniform(0, 2), random.uniform(-3, 3)
            blocks.append([[growth, turn], [-turn, growth]])
        else:
            blocks.append([[-(10 ** random.uniform(1, 5)) if kind == "stiff" else random.uniform(1, 5)]])
    matrix = block_diag(*blocks)
    basis = np.linalg.qr(random.normal(size=matrix.shape))[0] * random.uniform(0.5, 2, len(matrix))
    return basis @ matrix @ np.linalg.inv(basis)


@pytest.mark.parametrize("seed", range(24))
def test_random_stiff_oscillating_and_unstable_systems_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    matrix = random_matrix(random)
    push, start = random.uniform(-1, 1, (2, len(matrix)))
    start *= random.choice([1, 1e-3])
    softening, forcing = random.choice([0, 1]), 10 ** random.uniform(0, 2)

    def field(t, x):
        return matrix @ x - softening * x**3 + push * math.cos(forcing * t)

    def dynamics(t, x, u):
        return x @ torch.tensor(matrix).T - softening * x**3 + u * torch.tensor(push) * (forcing * t[:, None]).cos()

    end, cost = exact(field, start, 0.5)
    run = held(posed(dynamics, len(matrix), 0.5), [start], 0.1, 1.0)
    assert np.abs(run.states[-1, 0].numpy() - end).max() < 5e-3 * np.abs(end).max() + 1e-5
    assert float(run.costs) == pytest.approx(cost, rel=5e-3, abs=1e-5)


def spiral(rate):
    return lambda t, x, u: torch.stack([x[:, 0] + rate * x[:, 1], x[:, 1] - rate * x[:, 0]], 1)


@pytest.mark.parametrize("turn", [1, 4, 50])
@pytest.mark.parametrize("size", [1, 1e-6])
def test_a_fast_oscillation_keeps_its_growth_and_its_phase(turn, size):
    run = held(posed(spiral(10 * turn), 2, 0.5), [[size, 0]], 0.1)
    end = size * math.exp(0.5) * np.array([math.cos(5 * turn), -math.sin(5 * turn)])
    assert run.states[-1, 0].tolist() == pytest.approx(end, abs=0.01 * size)


@pytest.mark.parametrize("rate", [1e3, 1e5])
def test_a_fast_bistable_state_leaves_its_unstable_rest(rate):
    run = held(posed(lambda t, x, u: rate * (x - x**3), 1, 0.2), [[1e-9], [1e-3], [-0.03], [0.5]], 0.1)
    assert run.states[1, :, 0].tolist() == pytest.approx([1, 1, -1, 1], abs=1e-3)


def test_what_cannot_be_followed_is_said_so(monkeypatch):
    monkeypatch.setattr(step_control, "_MOST_ATTEMPTS", 50)
    problem = posed(lambda t, x, u: 1e6 * squares(x)[:, None] * torch.stack([x[:, 1], -x[:, 0]], 1), 2, 0.2)
    assert held(problem, [[1, 0], [0, 0]], 0.1).failed.tolist() == [True, False]
    env = sdpi_rl.ControlEnv(problem, 0.1)
    env.reset(options={"state": [1, 0]})
    with pytest.raises(FloatingPointError, match="too fast to be followed"):
        env.step([0.0])


def test_dry_friction_does_not_stall_the_integrator():
    calls = []

    def dynamics(t, x, u):
        calls.append(t)
        return torch.stack([x[:, 1], u[:, 0] - x[:, 1].sign()], 1)

    run = held(posed(dynamics, 2, 1.0), [[0, 0.25]], 0.01, 0.5)
    assert run.states[-1, 0, 0] == pytest.approx(0.0625, abs=3e-3) and len(calls) < 1500


@pytest.mark.parametrize("lag", [0.01, 1.0, 2.0, 50.0, 1e5])
def test_a_peak_between_updates_is_seen_however_fast_another_mode_is(lag):
    def thrown(t, x, u):
        return torch.stack([x[:, 1], u[:, 0] - 10, -lag * x[:, 2]], 1)

    problem = posed(thrown, 3, 1.0, constraints=lambda t, x, u: torch.stack([x[:, 0] - 1, -x[:, 2]], 1))
    assert held(problem, [[0, 5, 0.5]], 1.0).violations == pytest.approx(0.25, abs=1e-3)
    assert not held(problem, [[-0.3, 5, 0.5]], 1.0).failed  # and the lag does not overshoot zero


@pytest.mark.parametrize("turn", [math.pi, 7 * math.pi])
def test_a_circling_point_enters_only_the_target_that_lies_on_its_circle(turn):
    def circling(target):
        dynamics = lambda t, x, u: turn * torch.stack([x[:, 1], -x[:, 0]], 1)  # noqa: E731
        return held(posed(dynamics, 2, 1.0, target=target, stop_at_target=True), [[1, 0]], 1.0)

    assert circling(Box([-0.1, -0.1], [0.1, 0.1])).failed
    run = circling(Box([-0.1, -2], [0.1, 0]))
    assert run.ends == pytest.approx(math.acos(0.1) / turn, rel=2e-3) and run.costs == pytest.approx(run.ends, rel=2e-3)


@pytest.mark.parametrize("power", [1, 2])
def test_a_small_obstacle_between_two_looks_is_seen(power):
    problem = posed(lambda t, x, u: u, 1, 1.0, constraints=lambda t, x, u: 1e-4 - x.abs() ** power)
    assert held(problem, [[-0.3], [-0.02], [-0.97]], 1.0, 1.0).violations.tolist() == pytest.approx([1e-4] * 3)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t: 200 * (-(((t - 0.33) / 0.005) ** 2)).exp(), math.sqrt(math.pi)),
        (lambda t: 20 * math.pi * (40 * math.pi * t).cos(), 0.0),
    ],
)
def test_an_input_that_the_steps_would_pass_over_is_followed(rate, total):
    run = held(posed(lambda t, x, u: rate(t)[:, None], 1, 1.0), [[0.0]], 0.1)
    assert run.states[-1].item() == pytest.approx(total, abs=2e-3)


def test_an_equality_that_the_control_enters_is_judged_when_the_control_is_chosen():
    problem = posed(lambda t, x, u: u, 1, 1.0, constraints=lambda t, x, u: torch.cat([u + x, -u - x], 1))
    start = torch.ones(1, 1, dtype=torch.float64)
    assert not rollout(problem, lambda t, x: -x, start, 0.1).failed
    assert rollout(problem, lambda t, x: -0.9 * x, start, 0.1).violations == pytest.approx(0.1)


def heated_rod(dim, wind=0.0):
    second = np.diag(np.ones(dim - 1), 1) + np.diag(np.ones(dim - 1), -1) - 2 * np.eye(dim)
    return 0.1 * dim**2 * second + wind * dim * (np.diag(np.ones(dim - 1), -1) - np.eye(dim))


def string(dim):
    stiffness = heated_rod(dim // 2)
    return np.block([[0 * stiffness, np.eye(dim // 2)], [100 * stiffness, 0.1 * stiffness]])


FIELDS = {
    "diffusion": heated_rod(96),
    "convection": heated_rod(96, 1.0),
    "wind": heated_rod(96, 8),
    "waves": string(96),
}


@pytest.mark.parametrize("kind", FIELDS)
def test_a_stiff_linear_part_takes_few_substeps_and_agrees_with_scipy(kind):
    matrix = torch.tensor(FIELDS[kind])
    problem = posed(lambda t, x, u: x @ matrix.T - x**3 + u, 96, 0.3)
    assert stable_substeps(problem, 0.1) * 5 < explicit_substeps(problem, 0.1)
    start = problem.sample_starts(1, seeded()).numpy()
    end, cost = exact(lambda t, x: FIELDS[kind] @ x - x**3 + 0.5, start[0], 0.3)
    run = held(problem, start, 0.1, 0.5)
    assert np.abs(run.states[-1, 0].numpy() - end).max() < 3e-3 * np.abs(end).max()
    assert float(run.costs) == pytest.approx(cost, rel=3e-3)


def test_the_exponential_step_has_the_slopes_of_its_differences():
    matrix = torch.tensor(heated_rod(12, 1.0))
    problem = posed(lambda t, x, u: 100 * x @ matrix.T - x**3 + u, 12, 1.0)
    t, x, u = problem.probe(2, problem.domain, seeded())
    assert stable_substeps(problem, 0.1) == 1
    inputs = x.requires_grad_(), u.requires_grad_()
    assert torch.autograd.gradcheck(lambda x, u: step(problem, t, x, u, t / 10), inputs, fast_mode=True)

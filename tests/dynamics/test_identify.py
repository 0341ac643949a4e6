import json

import numpy as np
import pytest
import torch
from dynamics.systems import duffing, largest_error, simulate

from sdpi_rl import Box, Chain, Problem, Ring
from sdpi_rl.dynamics import Transitions, identify
from sdpi_rl.dynamics.report import ModelReport, report_of
from sdpi_rl.graphs.graph import trace


def learn(f, noise=0.0, options=None, **arguments):
    times, states, controls = simulate(f, **arguments)
    states = states + noise * np.random.default_rng(1).normal(size=states.shape)
    return identify(Transitions.from_trajectories(times, states, controls), **(options or {}))


def second_order(acceleration):
    return lambda t, x, u: np.stack([x[:, 1], acceleration(t, *x.T, u[:, 0])], axis=1)


def assert_usable_by_the_solver(model, dim, control_dim):
    """Traceable, differentiable, affine in u, and finite however far from the data."""
    generator = torch.Generator().manual_seed(0)
    t, x, u = (torch.rand(shape, generator=generator).double() for shape in ((12,), (12, dim), (12, control_dim)))
    torch.testing.assert_close(trace(model, (t, x, u))(t[:1], x[:1], u[:1]), model(t, x, u)[:1])
    assert torch.autograd.gradcheck(lambda x: model(t[:1], x, u[:1]), x[:1].clone().requires_grad_())
    torch.testing.assert_close(model(t, x, 9 * u) + model(t, x, -9 * u), 2 * model(t, x, 0 * u))
    assert model(1e300 * t, 1e300 * (x - 0.5), 1e300 * u).isfinite().all()


@pytest.fixture(scope="module")
def model():
    return learn(duffing)


def test_clean_data_give_the_equations(model):
    assert str(model).splitlines()[:2] == ["x1' = 1 x2", "x2' = -1 x1 + 1 u - 0.5 x1^3"]
    assert largest_error(model, duffing) < 1e-6
    assert model(0.0, [1.0, 2.0], [0.5]) == pytest.approx([2, -1])
    assert_usable_by_the_solver(model, 2, 1)


def test_coarse_uneven_steps_leave_no_bias():
    assert largest_error(learn(duffing, dt=0.4, uneven=0.5), duffing) < 1e-3  # a plain quotient is off by 0.3


def test_noise_larger_than_each_step_is_averaged_out():
    model = learn(duffing, noise=0.02, dt=0.01, steps=300, hold=20, runs=10)  # each quotient is off by 2.8
    assert largest_error(model, duffing) < min(0.03, max(model.report.componentwise_error))
    assert max(model.report.componentwise_error) < 0.6


def test_jitter_in_the_clock_leaves_no_bias():
    times, states, controls = simulate(duffing, runs=10, steps=200, dt=0.02, hold=10)
    times = times + 0.005 * np.random.default_rng(0).uniform(-1, 1, times.shape)
    assert largest_error(identify(Transitions.from_trajectories(times, states, controls)), duffing) < 0.02


def test_noisy_labels_give_an_envelope_of_the_size_of_the_noise():
    random = np.random.default_rng(0)
    x, u = random.uniform(-1.5, 1.5, (1000, 2)), random.uniform(-1, 1, (1000, 1))
    model = identify(Transitions.from_labels(x, u, duffing(0, x, u) + [0.02, 0.1] * random.normal(size=x.shape)))
    assert largest_error(model, duffing) < 0.02
    assert model.report.componentwise_error == pytest.approx((2.9 * 0.02, 2.9 * 0.1), rel=0.3)  # the most of 200
    assert max(model.report.componentwise_error) <= model.report.euclidean_error


@pytest.mark.parametrize(
    ("acceleration", "affine"),
    [
        (lambda t, x, v, u: -9.8 * np.sin(x) - 0.1 * v + u * np.cos(x), True),
        (lambda t, x, v, u: -x + u + 0.5 * np.cos(1.3 * t), True),
        (lambda t, x, v, u: -x - 0.3 * v * np.abs(v) + u, True),
        (lambda t, x, v, u: -x + u + 0.3 * u**3, False),
    ],
)
def test_the_form_follows_the_data(acceleration, affine):
    model = learn(f := second_order(acceleration), spread=2)
    assert model.affine == affine
    assert largest_error(model, f) < 2e-3


def test_wrapped_angles_are_not_jumps():
    f = second_order(lambda t, x, v, u: -2 * np.sin(x) + u)
    times, states, controls = simulate(f, spread=4)
    states[..., 0] = np.degrees(states[..., 0]) % 360
    model = identify(Transitions.from_trajectories(times, states, controls), periodic={0: 360})
    assert model(0, [90 + 720, 1], [0.5]) == pytest.approx([180 / np.pi, -1.5], rel=1e-4)
    assert model.report.transitions == controls.size


def test_units_and_offsets_do_not_matter():
    times, states, controls = simulate(duffing)
    scale, offset = np.array([1e3, 1e-4]), np.array([1e6, 0])
    model = identify(Transitions.from_trajectories(1e3 * times, scale * states + offset, 50 * controls + 300))
    assert largest_error(lambda t, x, u: 1e3 * model(t, scale * x + offset, 50 * u + 300) / scale, duffing) < 1e-3


def test_a_network_wins_where_no_formula_fits():
    f = second_order(lambda t, x, v, u: -x - np.tanh(8 * (x + v)) + u / (1 + 4 * x**2))
    options = {"runs": 100, "steps": 10, "spread": 1.3}
    model, sparse = learn(f, **options), learn(f, options={"model": "sparse"}, **options)
    assert "networks" in str(model).splitlines()[0]
    assert largest_error(model, f) < min(0.1, largest_error(sparse, f) / 2)
    assert_usable_by_the_solver(model, 2, 1)


def test_products_of_many_factors_are_found_among_many_states():
    def f(t, x, u):
        thrust = 5 * np.cos(x[:, 1]) * np.sin(x[:, 2]) * np.cos(x[:, 3]) * u[:, 0]
        return np.column_stack([thrust, -x[:, :-1]])

    random = np.random.default_rng(0)
    x, u = random.uniform(-1.5, 1.5, (1000, 12)), random.uniform(-1, 1, (1000, 1))
    assert largest_error(identify(Transitions.from_labels(x, u, f(0, x, u))), f, dim=12) < 1e-3


def test_controls_that_were_not_held_from_their_row_are_recognised():
    times, states, controls = simulate(duffing, hold=1)
    late = identify(Transitions.from_trajectories(times, states, np.pad(controls, ((0, 0), (1, 0), (0, 0)))))
    assert largest_error(late, duffing) < 1e-5
    assert "before its row" in str(late)
    times, states, _ = simulate(lambda t, x, u: duffing(t, x, np.sin(3 * t)[:, None]), dt=0.02, steps=150)
    smooth = identify(Transitions.from_trajectories(times, states, np.sin(3 * times)))
    assert largest_error(smooth, duffing) < 1e-3
    assert "change smoothly" in str(smooth)


def test_a_state_that_never_moves_has_no_rate():
    def f(t, x, u):
        return np.column_stack([x[:, 1] * u[:, 0], 0 * t])

    assert str(learn(f)).splitlines()[:2] == ["x1' = 1 x2 u", "x2' = 0"]


def test_unmarked_resets_are_left_out():
    _, states, controls = simulate(duffing, steps=80, dt=0.01)
    run = states[:, :-1].reshape(-1, 2)
    with pytest.warns(UserWarning, match="7 for a jump"):
        model = identify(Transitions.from_trajectories(0.01 * np.arange(len(run)), run, controls.reshape(-1, 1)))
    assert largest_error(model, duffing) < 1e-5


@pytest.mark.parametrize("structure", [Chain(actuator_period=3), Ring(actuator_period=3)])
def test_a_chain_shares_one_model_at_any_length(structure):
    def f(t, x, u):
        padded, forcing = np.pad(x, ((0, 0), (1, 1)), "wrap" if structure.closed else "edge"), np.zeros_like(x)
        forcing[:, ::3] = u
        return 2 * padded[:, 2:] + padded[:, :-2] - x - x**3 + forcing

    model = learn(f, options={"structure": structure}, dim=12, control_dim=4, runs=6, steps=20, dt=0.01)
    assert largest_error(model, f, dim=33, control_dim=11) < 1e-5
    assert len(model.report.componentwise_error) == 12
    assert_usable_by_the_solver(model, 6, 2)
    cube, controls = Box([-1] * 33, [1] * 33), Box([-1] * 11, [1] * 11)
    problem = Problem(model, lambda t, x, u: x.sum(1), controls=controls, domain=cube, horizon=1, structure=structure)
    assert report_of(problem) is model.report


def test_the_report_knows_where_there_were_no_data(model):
    report = ModelReport.from_record(json.loads(json.dumps(model.report.to_record())))
    assert report == model.report
    _, states, controls = simulate(duffing)
    assert report.unseen_fraction(states[:, :-1], controls) == 0
    assert report.unseen_fraction([[0, 0], [0, 0], [4, 0], [0, 0]], [[0], [0.5], [0], [3]]) == 0.5


@pytest.mark.parametrize(
    ("control", "rows", "cause"),
    [
        (lambda x: 0.3 + 0 * x[:, :1], 50, "'u' never varies.*unidentifiable"),
        (lambda x: x @ [[2], [-1]], 50, "linear function of the states"),
        (lambda x: x[:, :1] ** 2, 5, "at least 20 transitions, got 5"),
    ],
)
def test_data_that_cannot_show_the_effect_of_u_are_refused(control, rows, cause):
    x = np.random.default_rng(0).normal(size=(rows, 2))
    with pytest.raises(ValueError, match=cause):
        identify(Transitions.from_labels(x, control(x), duffing(0, x, control(x))))

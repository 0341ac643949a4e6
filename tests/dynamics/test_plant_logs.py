"""Step tests, dead time, missing states and measured disturbances, against the systems that made the logs."""

import warnings

import numpy as np
import pytest
from dynamics.systems import duffing, largest_error, simulate
from scipy.signal import lfilter

from sdpi_rl.dynamics import Transitions, identify

ROWS = np.arange(480.0)


def lagged(u, tau, delay=0.0):
    """y' = (u(t - delay) - y) / tau from rest at u[0], exactly, for delays in tenths of a row."""
    fine = np.append(np.full(round(10 * delay), u[0]), np.repeat(u, 10))[: 10 * len(u)] - u[0]
    kept = np.exp(-0.1 / tau)
    return u[0] + lfilter([0, 1 - kept], [1, -kept], fine)[::10]


def noise(size, seed=0):
    return size * np.random.default_rng(seed).normal(size=len(ROWS))


def levels(hold, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(0, 100, len(ROWS) // hold), hold)


def learn(x, u, times=ROWS, parameters=None, **options):
    """The model, and the text of its warnings, each of which it must also keep."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = identify(Transitions.from_trajectories(times, x, u, parameters=parameters), **options)
    said = [str(warning.message) for warning in caught]
    assert all(sentence in model.report.description for sentence in said)
    return model, " ".join(said)


@pytest.mark.parametrize(("step_at", "delay"), [(30, 0), (240, 0), (1, 0), (1, 15), (30, 12)])
def test_a_heater_fitted_to_one_step_cools(step_at, delay):
    u = 70.0 * (step_at <= ROWS)
    model, said = learn(np.round((23 + 0.8 * lagged(u, 120, delay) + noise(0.1)) / 0.32) * 0.32, u)
    assert model(0, [60], [0]) == pytest.approx((23 - 60) / 120, rel=0.05)
    assert model.report.delays == pytest.approx([delay], abs=1)
    assert "do not excite 'x' at two values of 'u'" in said
    assert not model.report.faults


def test_a_second_lag_in_a_step_test_becomes_dead_time_and_not_a_bend():
    u = 70.0 * (ROWS >= 1)
    model, _ = learn(23 + 0.8 * lagged(lagged(u, 120), 20) + noise(0.05), u)
    assert 5 < model.report.delays[0] < 25
    for control, steady in ((0, 23), (70, 79)):
        assert model(0, [steady - 4], [control]) > 0 > model(0, [steady + 4], [control])


def test_a_real_bend_is_found_in_a_step_test():
    _, states, _ = simulate(lambda t, x, u: duffing(t, x, 0 * u), runs=1, steps=100, spread=2)
    _, pushed, _ = simulate(lambda t, x, u: duffing(t, x, 0 * u + 1), runs=1, steps=100, start=states[:, -1])
    model, _ = learn(np.vstack([states[0], pushed[0, 1:]]), 1.0 * (ROWS[:200] >= 100), 0.05 * ROWS[:201])
    assert largest_error(model, duffing) < 1e-3


def test_a_gain_that_depends_on_the_state_is_kept_when_the_data_show_it():
    def f(t, x, u):
        return (1 - x) * (1 + u) - 0.2 * x

    times, states, controls = simulate(f, dim=1, runs=1, steps=200, hold=20)
    model, said = learn(states[0], controls[0], times[0])
    assert (largest_error(model, f, dim=1), said) == (pytest.approx(0, abs=1e-4), "")


def test_a_control_with_no_effect_is_a_fault():
    model, said = learn(lagged(levels(20), 30) + noise(0.05), np.column_stack([levels(20), levels(8, seed=1)]))
    assert model.report.faults == ("the control 'u2' has no effect in the learned model",)
    assert "'u2' has no effect" in said


def test_a_log_under_feedback_is_said_to_excite_little():
    x = np.random.default_rng(0).normal(size=(480, 2))
    u = x @ [[2], [-1]] + noise(0.02)[:, None]
    with pytest.warns(UserWarning, match="'u' nearly follows the states"):
        identify(Transitions.from_labels(x, u, duffing(0, x, u)))


@pytest.mark.parametrize(
    ("u", "delay", "size"),
    [
        (levels(1), 1, 0),
        (levels(5), 2.4, 0),
        (levels(20), 60, 0.2),
        (100 * (ROWS // 25 % 2), 6, 0.1),  # 31 and 56 fit such a wave nearly as well
        (levels(20), 0, 0.2),
    ],
)
def test_dead_time_is_estimated_and_fitted(u, delay, size):
    model, said = learn(20 + 0.5 * lagged(u, 30, delay) + noise(size), u, 2 * ROWS)
    assert model.report.delays == pytest.approx([2 * delay], abs=0.3)
    assert model(0, [45], [100]) == pytest.approx(25 / 60, rel=0.02)
    assert ("dead time" in said and "controls already sent" in said) == (delay > 0)


def test_each_input_has_its_own_dead_time_across_lost_rows():
    heater, weather = levels(10), levels(16, seed=1)
    x = lagged(heater, 30, 7) + 0.5 * lagged(weather, 30, 3) + noise(0.02)
    x[50::60] = np.nan
    with pytest.warns(UserWarning, match="missing value"):
        data = Transitions.from_trajectories(ROWS, x, heater, parameters=weather)
    with pytest.warns(UserWarning, match="dead time|not logged"):
        model = identify(data)
    assert model.report.delays == pytest.approx([7, 3], abs=0.1)
    assert model(0, [30], [60], [60]) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("hold", "size"), [(3, 0), (20, 0.005)])
def test_a_missing_speed_is_named_and_not_fitted_by_time(hold, size):
    times, states, controls = simulate(lambda t, x, u: duffing(t, x, u - x[:, 1:] / 2), 1, 479, hold=hold)
    model, said = learn(states[0, :, 0] + noise(size), controls[0], times[0], model="sparse")
    assert "A state seems to be missing" in said
    assert "the learned model seems to lack a state" in model.report.faults
    assert model(2, [0.1], [0.5]) == model(15, [0.1], [0.5])


def test_a_poor_formula_is_not_taken_for_a_missing_state():
    times, states, controls = simulate(lambda t, x, u: u - x + 0.5 * np.sin(25 * x), dim=1, dt=0.02, steps=100, hold=25)
    model, said = learn(states, controls, times, model="sparse")
    assert largest_error(model, lambda t, x, u: u - x + 0.5 * np.sin(25 * x), dim=1, spread=0.5) > 0.3
    assert "seems to be missing" not in said


def test_a_drift_that_goes_on_is_accepted_as_time():
    def f(t, x, u):
        return u - x + 0.1 * t[:, None]

    times, states, controls = simulate(f, dim=1, runs=1, steps=300)
    assert largest_error(learn(states[0], controls[0], times[0])[0], f, dim=1, horizon=15) < 1e-4


def test_a_measured_disturbance_may_scale_the_control_and_change_between_rows():
    def wind(t):
        return 1 + 0.5 * np.sin(2 * t)

    times, states, controls = simulate(lambda t, x, u: wind(t)[:, None] * (u - x), dim=1, dt=0.02, steps=150, runs=3)
    model, _ = learn(states, controls, times, wind(times))
    assert model(0, [[0.5], [0.0]], [[1], [1]], [[1.4], [0.6]])[:, 0] == pytest.approx([0.7, 0.6], rel=2e-3)
    assert model.report.unseen_fraction([[0], [0]], [[0], [0]], [[1], [3]]) == 0.5
    with pytest.raises(ValueError, match=r"parameters \['p'\].*model\(t, x, u, p\)"):
        model(0, [0], [0])

"""Constraints, targets, parameters and infinite horizons in the environments, against closed forms."""

import copy
import math
import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
from cases import squares
from gymnasium.utils.env_checker import check_env
from matplotlib.figure import Figure
from stable_baselines3.common.env_checker import check_env as check_sb3

from sdpi_rl import Box, ControlEnv, ControlVectorEnv, Problem
from sdpi_rl.envs.marks import draw_marks


def slider(**changes):
    """x' = u, at a cost of one a second."""
    arguments = {"controls": Box(-1, 1), "domain": Box(-1, 1), "horizon": 2.0} | changes
    cost = arguments.pop("running_cost", lambda t, x, u, *p: 1.0)
    return Problem(arguments.pop("dynamics", lambda t, x, u, *p: u), cost, **arguments)


def tracker(**changes):
    return slider(running_cost=lambda t, x, u, p: squares(x - p) + squares(u), parameters=Box(0, 0.5), **changes)


def play(env, action, **options):
    env.reset(seed=0, options=options)
    steps = [env.step([action])]
    while not any(steps[-1][2:4]):
        steps.append(env.step([action]))
    return steps


@pytest.mark.filterwarnings("error", "ignore:(?s).*(symmetric and normalized|not having a spec)")
@pytest.mark.parametrize(
    "make",
    [
        lambda: ControlEnv(slider(constraints=Box(-2, 2), target=Box(0.2, 0.3), stop_at_target=True)),
        lambda: ControlEnv(tracker(horizon=math.inf, discount=0.5), episode_time=3),
        lambda: ControlEnv(tracker(controls=Box(0, math.inf), state_names=["$\\oops$"]), render_mode="rgb_array"),
    ],
)
def test_both_checkers_pass(make):
    check_env(make())
    check_sb3(make())


def test_the_violation_is_the_worst_within_the_step_and_the_last_includes_the_target():
    # x = t meets a bound that dips to 0.2. Their difference peaks at t = 0.625, midway through a step.
    problem = slider(constraints=lambda t, x, u: x[:, 0] - 0.2 - 4 * (t - 0.5) ** 2, target=Box(0, 1.5))
    costs = [step[4]["cost"] for step in play(ControlEnv(problem, 0.25), 1, state=[0])]
    assert costs == pytest.approx([0, 0.3, 0.3625, 0.3, 0, 0, 0, 0.5])


def test_a_thin_target_ends_the_episode_within_a_step():
    problem = slider(target=Box(0.33, 0.3301), stop_at_target=True, terminal_cost=lambda x: 10 * x[:, 0])
    steps = play(ControlEnv(problem, 0.25), 1, state=[0])
    assert [step[2:] for step in steps] == [(False, False, {"cost": 0}), (True, False, {"cost": 0})]
    assert steps[-1][0] == pytest.approx([0.33, 1 - 0.33 / 2], abs=2e-4)
    assert -sum(step[1] for step in steps) == pytest.approx(0.33 + 3.3, abs=2e-3)


def test_an_infinite_horizon_has_no_clock_and_is_truncated():
    env = ControlEnv(tracker(horizon=math.inf, discount=0.5), 0.1, episode_time=3)
    steps = play(env, 0, state=[1], parameters=[0.25])
    assert len(steps) == 30 and steps[-1][0].tolist() == [1, 0.25] and steps[-1][2:4] == (False, True)
    assert -sum(step[1] for step in steps) == pytest.approx(0.75**2 * 2 * (1 - math.exp(-1.5)))
    with pytest.raises(ValueError, match="episode_time is for an infinite horizon"):
        ControlEnv(slider(), episode_time=3)


def test_parameters_are_drawn_or_given():
    problem = tracker()
    env = ControlVectorEnv(problem, 200)
    drawn = env.reset(seed=0, options={"state": [0.9]})[0]
    assert env.problem is problem and (drawn[:, 0] == np.float32(0.9)).all()
    assert 0 <= drawn[:, 1].min() < 0.05 < 0.45 < drawn[:, 1].max() <= 0.5
    given = env.reset(options={"parameters": 0.25})[0]
    assert (given[:, 1] == 0.25).all() and given[:, 0].std() > 0.3
    for options, cause in [({"parameters": [0.6]}, "must lie inside"), ({"parameters": [0, 0]}, "1 finite numbers")]:
        with pytest.raises(ValueError, match=cause):
            env.reset(options=options)
    with pytest.raises(ValueError, match="has no parameters"):
        ControlEnv(slider()).reset(options={"parameters": [0]})


def test_a_control_with_no_limit_is_its_own_action():
    env = ControlEnv(tracker(controls=Box(-math.inf, math.inf)), 0.5)
    assert play(env, 1e3, state=[0])[0][0][0] == 500


def test_copies_end_and_reset_one_by_one():
    env = ControlVectorEnv(slider(target=Box(1, 2), stop_at_target=True, domain=Box(-1, -0.5)), 3, 0.25)
    env.reset(seed=0, options={"state": [[0.9], [0.6], [-1]]})
    first, second, third = (env.step(np.ones((3, 1))) for _ in range(3))
    assert [step[2].tolist() for step in (first, second, third)] == [[1, 0, 0], [0, 1, 0], [0, 0, 0]]
    np.testing.assert_allclose([first[1], second[1]], [[-0.1, -0.25, -0.25], [0, -0.15, -0.25]], atol=1e-4)
    assert third[0][:, 1].tolist() == [0.875, 1, 0.625] and second[0][0, 0] <= -0.5
    masked = env.reset(options={"reset_mask": np.array([True, False, False]), "state": [0.5]})[0]
    assert masked[0].tolist() == [0.5, 1] and (masked[1:] == third[0][1:]).all()
    with pytest.raises(ValueError, match="3 booleans"):
        env.reset(options={"reset_mask": [0, 1]})


def test_a_pickled_env_goes_on_where_it_was():
    for env in (gym.wrappers.TimeLimit(ControlEnv(tracker()), 9), ControlVectorEnv(tracker())):
        env.reset(seed=0)
        env.step([0.5])
        other = pickle.loads(pickle.dumps(env))
        assert (other.step([1])[0] == env.step([1])[0]).all() and (other.reset()[0] == env.reset()[0]).all()
    lock = threading.Lock()  # which no pickle takes
    env = ControlEnv(slider(dynamics=lambda t, x, u: u + lock.locked()))
    assert (copy.deepcopy(env).reset(seed=1)[0] == env.reset(seed=1)[0]).all()


def test_gymnasium_adds_its_render_modes():
    env = gym.make("sdpi_rl/Saturating-v0", render_mode="rgb_array_list")
    env.reset(seed=0)
    env.step(np.ones(1, np.float32))
    first, second = env.render()
    assert (first != second).any()
    with pytest.warns(UserWarning, match="HumanRendering wrapper is being applied"):
        assert isinstance(gym.make("sdpi_rl/Saturating-v0", render_mode="human"), gym.wrappers.HumanRendering)


def test_marks_are_read_off_the_functions():
    problem = tracker(constraints=lambda t, x, u, p: x[:, 0] - 1.2, target=lambda x, p: (x + 0.7).abs() - 0.01).joined
    axes, times, path = Figure().add_subplot(), np.linspace(0, 2, 9), np.tile([0.0, 0.4], (9, 1))
    assert draw_marks(axes, problem, times, path, path[:, :1], 0)
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(1.2)
    assert axes.lines[0].get_ydata() == pytest.approx(0.4, abs=5e-4)
    band = axes.patches[0].get_extents().transformed(axes.transData.inverted())
    assert (band.y0, band.y1) == pytest.approx((-0.71, -0.69), abs=2e-3)
    assert not draw_marks(Figure().add_subplot(), problem, times, path, path[:, :1], 1)

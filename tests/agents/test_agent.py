import copy
import math
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import TINY, built_in, double_integrator, quick_duffing, untested
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback, LogEveryNTimesteps
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from threadpoolctl import threadpool_info, threadpool_limits

import sdpi_rl
from sdpi_rl import SDPI, ConvergenceWarning, Finite
from sdpi_rl.agents.hardware import training_threads

DUFFING, POINT = "sdpi_rl/Duffing-v0", [0.3, -0.4]
pytestmark = pytest.mark.filterwarnings("ignore::sdpi_rl.ConvergenceWarning")


def test_shapes_and_types_follow_the_input():
    agent, x = quick_duffing(), np.array([POINT, [0.0, 0.5]])
    assert agent.control(0.2, x[0]).shape == (1,) and agent.value(0.2, x[0]).shape == ()
    assert agent.control(np.array([0.2, 0.9]), x).shape == (2, 1)
    as_tensor = agent.value(torch.tensor([0.2, 1.0]), torch.tensor(x, dtype=torch.float32))
    assert as_tensor.dtype == torch.float32
    assert as_tensor.tolist() == pytest.approx([agent.value(0.2, x[0]), 0.125])


def test_predict_is_the_control_in_the_envs_spaces_however_often_it_is_called():
    agent = quick_duffing()
    observations = np.random.default_rng(0).uniform(0, 1, (8, 3)).astype(np.float32)
    batch, state = agent.predict(observations)
    assert state is None and batch.dtype == np.float32
    np.testing.assert_allclose(batch, agent.control(1 - observations[:, 2], observations[:, :2]), atol=1e-6)
    np.testing.assert_allclose([agent.predict(row)[0] for row in observations], batch, atol=1e-6)
    env = sdpi_rl.ControlEnv(double_integrator(controls=Finite([-1, 0, 1])))
    assert env.action_space.contains(untested(env).predict(env.reset()[0])[0])


@pytest.mark.parametrize(
    ("t", "x", "cause"),
    [
        (0, [math.nan, 0], "finite"),
        (1.1, POINT, r"\[0, 1\]"),
        (-0.1, POINT, r"\[0, 1\]"),
        (0, [1], "shape"),
        ([0, 0, 0], [POINT] * 2, "one time per state"),
    ],
)
def test_bad_queries_are_errors(t, x, cause):
    with pytest.raises(ValueError, match=cause):
        quick_duffing().control(t, x)


def test_a_far_state_gives_an_admissible_control_and_one_warning():
    agent = untested(built_in("Duffing"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        controls = [agent.control(0.5, [size, -size])[0] for size in (10, 1e6, 1e300)]
    assert len(caught) == 1 and "outside the trained region" in str(caught[0].message)
    assert all(-1 <= u <= 1 for u in controls)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"max_second": 3}, "Did you mean 'max_seconds'"),
        ({"h": -1}, "h must be"),
        ({"N": 1.0}, r"smallest N that works is 1\.25\b"),
        ({"N": [2, 2, 2]}, "one per coordinate"),
        ({"optimizer": "sgd"}, "Unknown optimizer"),
        ({"value_model": "pairs"}, "needs Problem"),
        ({"value_model": torch.nn.Linear(7, 1)}, r"must map \(B, 3\)"),
        ({"hidden": [200, 200], "optimizer": "gauss-newton"}, "parameters for Gauss-Newton"),
        ({"device": "tpu"}, "device"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        untested(built_in("Duffing"), **settings)


def test_an_untrained_agent_says_so():
    for call in (lambda a: a.predict([0, 0, 1]), lambda a: a.value(0, POINT), lambda a: a.save("never.zip")):
        with pytest.raises(RuntimeError, match="not been trained"):
            call(SDPI())


def test_the_seed_alone_decides_the_agent(tmp_path):
    before = torch.get_rng_state()
    envs = [gym.wrappers.RecordEpisodeStatistics(gym.make(DUFFING)), gym.make_vec(DUFFING, 2), make_vec_env(DUFFING, 2)]
    envs += [gym.make_vec(DUFFING, 2, "sync"), built_in("Duffing")]
    values = {untested(env).value(0.0, POINT) for env in envs}
    values.add(untested(envs[0], tensorboard_log=tmp_path, max_seconds=1e4).value(0.0, POINT))
    assert len(values) == 1 and untested(envs[0], seed=1).value(0.0, POINT) not in values
    assert torch.equal(before, torch.get_rng_state())


def test_a_wrapper_that_recodes_observations_is_refused():
    with pytest.raises(ValueError, match="NormalizeObservation"):
        untested(gym.wrappers.NormalizeObservation(gym.make(DUFFING)))


def test_a_time_limit_cuts_the_schedule_and_still_ends_at_the_given_h():
    agent = untested(built_in("Duffing"), h=0.005, steps=10**6, max_seconds=1e-3)
    assert agent.h == 0.005 and agent.num_timesteps < 100 * TINY["batch_size"]


@pytest.mark.filterwarnings("always")
def test_a_stopped_run_is_not_converged_in_the_warning_the_agent_and_the_audit():
    env = gym.make(DUFFING)
    with pytest.warns(ConvergenceWarning, match="stopped before"):
        agent = SDPI(seed=0, **TINY).learn(env, callback=lambda *_: False)
    assert not agent.converged and agent.num_timesteps == TINY["batch_size"]
    assert agent.diagnosis in " ".join(str(sdpi_rl.audit(agent, env, ["zero"], episodes=4)).split())


def test_tensorboard_callbacks_and_the_progress_bar(tmp_path, capsys):
    env = Monitor(gym.make(DUFFING))
    callbacks = [
        EvalCallback(env, n_eval_episodes=1, eval_freq=20, best_model_save_path=str(tmp_path), verbose=0),
        CheckpointCallback(20, str(tmp_path)),
    ]
    agent = SDPI(seed=0, tensorboard_log=tmp_path, steps=40, hidden=[6], batch_size=128, guides=False)
    agent.learn(gym.make(DUFFING), callbacks, progress_bar=True)
    assert "100%" in capsys.readouterr().err
    events = EventAccumulator(str(tmp_path / "SDPI_1")).Reload()
    curves = {tag: [event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
    assert curves["train/residual_rms"][-1] < curves["train/residual_max"][-1]
    assert curves["train/h"][-1] == pytest.approx(agent.h) and curves["train/h"][0] > 10 * agent.h
    assert min(curves["train/greedy_gap"]) >= 0 and min(curves["train/monotonicity_margin"]) > 0
    assert curves["rollout/gap"] == pytest.approx([agent.gap])
    assert len(curves["eval/mean_reward"]) == 2 and events.Images("value/slice")[-1].width == 192
    assert -evaluate_policy(agent, env, n_eval_episodes=20)[0] == pytest.approx(curves["rollout/cost"][-1], abs=0.3)
    for name in ("best_model.zip", "rl_model_2560_steps.zip"):
        assert SDPI.load(tmp_path / name).value(1.0, POINT) == 0.125


def test_an_agent_keeps_the_problem_it_was_trained_on(tmp_path):
    weights = {"control": 1.0}
    problem = double_integrator(running_cost=lambda t, x, u: (x * x).sum(1) + weights["control"] * u[:, 0] ** 2)
    agent = untested(problem)
    before = agent.control(0.2, [POINT, POINT])
    weights["control"] = 0.01
    agent.save(tmp_path / "agent")
    for each in (agent, SDPI.load(tmp_path / "agent")):
        np.testing.assert_allclose(each.control(0.2, [POINT, POINT]), before)
    assert abs(untested(problem).control(0.2, POINT) - before[0]) > 0.1


def test_inference_mode_and_a_deep_copy_change_nothing(tmp_path):
    expected = untested(double_integrator()).predict([*POINT, 0.5])[0]
    with torch.inference_mode():
        untested(double_integrator(), tensorboard_log=tmp_path).save(tmp_path / "agent")
        agent = SDPI.load(tmp_path / "agent")
        assert agent.predict([*POINT, 0.5])[0] == pytest.approx(expected)
    assert copy.deepcopy(agent).predict([*POINT, 0.5])[0] == pytest.approx(expected)


def test_logs_can_be_dumped_every_so_many_steps(tmp_path):
    class Count(BaseCallback):
        def _on_step(self):
            self.logger.record("calls", self.n_calls)
            return True

    agent = SDPI(seed=0, tensorboard_log=tmp_path, **TINY)
    agent.learn(gym.make(DUFFING), [Count(), LogEveryNTimesteps(TINY["batch_size"])])
    assert [event.value for event in EventAccumulator(str(tmp_path / "SDPI_1")).Reload().Scalars("calls")] == [
        1,
        2,
        3,
        4,
    ]


def test_training_takes_one_thread_and_gives_the_others_back():
    def threads():
        return torch.get_num_threads(), {
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        }

    seen = []
    with threadpool_limits(2, "blas"):
        before = threads()
        SDPI(seed=0, **TINY).learn(gym.make(DUFFING), lambda *_: seen.append(threads()) is None)
        assert seen[-1] == (1, {1}) and max(threads()[1]) == max(before[1])


def test_runs_that_overlap_give_the_threads_back_too():
    torch.set_num_threads(2)
    first = training_threads("auto")
    second = training_threads("auto")
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    during = torch.get_num_threads()
    second.__exit__(None, None, None)
    after = torch.get_num_threads()
    torch.set_num_threads(1)
    assert (during, after) == (1, 2)


def test_an_agent_still_pickles_after_it_has_acted():
    agent = SDPI.load("agents/crane")
    observation = np.append(agent.problem.domain.center.numpy(), 0.5)
    action, _ = agent.predict(observation)
    assert pickle.loads(pickle.dumps(agent)).predict(observation)[0] == pytest.approx(action)


def test_a_limit_far_out_on_one_side_does_not_blur_the_action():
    env = sdpi_rl.ControlEnv(double_integrator(controls=sdpi_rl.Box(-1, 1e9)))
    agent = untested(env)
    action = agent.predict([-0.3, -0.4, 0.5])[0]
    assert env.action_space.contains(action)
    assert (action + 1) / 2 * (1e9 + 1) - 1 == pytest.approx(agent.control(0.75, [-0.3, -0.4]), abs=1e-5)

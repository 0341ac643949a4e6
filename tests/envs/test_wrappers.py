"""A wrapper that recodes observations or actions is refused by agents, and honoured by audits."""

import gymnasium as gym
import numpy as np
import pytest
from cases import double_integrator, untested
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from sdpi_rl import ControlEnv, ControlVectorEnv, audit, make_baseline
from sdpi_rl.envs.unwrapping import find_problem, require_plain_spaces

START = [0.3, -0.5]


def plain():
    return ControlEnv(double_integrator(), 0.125)


class Flipped(gym.ActionWrapper):
    def action(self, action):
        return -action


class DeadBand(gym.ActionWrapper):
    def action(self, action):
        return action * (abs(action) > 0.02)


class Blind(gym.ObservationWrapper):
    def observation(self, observation):
        return observation * [1, 0, 1]


class Late(gym.ActionWrapper):
    last = np.zeros(1)

    def reset(self, **arguments):
        self.last = np.zeros(1)
        return self.env.reset(**arguments)

    def action(self, action):
        action, self.last = self.last, action
        return action


class HalvedInStep(gym.Wrapper):
    def step(self, action):
        return self.env.step(action / 2)


class Skipping(gym.Wrapper):
    def step(self, action):
        reward = self.env.step(action)[1]
        observation, more, *rest = self.env.step(action)
        return observation, reward + more, *rest


class RescaleNothing(gym.Wrapper):
    """Only its name suggests a change."""


class Noisy(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + self.np_random.normal(0, 1e-3, 3)


RECODING = [Flipped, DeadBand, Blind, Late, HalvedInStep, Skipping]


@pytest.mark.parametrize(
    "make",
    [
        *(lambda wrapper=wrapper: wrapper(plain()) for wrapper in [*RECODING, Noisy]),
        lambda: gym.wrappers.NormalizeObservation(plain()),
        lambda: gym.wrappers.FrameStackObservation(plain(), 2),
        lambda: gym.wrappers.RescaleAction(plain(), np.float32(0), np.float32(1)),
        lambda: gym.vector.SyncVectorEnv([lambda: HalvedInStep(plain())] * 2),
        lambda: gym.wrappers.vector.TransformAction(ControlVectorEnv(double_integrator(), 2), np.negative),
        lambda: gym.wrappers.vector.NormalizeObservation(ControlVectorEnv(double_integrator(), 2)),
        lambda: VecNormalize(DummyVecEnv([plain])),
        lambda: VecFrameStack(DummyVecEnv([plain]), 2),
    ],
)
def test_a_recoding_is_refused_by_name(make):
    env = make()
    name = type(env.envs[0] if isinstance(env, gym.vector.SyncVectorEnv) else env).__name__
    with pytest.raises(ValueError, match=f"{name} changes the observations or actions"):
        make_baseline("zero", env)


@pytest.mark.parametrize(
    "make",
    [
        lambda: RescaleNothing(gym.wrappers.ClipAction(gym.wrappers.FlattenObservation(plain()))),
        lambda: gym.wrappers.NormalizeReward(Monitor(plain())),
        lambda: VecNormalize(VecMonitor(DummyVecEnv([plain] * 2)), norm_obs=False),
        lambda: DummyVecEnv([lambda: RescaleNothing(ControlEnv(double_integrator(), 1.0))]),
        lambda: gym.wrappers.vector.ClipAction(ControlVectorEnv(double_integrator(), 2)),
    ],
)
def test_what_changes_nothing_is_accepted(make):
    assert make_baseline("zero", make()).control(0, START) == 0


def test_learned_dynamics_take_noise_and_hidden_steps_as_the_plant():
    for wrapper in (Noisy, HalvedInStep):
        require_plain_spaces(env := wrapper(plain()), learned=True)
        assert not env.unwrapped.control_episodes.begun.any()
    for wrapper in (Flipped, Blind):
        with pytest.raises(ValueError, match=wrapper.__name__):
            require_plain_spaces(wrapper(plain()), learned=True)


@pytest.mark.parametrize("wrapper", RECODING)
def test_an_audit_gives_the_cost_that_playing_gives(wrapper):
    agent, env = make_baseline("lqr", plain()), wrapper(plain())
    observation, played, done = env.reset(options={"state": START})[0], 0.0, False
    while not done:
        observation, reward, done, *_ = env.step(agent.predict(observation)[0])
        played -= reward
    report = audit(agent, env, ["zero"], starts=[START])
    assert report.costs["lqr"] == pytest.approx([played], rel=1e-6) and wrapper.__name__ in str(report)


def test_stacked_observations_are_played_and_plain_baselines_say_why_not():
    class Still:
        def predict(self, observation):
            return np.zeros(1) * observation[1, 0], None

    report = audit(Still(), gym.wrappers.FrameStackObservation(plain(), 2), ["zero", "optimal"], starts=[[1, 0]])
    assert report.costs["still"] == pytest.approx([1.5 + 1])
    assert all("FrameStackObservation" in report.skipped[name] for name in ("zero", "optimal"))


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
@pytest.mark.parametrize("vector", [gym.vector.AsyncVectorEnv, lambda makers: SubprocVecEnv(makers, "fork")])
def test_the_problem_and_the_wrappers_are_found_in_other_processes(vector):
    own, wrapped, foreign = envs = [
        vector([make]) for make in (lambda: Monitor(plain()), lambda: Flipped(plain()), lambda: gym.make("CartPole-v1"))
    ]
    try:
        agent = untested(own, steps=1)
        assert (agent.dt, agent.env_steps, agent.model_report) == (0.125, 0, None)
        assert (
            audit(agent, own, [], starts=START).costs["sdpi"] == audit(agent, plain(), [], starts=START).costs["sdpi"]
        )
        for learned in (False, True):
            with pytest.raises(ValueError, match="Flipped"):
                require_plain_spaces(wrapped, learned)
        assert find_problem(foreign) is None
    finally:
        for env in envs:
            env.close()

"""The audit's figures against closed forms and against stepping the environment by hand."""

import csv
import html
import json
import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sdpi_rl import SDPI, Box, ControlEnv, Finite, Problem, audit, certify, make_baseline
from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.comparison import compare
from sdpi_rl.cli import main
from sdpi_rl.simulation import closed_loop, integrator
from sdpi_rl.storage.problems import problem_from_record, problem_record


class Constant:
    def __init__(self, action):
        self.action = action

    def predict(self, observation):
        return np.array([self.action]), None


class OneAtATime:
    """Given a batch it answers without an error, and wrongly."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.clip(-observation[0] - observation[1], -1, 1), None


@pytest.fixture
def duffing():
    return gym.make("sdpi_rl/Duffing-v0", dt=0.1)


def scalar_env(dynamics, dt=0.1):
    sets = {"controls": Box([-1], [1]), "domain": Box([-1], [1])}
    return ControlEnv(Problem(dynamics, lambda t, x, u: x[:, 0] ** 2, horizon=1.0, **sets), dt)


def stepped_cost(policy, env, **reset):
    observation, cost, over = env.reset(**reset)[0], 0.0, False
    while not over:
        observation, reward, terminated, truncated, _ = env.step(policy.predict(observation, deterministic=True)[0])
        cost, over = cost - reward, terminated or truncated
    return cost


def test_figures_match_a_closed_form():
    class Rising(Agent):
        problem, region = scalar_env(lambda t, x, u: u).problem, Box([-2], [1.75])

        def act(self, t, x):
            return torch.ones_like(x)

        def cost_to_go(self, t, x):
            return 2 * (x[:, 0] ** 2 + x[:, 0] + 1 / 3)

    x = np.array([-1.0, -0.5, 1.0])
    report = audit(Rising(), ControlEnv(Rising.problem, 0.1), ["zero"], starts=x[:, None])
    record, ours = report.to_dict(), x**2 + x + 1 / 3
    np.testing.assert_allclose([report.costs["rising"], report.costs["zero"]], [ours, x**2])
    own, zero = record["policies"].values()
    assert (own["saturation"], zero["saturation"], own["left_region"]) == (1, 0, 1)
    assert (own["worst_cost"], zero["paired"]["win_rate"]) == pytest.approx((7 / 3, 2 / 3))
    assert zero["paired"]["ratio"] == pytest.approx(ours.mean() / (x**2).mean())
    assert record["value"]["relative_error"] == pytest.approx(1)
    assert "predicted cost misses" in str(report) and "1 of 3 trajectories left" in str(report)


@pytest.mark.parametrize("episodes", [3, 5])  # three is the size of an observation
def test_foreign_policies_cost_what_the_env_charges(duffing, episodes):
    model = PPO("MlpPolicy", duffing, seed=0)
    model.policy.action_net.weight.data *= 100
    report = audit(model, duffing, {"single": OneAtATime()}, episodes=episodes)
    for name, policy in [("ppo", model), ("single", OneAtATime())]:
        expected = [stepped_cost(policy, duffing, options={"state": x}) for x in report.starts]
        np.testing.assert_allclose(report.costs[name], expected, rtol=1e-5)


def test_a_foreign_policy_is_seen_through_its_wrappers(duffing):
    wrapped = gym.wrappers.TransformObservation(duffing, lambda observation: 3 * observation, None)
    wrapped = gym.wrappers.TransformAction(wrapped, lambda action: action / 2, None)
    report = audit(OneAtATime(), wrapped, [], episodes=2)
    expected = [stepped_cost(OneAtATime(), wrapped, options={"state": x}) for x in report.starts]
    np.testing.assert_allclose(report.costs["oneatatime"], expected, rtol=1e-5)


@pytest.mark.parametrize("env_id", ["sdpi_rl/Duffing-v0", "Pendulum-v1"])
def test_vec_normalize_is_applied(env_id):
    class Damper:
        def predict(self, observation):
            return -observation[..., 1:2].clip(-1, 1), None

    vector = VecNormalize(DummyVecEnv([lambda: gym.make(env_id)]))
    vector.obs_rms.var[:] = 1 / 9
    tripled = gym.wrappers.TransformObservation(gym.make(env_id), lambda observation: 3 * observation, None)
    costs = [audit(Damper(), env, [], episodes=2).costs["damper"] for env in (vector, tripled)]
    np.testing.assert_allclose(*costs, rtol=1e-4)


def test_an_env_with_no_problem_is_played_from_paired_seeds(tmp_path):
    env = gym.make("Pendulum-v1", max_episode_steps=20)
    report = audit(Constant(2.0), env, episodes=3, seed=7)
    expected = [stepped_cost(make_baseline("zero", env), env, seed=seed) for seed in (7, 8, 9)]
    np.testing.assert_allclose(report.costs["zero"], expected)
    assert set(report.skipped) == {"lqr", "optimal"} and "has no Problem" in str(report)
    report.save(tmp_path)
    assert json.loads((tmp_path / "audit.json").read_text())["policies"]["constant"]["saturation"] == 1


def test_divergence_is_counted_and_never_averaged_away(tmp_path):
    env = scalar_env(lambda t, x, u: x**3 + u, dt=0.02)
    report = audit(Constant(0.0), env, ["zero", "lqr", "optimal"], starts=[[0.1], [0.9]])
    assert np.isinf(report.costs["constant"]).tolist() == [False, True] and np.isfinite(report.costs["optimal"]).all()
    assert "constant diverged in 1 of 2" in str(report) and "nan" not in str(report)
    report.save(tmp_path)
    saved = json.loads((tmp_path / "audit.json").read_text(), parse_constant=pytest.fail)["policies"]
    assert float(saved["constant"]["mean_cost"]) == float(saved["constant"]["gap"]) == math.inf
    assert saved["lqr"]["paired"]["win_rate"] == 0


def test_a_nan_action_is_a_divergence(duffing):
    assert np.isinf(audit(Constant(math.nan), duffing, [], episodes=2).costs["constant"]).all()


def test_an_integrator_that_errs_is_reported(monkeypatch):
    env = scalar_env(lambda t, x, u: u + (12 * t[:, None]).cos(), 0.5)
    assert not audit(Constant(0.0), env, [], episodes=2).findings

    def unchecked(problem, t, x, u, dt, substeps, checked):
        return integrator.advance(problem, t, x, u, dt, substeps, False)

    monkeypatch.setattr(closed_loop, "advance", unchecked)
    assert "Halving" in " ".join(audit(Constant(0.0), env, [], episodes=2).findings)


def test_one_bad_baseline_does_not_stop_the_rest(duffing):
    class Broken:
        def predict(self, observation):
            raise RuntimeError("no licence")

    env = ControlEnv(duffing.unwrapped.problem.replace(controls=Finite([-1, 0, 1])), 0.1)
    with pytest.warns(UserWarning, match="no licence"):
        report = audit(Constant(1), env, [Broken(), "sac", "optimal", Constant(2), "mpc"], episodes=2)
    assert list(report.skipped) == ["broken", "sac"] and "continuous" in report.skipped["sac"]
    assert set(report.costs) == {"constant", "constant-2", "mpc", "optimal"}
    assert all((report.costs["optimal"] <= costs).all() for costs in report.costs.values())


def test_the_interval_matches_the_delta_method_and_a_ratio_needs_positive_costs():
    random = np.random.default_rng(0)
    theirs = random.lognormal(size=64)
    ours = theirs * random.normal(0.9, 0.05, 64)
    ratio = ours.mean() / theirs.mean()
    half_width = 1.96 * (ours - ratio * theirs).std() / theirs.mean() / 8
    interval = np.array(compare(ours, theirs, 0).ratio_interval)
    np.testing.assert_allclose(interval - ratio, [-half_width, half_width], rtol=0.2)
    shifted = compare(ours - 1, theirs - 1, 0)
    assert shifted.ratio is None and shifted.difference == pytest.approx((ours - theirs).mean())


def test_names_stay_text_in_the_page_and_the_sheet(duffing, tmp_path):
    names = ["<script>alert(1)</script>", "=1+1", "$\\oops$ 制御"]
    report = audit(Constant(0.0), duffing, dict.fromkeys(names, "zero"), episodes=2)
    report.save(tmp_path / "new" / "folder")
    page = (tmp_path / "new" / "folder" / "index.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "http://" not in page and "https://" not in page
    with (tmp_path / "new" / "folder" / "costs.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["episode", "constant", names[0], "'=1+1", names[2]]
    assert [float(row[1]) for row in rows] == report.costs["constant"].tolist()


def test_a_chain_is_drawn_as_maps(tmp_path):
    env = gym.make("sdpi_rl/SparseAllenCahn-v0", dim=64, dt=0.05)
    audit(make_baseline("lqr", env), env, ["zero"], episodes=2).save(tmp_path)
    assert "Space-time maps" in (tmp_path / "index.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"episodes": 0}, "episodes"),
        ({"episodes": 10**9}, "fewer episodes"),
        ({"baselines": ["zero", "pid"]}, "no baseline called 'pid'"),
        ({"baselines": [3]}, "predict"),
        ({"starts": [[1, 2, 3]]}, r"shape \(B, 2\)"),
        ({"starts": [[1, math.nan]]}, "finite"),
        ({"agent": SDPI()}, "not been trained"),
        ({"env": "Duffing"}, "Gymnasium environment"),
        ({"env": gym.make("Pendulum-v1"), "starts": [[0, 0]]}, "built from a Problem"),
        ({"agent": make_baseline("zero", gym.make("sdpi_rl/Saturating-v0"))}, "was made for"),
    ],
)
def test_bad_input_is_refused(duffing, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        audit(**{"agent": Constant(0.0), "env": duffing} | arguments)


@pytest.mark.filterwarnings("ignore:SDPI did not converge")
def test_the_command_shows_a_failed_run_as_failed(duffing, tmp_path, capsys):
    agent = SDPI(seed=0, steps=1, hidden=[4], batch_size=64, guides=False, target_gap=None).learn(duffing)
    agent.save(tmp_path / "agent.zip")
    assert not agent.converged
    assert main(["audit", str(tmp_path), "--baselines", "zero,lqr", "--episodes", "4"]) == 0
    assert "Training did not converge" in capsys.readouterr().out
    saved = json.loads((tmp_path / "audit" / "audit.json").read_text())
    assert list(saved["policies"]) == ["sdpi", "zero", "lqr"] and saved["diagnosis"] == agent.diagnosis
    np.testing.assert_allclose(saved["value"]["predicted"], agent.value(0.0, saved["starts"]))
    page = (tmp_path / "audit" / "index.html").read_text()
    assert "Training did not converge" in page and saved["certificate"]["grade"] in page
    opening = html.unescape(page.partition("</h1>")[2]).strip()
    assert opening.startswith(f"<p>{certify(agent, coverage=0.99, gap=False).closed_loop}</p>")


def test_an_optimum_of_zero_cost_passes_the_step_check():
    env = gym.make("sdpi_rl/Eikonal-v0", dt=0.05)
    row = audit(Constant(0.0), env, ["optimal"], starts=[[0.1], [-0.37], [0.9]]).to_dict()["policies"]["optimal"]
    np.testing.assert_allclose(row["costs"], [0, 0, 0.4], atol=1e-5)
    assert row["step_halving"] < 1e-9


def test_a_saved_chain_that_holds_one_length_is_still_audited():
    original = gym.make("sdpi_rl/SparseAllenCahn-v0", dim=48).unwrapped.problem.replace(starts=None)
    saved = problem_from_record(*problem_record(original, original.domain))
    costs = [
        audit(make_baseline("lqr", env), env, ["optimal"], 2).costs
        for env in (ControlEnv(p, 0.075) for p in (original, saved))
    ]
    np.testing.assert_allclose(list(costs[0].values()), list(costs[1].values()), rtol=1e-4)


def test_ctrl_c_stops_an_audit_even_when_a_library_wraps_it(duffing):
    class Interrupted:
        def predict(self, observation):
            raise SystemError("a function returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        audit(Constant(0.0), duffing, [Interrupted()], episodes=2)

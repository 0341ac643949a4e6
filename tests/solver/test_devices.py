"""The whole interface under CUDA's rules, which `simulated_cuda` enforces on a machine with no GPU."""

import math
import statistics

import gymnasium as gym
import numpy as np
import pytest
import torch
from cases import QUICK, TINY, built_in, double_integrator, squares, untested
from release.problems import Turntable
from simulated_cuda import simulated_cuda

import sdpi_rl
from sdpi_rl import SDPI, Box, Finite, Problem
from sdpi_rl.problem.functions import NonFiniteError

pytestmark = pytest.mark.filterwarnings("ignore::sdpi_rl.ConvergenceWarning")

WEIGHTS = torch.tensor([1.0, 2.0])
PROBLEMS = {
    "dense": lambda: double_integrator(terminal_cost=lambda x: (x * x) @ WEIGHTS, periodic=[0]),
    "finite": lambda: double_integrator(controls=Finite([-1, 1]), state_limits=Box([-3, -3], [3, 3])),
    "ball": lambda: built_in("Eikonal", dim=2),
    "numerical": lambda: double_integrator(dynamics=lambda t, x, u: x + (3 * u).sin()),
    "pairs": lambda: built_in("ActiveBox", dim=20),
    "spectral": lambda: built_in("CoupledLQR", dim=20),
    "windows": lambda: built_in("SparseAllenCahn", dim=24),
}
BRIEF = {"steps": 1}


def scalar(**changes):
    arguments = {"controls": Box([-2], [2]), "domain": Box([0.5], [1]), "horizon": 1.0}
    return Problem(lambda t, x, u, *p: u, lambda t, x, u, *p: squares(x - sum(p)) + squares(u), **arguments | changes)


@pytest.fixture
def cuda(monkeypatch):
    """The simulation slows every operation, so loops that only repeat themselves are cut short."""
    monkeypatch.setattr("sdpi_rl.solver.policy_iteration.exploration._MOST_STEPS", 4)
    monkeypatch.setattr("sdpi_rl.solver.policy_iteration.reachable_states._STEPS", 4)
    with simulated_cuda() as mode:
        yield mode


def require_same_on_a_cpu(agent, folder, *p):
    """Saved from the device, it loads on either side and answers alike."""
    assert agent.result.solution.model.theta.is_cuda
    agent.save(folder / "agent")
    x = agent.problem.domain.center.numpy() + np.array([[0.1], [0.2]])
    observation = np.concatenate([x[0], *p, [0.5] * (not agent.problem.is_endless)])
    for device in ("cpu", "cuda"):
        loaded = SDPI.load(folder / "agent", device=device)
        assert loaded.result.solution.model.theta.device.type == device
        assert loaded.value(0.1, x, *p) == pytest.approx(agent.value(0.1, x, *p))
        assert loaded.control(0.1, x, *p) == pytest.approx(agent.control(0.1, x, *p))
        assert loaded.predict(observation)[0] == pytest.approx(agent.predict(observation[None])[0][0])
        assert agent.control(0.1, torch.tensor(x, device=device), *p).device.type == device


@pytest.mark.parametrize(
    "misuse",
    [
        lambda there: there + torch.ones(2),
        lambda there: there[:1].numpy(),
        lambda there: torch.ones(2)[there.long()],
        lambda there: torch.rand(2, generator=torch.Generator("cuda")),
    ],
)
def test_the_simulation_refuses_what_cuda_refuses(cuda, misuse):
    with pytest.raises(RuntimeError):
        misuse(torch.ones(2, device="cuda"))


def test_the_simulation_counts_transfers_and_waits(cuda):
    there = torch.ones(2).to("cuda") * torch.tensor(2.0)
    assert float(there.sum()) == there[there > 0].cpu().sum() == cuda.traffic.total()


def traffic(problem, cuda):
    """An agent, the transfers and waits of its typical step, and those of its last step with its validation."""
    totals = []
    agent = SDPI(seed=0, **TINY | {"steps": 5}).learn(problem, lambda *_: not totals.append(cuda.traffic.total()))
    *steps, last = np.diff(totals)
    return agent, statistics.median(steps), last


def test_a_validation_with_its_rollouts_makes_little_traffic():
    with simulated_cuda() as cuda:
        assert traffic(PROBLEMS["dense"](), cuda)[2] <= 80


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_model_and_minimiser_trains_with_little_traffic(name, cuda, tmp_path):
    agent, per_step, _ = traffic(PROBLEMS[name](), cuda)
    assert per_step <= 5
    require_same_on_a_cpu(agent, tmp_path)


GUIDED = {
    "plain": (scalar, ()),
    "constraints": (lambda: scalar(constraints=Box([0.4], [2]), target=Box([0.4], [0.6])), ()),
    "endless": (lambda: scalar(horizon=math.inf, parameters=Box([0], [0.2])), ([0.1],)),
}


@pytest.mark.parametrize("name", GUIDED)
def test_a_guided_run_stays_on_the_device(name, cuda, tmp_path):
    make, p = GUIDED[name]
    env = sdpi_rl.ControlEnv(make(), dt=0.1, **{"episode_time": 3.0} if p else {})
    agent = untested(env, guides=True, target_gap=0.05, steps=3)
    assert agent.gap < 0.1
    require_same_on_a_cpu(agent, tmp_path, *p)
    agent.export(tmp_path / "law.c")
    assert np.isfinite(sdpi_rl.audit(agent, env, ["zero"], 2).costs["sdpi"]).all()
    assert sdpi_rl.certify(agent, coverage=0.5, gap=False).closed_loop.episodes > 0


@pytest.mark.parametrize("horizon", [0.5, math.inf])
def test_a_problem_of_many_states_stays_on_the_device(horizon, cuda, tmp_path, monkeypatch):
    for name, value in {"iteration._STEPS": 1, "iteration._MOST_ITERATIONS": 1, "descent._MOST_STEPS": 5}.items():
        monkeypatch.setattr(f"sdpi_rl.solver.large.{name}", value)
    problem = Problem(
        lambda t, x, u: x - x * x.roll(1, 1) ** 2 + u,
        lambda t, x, u: squares(x) + squares(u),
        controls=Box([-3] * 40, [3] * 40),
        domain=Box([-1.5] * 40, [1.5] * 40),
        horizon=horizon,
    )
    env = sdpi_rl.ControlEnv(problem, 0.1) if horizon < 1 else sdpi_rl.ControlEnv(problem, 0.2, episode_time=2.0)
    agent = SDPI(seed=0, value_model="terms", hidden=[3]).learn(env)
    assert math.isfinite(agent.gap)
    assert "policy gradient" in [phase.name for phase in agent.result.phases]
    assert agent.result.solution.model.theta.is_cuda
    agent.save(tmp_path / "agent")
    x = np.linspace(-1, 1, 40)
    assert SDPI.load(tmp_path / "agent", device="cpu").control(0.1, x) == pytest.approx(agent.control(0.1, x))


def test_audits_certificates_and_exports_take_an_agent_on_the_device(cuda, tmp_path):
    env = sdpi_rl.ControlEnv(scalar(), dt=0.1)
    agent = untested(env, certifiable=True, h=0.05, **BRIEF)
    costs = sdpi_rl.audit(agent, env, ["lqr", "optimal"], 2).costs
    assert np.mean(costs["optimal"]) <= np.mean(costs["sdpi"])
    assert sdpi_rl.certify(agent, coverage=0.5).closed_loop.episodes > 0
    agent.export(tmp_path / "law.onnx")
    assert float(agent.to_casadi()[0](0.1, 0.7)) == pytest.approx(agent.control(0.1, [0.7])[0])


def test_a_users_starts_and_default_policy_need_not_know_of_the_device(cuda):
    def starts(count, dim, generator):
        return torch.rand(count, dim, generator=generator)

    policy = {"default_policy": lambda t, x: -x @ WEIGHTS[:, None], "policy_box": Box([0, 0], [1, 1])}
    agent = untested(double_integrator(starts=starts), **policy, **BRIEF)
    assert agent.result.solution.model.theta.is_cuda


@pytest.mark.parametrize("settings", [{"optimizer": "adam", "iterations": 2}, {"activation": "silu"}])
def test_the_papers_recipe_and_a_plain_network_train_on_the_device(settings, cuda, tmp_path):
    require_same_on_a_cpu(untested(scalar(), steps=2, **settings), tmp_path)


def test_a_foreign_env_is_learned_and_controlled_from_the_device(cuda, tmp_path):
    env = gym.wrappers.TimeLimit(Turntable(), 10)
    agent = untested(env, transitions=100, **BRIEF)
    agent.save(tmp_path / "agent")
    observation, _ = env.reset(seed=0)
    on_cpu = SDPI.load(tmp_path / "agent", device="cpu")
    assert agent.predict(observation)[0] == pytest.approx(on_cpu.predict(observation)[0])


def test_a_nan_on_the_device_is_still_named(cuda):
    problem = double_integrator(running_cost=lambda t, x, u: (1.02 - x[:, 0]).sqrt() + squares(u))
    with pytest.raises(NonFiniteError, match="running_cost returned NaN"):
        untested(problem)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_real_gpu_trains_and_its_agent_acts_the_same_on_a_cpu(name, tmp_path):
    require_same_on_a_cpu(untested(PROBLEMS[name](), **QUICK), tmp_path)

"""Control from learned dynamics: accuracy against the known-dynamics answer, and the cost of reading a large log."""

import functools
import tempfile
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

import sdpi_rl
from benchmarks import harness
from benchmarks.pendulum_reference import optimal_returns, returns
from benchmarks.references import DUFFING_POINTS, duffing_grid
from sdpi_rl import SDPI, Transitions, identify
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.integrator import step

DUFFING = gym.make("sdpi_rl/Duffing-v0").unwrapped.problem
H, N = 0.005, 2.1


def labels(count, seed):
    """The largest value error on the domain at t = 0, from drift labels with noise 0.02 on [-1.5, 1.5]^2."""
    random = np.random.default_rng(seed)
    x, u = random.uniform(-1.5, 1.5, (count, 2)), random.uniform(-1, 1, (count, 1))
    rates = DUFFING.dynamics(torch.zeros(count), torch.tensor(x), torch.tensor(u)).numpy()
    model = identify(Transitions.from_labels(x, u, rates + 0.02 * random.normal(size=x.shape)))
    agent = SDPI(h=H, N=N, seed=seed).learn(sdpi_rl.ControlEnv(DUFFING.replace(dynamics=model)))
    return {"value error": float(np.abs(agent.value(0.0, DUFFING_POINTS) - duffing_grid(H)[-1]).max())}


def duffing(seed):
    """From 500 steps: the mean cost above the open-loop optimum, over 64 starts."""
    env = gym.make("sdpi_rl/Duffing-v0")
    agent = SDPI(dynamics="learned", transitions=500, seed=seed).learn(env)
    costs = sdpi_rl.audit(agent, env, baselines=["optimal"], episodes=64, seed=0).costs
    return {
        "% above optimal": 100 * float(costs["sdpi"].mean() / costs["optimal"].mean() - 1),
        "steps": agent.env_steps,
    }


def allen_cahn(seed):
    """From 1,500 steps at d = 1024: the mean cost above that of the known-dynamics agent, over 32 starts."""
    env = gym.make("sdpi_rl/SparseAllenCahn-v0", dim=1024).unwrapped
    agents = [SDPI(dynamics=kind, transitions=1500, seed=seed).learn(env) for kind in ("learned", "known")]
    starts = env.problem.sample_starts(32, torch.Generator().manual_seed(0))
    learned, known = (float(rollout(env.problem, agent.control, starts, env.dt).costs.mean()) for agent in agents)
    return {"% above known": 100 * (learned / known - 1), "steps": agents[0].env_steps}


def _foreign(env_id, transitions, episodes, seed):
    """Minus the mean return in the real env, so that less is better, and how many warnings training gave."""
    started = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as given:
        agent = SDPI(transitions=transitions, seed=seed).learn(gym.make(env_id))
    training = {"seconds": agent.training_seconds, "CPU seconds": time.process_time() - started, "warnings": len(given)}
    totals = returns(env_id, lambda step, observations: agent.predict(observations)[0], episodes)
    return {"minus return": -float(totals.mean())} | training


@functools.cache
def _pendulum_optimum():
    return -float(optimal_returns(1000).mean())


def pendulum(seed):
    """From 1,000 steps, against dynamic programming on the true equations."""
    figures, best = _foreign("Pendulum-v1", 1000, 1000, seed), _pendulum_optimum()
    return figures | {"dynamic programming": best, "% above it": 100 * (figures["minus return"] / best - 1)}


def million_rows(seed):
    """Read and fit 1,000 runs of 1,000 rows with measurement noise. Run it alone, for the memory figure."""
    generator = torch.Generator().manual_seed(seed)
    t, x, u = DUFFING.probe(1000, DUFFING.domain, generator)
    rows = []
    for k in range(1000):
        u = u if k % 20 else DUFFING.controls.sample(1000, generator)
        seen = x + 1e-3 * torch.randn(x.shape, generator=generator)
        rows.append(np.column_stack([np.arange(1000), np.full(1000, 0.01 * k), seen, u]))
        x = step(DUFFING, t, x, u, 0.01)[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        np.savetxt(path, np.stack(rows, 1).reshape(-1, 5), "%.6g", ",", header="run,t,x1,x2,u", comments="")
        started = time.process_time()
        model = identify(Transitions.from_csv(path, time="t", states=["x1", "x2"], controls=["u"], episode="run"))
    seconds, point = time.process_time() - started, DUFFING.probe(1000, DUFFING.domain, generator)
    error = float((model(*point) - DUFFING.dynamics(*point)).abs().max())
    return {"CPU seconds": seconds, "peak GiB": harness.peak_gib(), "drift error": error}


CASES = {
    "million-rows": million_rows,
    **{f"labels-{count}": functools.partial(labels, count) for count in (100, 1000, 10000)},
    "duffing": duffing,
    "allen-cahn": allen_cahn,
    "pendulum": pendulum,
    "cartpole": functools.partial(_foreign, "CartPole-v1", 2000, 100),
    "mountain-car-continuous": functools.partial(_foreign, "MountainCarContinuous-v0", 10000, 100),
    "mountain-car": functools.partial(_foreign, "MountainCar-v0", 10000, 200),
    "acrobot": functools.partial(_foreign, "Acrobot-v1", 10000, 200),
}

if __name__ == "__main__":
    harness.main(CASES, __doc__)

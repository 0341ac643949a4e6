"""Accuracy, time and memory of `SDPI(seed=s).learn(env)` on the chains. Each run has a process of its own."""

import functools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import numpy as np
import torch

import sdpi_rl
from benchmarks import harness, references


def _relative(found: torch.Tensor, exact: torch.Tensor) -> float:
    return float((found - exact).norm() / exact.norm())


def _test_states(agent: sdpi_rl.SDPI, count: int) -> torch.Tensor:
    return agent.problem.domain.sample(count, torch.Generator().manual_seed(1234))


def active_box_errors(agent: sdpi_rl.SDPI) -> dict[str, float]:
    """Relative L2 errors of V - g and of the policy, and the share of wrongly (in)active controls."""
    x = _test_states(agent, max(16, 2**17 // max(1024, agent.problem.dim)))
    tau = torch.linspace(0, 0.75, len(x) + 1, dtype=torch.float64)[1:]
    g, value, policy = references.active_box_exact(tau, x)
    found = agent.control(0.75 - tau, x)
    return {
        "correction_error": _relative(agent.value(0.75 - tau, x) - g, value - g),
        "policy_error": _relative(found, policy),
        "active_set_error": float(((found.abs() >= 0.5 - 1e-12) != (policy.abs() >= 0.5)).double().mean()),
    }


def lqr_errors(agent: sdpi_rl.SDPI) -> dict[str, float]:
    """Relative L2 errors against Riccati, at four times."""
    x = _test_states(agent, 16)
    exact = [references.riccati_exact(tau, x, agent.N * agent.h) for tau in references.TIMES_TO_GO]
    found = [(agent.value(1 - tau, x), agent.control(1 - tau, x)) for tau in references.TIMES_TO_GO]
    value, policy = (_relative(torch.cat(ours), torch.cat(theirs)) for ours, theirs in zip(zip(*found), zip(*exact)))
    return {"value_error": value, "policy_error": policy}


def allen_cahn_gaps(agent: sdpi_rl.SDPI) -> dict[str, float]:
    """Per cent above the open-loop optimum: on the env's initial states, white noise, and sharp fronts."""
    dim, random = agent.problem.dim, np.random.default_rng(5)
    env, count = gym.make("sdpi_rl/SparseAllenCahn-v0", dim=dim), max(1, 8192 // dim)
    kinds = {
        "gap_percent": agent.problem.sample_starts(count, torch.Generator().manual_seed(5)).numpy(),
        "noise_gap_percent": random.uniform(-0.85, 0.85, (count, dim)),
        "fronts_gap_percent": 0.8 * np.cumprod(np.where(random.random((count, dim)) < 0.05, -1, 1), axis=1),
    }
    starts = np.concatenate(list(kinds.values()))
    costs = sdpi_rl.audit(agent, env, ["optimal"], episodes=len(starts), starts=starts).costs
    ours, best = (costs[name].reshape(len(kinds), count).mean(1) for name in ("sdpi", "optimal"))
    return dict(zip(kinds, (100 * (ours / best - 1)).tolist()))


_PROBLEMS = {
    "active-box": ("ActiveBox", {}, active_box_errors),
    "lqr": ("CoupledLQR", {"h": 0.01, "N": 1.45}, lqr_errors),
    "allen-cahn": ("SparseAllenCahn", {}, allen_cahn_gaps),
}


def _measure(name: str, dim: int, seed: int) -> dict[str, float]:
    env_id, settings, score = _PROBLEMS[name]
    env, started = gym.make(f"sdpi_rl/{env_id}-v0", dim=dim), time.perf_counter()
    agent = sdpi_rl.SDPI(seed=seed, **settings).learn(env)
    training = {"seconds": time.perf_counter() - started, "peak_gib": harness.peak_gib()}
    return training | score(agent) | {"peak_gib_with_scoring": harness.peak_gib(), "failed": int(not agent.converged)}


def _in_own_process(name: str, dim: int, seed: int) -> dict[str, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, name, dim, seed).result()


if __name__ == "__main__":
    cases = {
        f"{name}-{dim}": functools.partial(_in_own_process, name, dim) for dim in (1024, 10240) for name in _PROBLEMS
    }
    harness.main(cases, __doc__)

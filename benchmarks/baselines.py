"""SDPI against the optimum, IPOPT, a direct policy and Stable-Baselines3.

`race` trains each contender on Duffing and writes its curve to runs/race/. `race-sdpi` redoes SDPI's alone. Both
then compare the curves that are there, which pictures.py can draw. With one thread, times are
CPU seconds, which other work on the machine hardly changes. With more threads they are wall time.
"""

import json
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import sdpi_rl
from benchmarks import ipopt
from benchmarks.harness import main, peak_gib
from sdpi_rl.baselines.progress import validation_starts
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.trajectories.search import optimise

ROOT = Path(__file__).parents[1]
CURVES = ROOT / "runs" / "race"
SB3, GOAL = ("ppo", "sac", "td3"), 5e-3
ONE_THREAD = torch.get_num_threads() == 1
clock = time.process_time if ONE_THREAD else time.perf_counter


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = clock()
    return work(), clock() - start


def duffing(seed: int) -> dict[str, float]:
    """The default agent's gap, the audit's time, and its optimum against a separate IPOPT program."""
    env, solver = gym.make("sdpi_rl/Duffing-v0"), ipopt.duffing()
    agent, training = timed(lambda: sdpi_rl.SDPI(seed=seed).learn(env))
    report, auditing = timed(lambda: sdpi_rl.audit(agent, env, seed=seed))
    optima = np.array([solver(x) for x in report.starts])
    return {
        "gap %": 100 * report.to_dict()["policies"]["sdpi"]["gap"],
        "optimal against IPOPT %": float(100 * np.abs(report.costs["optimal"] / optima - 1).max()),
        "training s": training,
        "audit s": auditing,
    }


def _curve(name: str, seed: int) -> list[tuple[float, float]]:
    """(seconds, gap) on the states that pick the baselines' checkpoints, which can only flatter those."""
    env = gym.make("sdpi_rl/Duffing-v0")
    problem, dt = env.unwrapped.problem, env.unwrapped.dt
    starts = validation_starts(problem, seed)
    best = float(optimise(problem, starts, dt).costs.mean())
    if name in SB3:
        history = sdpi_rl.make_baseline(name, env, seed, checkpoints=50).history
        return [(point.cpu_seconds if ONE_THREAD else point.seconds, point.cost / best - 1) for point in history]

    def train(budget: int) -> Any:
        with warnings.catch_warnings(action="ignore"):  # short runs rightly say that they did not converge
            if name == "sdpi":
                return sdpi_rl.SDPI(seed=seed, steps=budget, guides=False, target_gap=None).learn(env)
            return sdpi_rl.make_baseline(name, env, seed, iterations=budget)

    # Both anneal over their budget, so each point is a whole run, set-up included. The first call loads modules.
    train(1)
    runs = [timed(lambda n=n: train(n)) for n in ((2, 4, 6, 12, 25, 50, 150) if name == "sdpi" else (25, 50, 100, 400))]
    return [
        (seconds, float(rollout(problem, agent.act, starts, dt).costs.mean()) / best - 1) for agent, seconds in runs
    ]


def race(seed: int, names: tuple[str, ...] = ("sdpi", "direct", *SB3)) -> dict[str, float]:
    """The time to a 0.5% gap. Infinity means never, within the default budget."""
    CURVES.mkdir(parents=True, exist_ok=True)
    files = {name: CURVES / f"{name}-{seed}.json" for name in ("sdpi", "direct", *SB3)}
    for name in names:
        files[name].write_text(json.dumps(_curve(name, seed)))
    curves = {name: json.loads(path.read_text()) for name, path in files.items() if path.exists()}
    figures = {}
    for name, curve in curves.items():
        figures[f"{name} s"] = min((seconds for seconds, gap in curve if gap <= GOAL), default=math.inf)
        figures[f"{name} least gap %"] = 100 * min(gap for _, gap in curve)
    if rivals := [figures[f"{name} s"] for name in SB3 if name in curves]:
        figures["sdpi / best SB3"] = (
            figures.get("sdpi s", math.nan) / min(rivals) if min(rivals) < math.inf else math.nan
        )
    return figures


def allen_cahn(seed: int, episodes: int = 64, **settings: Any) -> dict[str, float]:
    """d = 1024: SDPI against a direct local policy that trains for as long."""
    env = gym.make("sdpi_rl/SparseAllenCahn-v0", dim=1024)
    agent, training = timed(lambda: sdpi_rl.SDPI(seed=seed, **settings).learn(env))
    direct, directing = timed(
        lambda: sdpi_rl.make_baseline("direct", env, seed, iterations=10**9, max_seconds=agent.training_seconds)
    )
    report, auditing = timed(
        lambda: sdpi_rl.audit(agent, env, [direct, "proportional", "lqr", "optimal"], episodes, seed)
    )
    rows = report.to_dict()["policies"]
    return {
        **{f"{name} gap %": 100 * row["gap"] for name, row in rows.items() if name != "optimal"},
        "sdpi above direct %": 100 * (rows["direct"]["paired"]["ratio"] - 1),
        "sdpi s": training,
        "direct s": directing,
        "audit s": auditing,
        "peak GiB": peak_gib(),
    }


if __name__ == "__main__":
    cases = {
        "duffing": duffing,
        "race": race,
        "race-sdpi": lambda seed: race(seed, ("sdpi",)),
        "allen-cahn": allen_cahn,
        "allen-cahn-short": lambda seed: allen_cahn(seed, 8, max_seconds=30),
    }
    main(cases, __doc__)

"""The time that one action takes, in C and in Python, for the shipped agents. It needs a C compiler called cc.

Times are processor times. Each is the median of 9 rounds, and the seed chooses the states.
"""

import functools
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from benchmarks import harness, ipopt
from sdpi_rl import SDPI
from sdpi_rl.problem.frozen import frozen

AGENTS = Path(__file__).parents[1] / "agents"
ROUNDS, STATES = 9, 64
# It reads rows [t, x], writes the controls, and prints the seconds that an action takes.
TIMER = """
#include <stdio.h>
#include <time.h>
#include "law.h"
static double rows[STATES][1 + LAW_STATES], u[STATES][LAW_CONTROLS];
int main(void) {
  if (!fread(rows, sizeof rows, 1, fopen("rows", "rb"))) return 1;
  clock_t start = clock();
  long calls = 0;
  while (clock() - start < CLOCKS_PER_SEC / 20)
    for (int i = 0; i < STATES; i++, calls++) law(rows[i][0], rows[i] + 1, u[i]);
  printf("%g", (double)(clock() - start) / CLOCKS_PER_SEC / calls);
  return !fwrite(u, sizeof u, 1, fopen("controls", "wb"));
}
"""


def seconds_each(function: Callable[[Any], Any], items: Any) -> float:
    rounds = []
    for _ in range(ROUNDS):
        start = time.process_time()
        for item in items:
            function(item)
        rounds.append((time.process_time() - start) / len(items))
    return float(np.median(rounds))


def in_c(agent: SDPI, t: np.ndarray, x: np.ndarray) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        agent.export(folder / "law.c")
        (folder / "timer.c").write_text(TIMER)
        np.column_stack([t, x]).tofile(folder / "rows")
        before = sum(os.times()[2:4])
        command = ["cc", "-std=c99", "-O2", f"-DSTATES={STATES}", "timer.c", "law.c", "-lm", "-o", "timer"]
        subprocess.run(command, cwd=folder, check=True)
        compiling = sum(os.times()[2:4]) - before
        times = [float(subprocess.check_output([folder / "timer"], cwd=folder)) for _ in range(ROUNDS)]
        return {
            "C, us": 1e6 * float(np.median(times)),
            "C's error": float(np.abs(np.fromfile(folder / "controls") - agent.control(t, x).ravel()).max()),
            "source, kB": (folder / "law.c").stat().st_size / 1e3,
            "compiling, s": compiling,
        }


def action(agent: SDPI, seed: int) -> dict[str, float]:
    problem = agent.problem
    t, x, _ = (z.numpy() for z in problem.probe(STATES, problem.domain, torch.Generator().manual_seed(seed)))
    observations = np.column_stack([x, 1 - t / problem.horizon]).astype(np.float32)
    start = time.process_time()
    agent.predict(observations[0])
    first = time.process_time() - start
    return {"first predict, s": first, "predict, us": 1e6 * seconds_each(agent.predict, observations)} | in_c(
        agent, t, x
    )


def shipped(name: str, seed: int) -> dict[str, float]:
    return action(SDPI.load(AGENTS / name), seed)


def duffing(seed: int) -> dict[str, float]:
    figures = shipped("duffing", seed)
    starts = SDPI.load(AGENTS / "duffing").problem.sample_starts(8, torch.Generator().manual_seed(seed))
    solve = 1e6 * seconds_each(ipopt.duffing(), starts)
    return figures | {"IPOPT, us": solve, "C / IPOPT": figures["C, us"] / solve}


def long_chain(seed: int) -> dict[str, float]:
    """The default model on 1,024 states. Its speed does not depend on how long it is trained."""
    return action(
        SDPI(seed=seed, steps=2, guides=False, target_gap=None).learn(gym.make("sdpi_rl/SparseAllenCahn-v0", dim=1024)),
        seed,
    )


def replay(seed: int) -> dict[str, float]:
    """A recorded function's time as a share of the original's, on 64 states: over the problems of `unseen.py`."""
    from benchmarks.unseen import PROBLEMS

    shares = []
    for problem in PROBLEMS.values():
        point = problem.probe(STATES, problem.domain, torch.Generator().manual_seed(seed))
        live, kept = (
            seconds_each(lambda z, p=p: (p.dynamics(*z), p.running_cost(*z)), [point] * 50)
            for p in (problem, frozen(problem))
        )
        shares.append(kept / live)
    return {"median": float(np.median(shares)), "largest": max(shares)}


if __name__ == "__main__":
    cases = {name: functools.partial(shipped, name) for name in ("eikonal", "allen_cahn", "active_box")}
    harness.main({"duffing": duffing, **cases, "long_chain": long_chain, "replay": replay}, __doc__)

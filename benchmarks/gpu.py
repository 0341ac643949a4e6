"""The same training on the CPU and on a GPU. For each: seconds, and the mean cost from the same 64 starts."""

import functools
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

import sdpi_rl
from benchmarks import harness, large_problems
from sdpi_rl.agents.hardware import has_cuda
from sdpi_rl.simulation.closed_loop import rollout

CASES = {  # a built-in env or a large problem, the env's arguments, and the agent's
    "field": ("field1024", {}, {}),
    "duffing": ("Duffing", {}, {"h": 0.005, "N": 2.1}),
    "guided": ("Duffing", {}, {}),
    "wide": ("Duffing", {}, {"h": 0.005, "N": 2.1, "hidden": [48, 48, 48], "batch_size": 8192, "steps": 100}),
    "chain": ("ActiveBox", {"dim": 1024}, {}),
}


def compare(name: str, arguments: dict, settings: dict, seed: int) -> dict[str, float]:
    """The devices draw different random numbers, so their costs differ as those of two seeds do."""
    if name in large_problems.CASES:
        case = large_problems.CASES[name]()
        env = sdpi_rl.ControlEnv(case.problem, case.dt)
    else:
        env = gym.make(f"sdpi_rl/{name}-v0", **arguments)
    figures = {}
    problem = env.unwrapped.problem
    starts = problem.sample_starts(64, torch.Generator().manual_seed(seed))
    for device in ("cpu", "cuda"):
        started = time.perf_counter()
        agent = sdpi_rl.SDPI(seed=seed, device=device, **settings).learn(env)
        figures[f"{device}_seconds"] = time.perf_counter() - started
        figures[f"{device}_cost"] = float(rollout(problem, agent.control, starts, agent.dt).costs.mean())
    with tempfile.TemporaryDirectory() as folder:
        agent.save(Path(folder) / "agent")
        moved = sdpi_rl.SDPI.load(Path(folder) / "agent", device="cpu")
    change = moved.control(0.0, starts.numpy()) - agent.control(0.0, starts.numpy())
    return figures | {"control_change_on_cpu": float(np.abs(change).max())}


if __name__ == "__main__":
    if not has_cuda():
        sys.exit("This needs a GPU, and torch finds none.")
    print(torch.cuda.get_device_name())
    harness.main({name: functools.partial(compare, *case) for name, case in CASES.items()}, __doc__)

"""How near `optimal` comes to the published optima, and how long the trajectory optimiser takes."""

import functools
import time

import torch

from benchmarks.harness import main
from benchmarks.published import CASES
from sdpi_rl import ControlEnv
from sdpi_rl.envs.unwrapping import find_problem
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.search import optimise

FRESH = 16  # further initial states, each solved from the nearest plan


def measure(name: str, seed: int) -> dict[str, float]:
    """The cost from x0 as the default environment plays it, its violation in tolerances, and CPU times."""
    case = CASES[name]
    problem, dt = find_problem(ControlEnv(case.problem))
    clock = time.process_time()
    optimiser = Optimiser(problem, dt, seed)
    run = optimise(problem, torch.tensor([case.x0], dtype=torch.float64), dt, optimiser=optimiser)
    searched = time.process_time()
    plans = optimiser.solve(problem.sample_starts(FRESH, torch.Generator().manual_seed(seed)))
    return {
        "% from the optimum": 100 * abs(float(run.costs) / case.optimum - 1),
        "violation": float(run.breaches),
        "seconds": searched - clock,
        "ms a further start": 1e3 * (time.process_time() - searched) / FRESH,
        "unsolved": int((~plans.solved).sum()),
    }


if __name__ == "__main__":
    main({name: functools.partial(measure, name) for name in CASES}, __doc__)

"""How far `SDPI(seed=s).learn(env)` ends from the best known cost, and how long it takes."""

import argparse
import math
import runpy
import statistics
import warnings
from pathlib import Path

import torch

import sdpi_rl
from benchmarks import harness, held_out, published, unseen
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.solver.validation import distinct_starts
from sdpi_rl.trajectories.search import optimise

EXAMPLES = {path.stem: runpy.run_path(str(path))["problem"] for path in sorted((harness.ROOT / "envs").glob("*.py"))}
OWN_SCRIPT = ("noisy_well", "swarm")  # see plants.py and large.py
PUBLISHED = {name: case for name, case in published.CASES.items() if case.group == "A"}
USUAL = {
    name: problem for name, problem in EXAMPLES.items() if not problem.features() and name not in OWN_SCRIPT
} | unseen.PROBLEMS
USUAL |= {name: case.problem for name, case in PUBLISHED.items()}
PROBLEMS = USUAL | held_out.PROBLEMS


def measure(name: str, seeds: list[int], settings: dict) -> list[dict]:
    """One row for each seed. The gap is over 32 starts, against the best that `optimal` finds from any seed's paths."""
    problem, rows, runs = PROBLEMS[name], [], []
    env = sdpi_rl.ControlEnv(problem)
    starts = distinct_starts(problem, 4 if problem.structure else 32, torch.Generator().manual_seed(0))
    for seed in seeds:
        started = harness.cpu_seconds()
        with warnings.catch_warnings(action="ignore", category=sdpi_rl.ConvergenceWarning):
            agent = sdpi_rl.SDPI(seed=seed, **settings).learn(env)
        own = math.nan if agent.gap is None else 100 * agent.gap
        rows.append({"seconds": harness.cpu_seconds() - started, "own_gap_percent": own, "converged": agent.converged})
        rows[-1] |= {"policy": agent.policy_kind, "peak_gib": harness.peak_gib()}
        runs.append(rollout(problem, agent.act, starts, env.dt))
        if case := PUBLISHED.get(name):
            cost = rollout(problem, agent.act, torch.tensor([case.x0], dtype=torch.float64), env.dt).costs
            rows[-1]["from_x0_percent"] = 100 * float(cost - case.optimum) / abs(case.optimum)
    best = float(optimise(problem, starts, env.dt, runs).costs.mean())
    return [{"gap_percent": 100 * (float(run.costs.mean()) - best) / abs(best)} | row for run, row in zip(runs, rows)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: all but the last five of {', '.join(PROBLEMS)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--steps", type=int, help="starve the runs, to see whether they own up to it")
    parser.add_argument("--against", type=Path, help="a checkout of another version, to time it too")
    arguments = parser.parse_args()
    gaps, seconds, ratios, unwarned = [], [], [], 0
    for name in arguments.cases or USUAL:
        rows = measure(name, arguments.seeds, {"steps": arguments.steps})
        for seed, row in zip(arguments.seeds, rows):
            harness.show(f"{name}, seed {seed}", row)
        gaps.append(max(row["gap_percent"] for row in rows))
        seconds.append(rows[0]["seconds"])
        unwarned += sum(row["converged"] and row["gap_percent"] > 5 for row in rows)
        if arguments.against:
            ratios.append(harness.seconds_with(arguments.against, name) / seconds[-1])
            harness.show(name, {"times_sooner": ratios[-1]})
    summary = {
        "worst_gap_percent": max(gaps),
        "within_0.3_percent": f"{sum(gap <= 0.3 for gap in gaps)} of {len(gaps)}",
    }
    summary |= {"typical_seconds": statistics.geometric_mean(seconds), "converged_above_5_percent": unwarned}
    harness.show("all", summary | ({"times_sooner": statistics.geometric_mean(ratios)} if ratios else {}))


if __name__ == "__main__":
    main()

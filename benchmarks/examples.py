"""Cost above `optimal`, and training time, of `SDPI(seed=s).learn(env)` on the worked examples and unseen problems."""

import functools
import runpy
import time
import warnings
from pathlib import Path

import sdpi_rl
from benchmarks import harness, unseen

EXAMPLES = {path.stem: path for path in sorted((Path(__file__).parents[1] / "envs").glob("*.py"))}


def case(name: str, seed: int) -> dict[str, float]:
    """Train with no settings, and audit on 64 starts: one for a single initial state, 8 for a chain."""
    problem = runpy.run_path(str(EXAMPLES[name]))["problem"] if name in EXAMPLES else unseen.PROBLEMS[name]
    env, started = sdpi_rl.ControlEnv(problem), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=sdpi_rl.ConvergenceWarning):
        agent = sdpi_rl.SDPI(seed=seed).learn(env)
    figures = {"seconds": time.perf_counter() - started, "failed": int(not agent.converged)}
    episodes = 1 if not problem.domain.half_width.any() else 64 if name in EXAMPLES and not problem.structure else 8
    baselines = ["optimal", "lqr"] if "quadrotor" in name else ["optimal"]
    costs = {key: float(value.mean()) for key, value in sdpi_rl.audit(agent, env, baselines, episodes).costs.items()}
    best = costs.pop("optimal")
    return (
        figures
        | {"optimal": best}
        | {f"{key}_gap_percent": 100 * (cost - best) / abs(best) for key, cost in costs.items()}
    )


if __name__ == "__main__":
    harness.main({name: functools.partial(case, name) for name in (*EXAMPLES, *unseen.PROBLEMS)}, __doc__)

"""`SDPI(seed=s).learn(env)` on the problems of large_problems.py, with LQR beside it. Each run has its own process."""

import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch

import sdpi_rl
from benchmarks import harness
from benchmarks.large_problems import CASES, Case
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.trajectories.regulator import riccati
from sdpi_rl.trajectories.regulator.linearisation import LinearQuadratic
from sdpi_rl.trajectories.shooting import descend

_MOST_FOR_BASELINE = 300  # states. Above it, LQR is the stationary continuous-time law.
_ITERATIONS = 60
_FAILURE_STARTS = 1000


def _lqr(case: Case, env: sdpi_rl.ControlEnv) -> Rollout:
    problem = case.problem.lasting(case.duration)
    if problem.dim <= _MOST_FOR_BASELINE:
        return rollout(problem, sdpi_rl.make_baseline("lqr", env).act, case.starts, case.dt)
    rest = problem.domain.center
    model = LinearQuadratic.around(problem, 0.0, rest, problem.controls.center, rest)
    gain = model.gain(riccati.stationary(model))[:, :-1]
    return rollout(problem, lambda t, x: problem.controls.project(-x @ gain.T), case.starts, case.dt)


def _measure(name: str, seed: int) -> dict[str, float]:
    """Gaps are over the case's best cost, or else over plain L-BFGS from the cheaper of the two policies' controls."""
    case = CASES[name]()
    started = harness.cpu_seconds()
    env = sdpi_rl.ControlEnv(case.problem, case.dt)
    with warnings.catch_warnings(action="ignore", category=sdpi_rl.ConvergenceWarning):
        agent = sdpi_rl.SDPI(seed=seed).learn(env)
    figures = {"seconds": harness.cpu_seconds() - started, "peak_gib": harness.peak_gib()}
    problem = case.problem.lasting(case.duration)
    ours = rollout(problem, agent.act, case.starts, case.dt)
    lqr = _lqr(case, env)
    cheaper = min(ours, lqr, key=lambda run: float(run.costs.mean()))
    best = case.best or float(descend(problem, cheaper, _ITERATIONS).costs.mean())
    if problem.constraints is not None:
        starts = problem.sample_starts(_FAILURE_STARTS, torch.Generator().manual_seed(0))
        figures["failed_percent"] = 100 * float(rollout(problem, agent.act, starts, case.dt).failed.double().mean())
    return figures | {
        "gap_percent": 100 * (float(ours.costs.mean()) / best - 1),
        "lqr_gap_percent": 100 * (float(lqr.costs.mean()) / best - 1),
        "own_gap_percent": float("nan") if agent.gap is None else 100 * agent.gap,
        "not_converged": int(not agent.converged),
    }


def _in_own_process(name: str, seed: int) -> dict[str, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, name, seed).result()


if __name__ == "__main__":
    harness.main({name: functools.partial(_in_own_process, name) for name in CASES}, __doc__)

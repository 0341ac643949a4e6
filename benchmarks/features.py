"""Constraints, targets, free final times, infinite horizons and parameters, with no settings."""

import functools
import math
import warnings

import torch

import sdpi_rl
from benchmarks import harness, published
from sdpi_rl import Box, Problem
from sdpi_rl.simulation.closed_loop import rollout


def _trained(problem: Problem, seed: int, steps: int | None = None) -> tuple[sdpi_rl.SDPI, float]:
    started = harness.cpu_seconds()
    with warnings.catch_warnings(action="ignore", category=sdpi_rl.ConvergenceWarning):
        agent = sdpi_rl.SDPI(seed=seed).learn(sdpi_rl.ControlEnv(problem, steps and problem.horizon / steps))
    return agent, harness.cpu_seconds() - started


def case(known: published.Case, seed: int, steps: int | None = None) -> dict[str, float]:
    """The cost above the known optimum from its initial state, and the failures from 1,000 fresh ones."""
    agent, seconds = _trained(known.problem, seed, steps)
    problem = agent.result.problem
    starts = torch.cat(
        [torch.tensor([known.x0]).double(), problem.sample_starts(1000, torch.Generator().manual_seed(0))]
    )
    run = rollout(problem, agent.act, starts, agent.dt)
    return {
        "gap_percent": 100 * (float(run.costs[0]) - known.optimum) / abs(known.optimum),
        "failures_of_1001": int(run.failed.sum()),
        "not_converged": int(not agent.converged),
        "seconds": seconds,
        "peak_gib": harness.peak_gib(),
    }


def _pendulum(parameters: Box | None, fixed: tuple[float, float] = (0, 0)) -> Problem:
    """Hold a damped pendulum at an angle for ever. The parameters are that angle and the mass."""

    def dynamics(t, x, u, p=None):
        mass = fixed[1] if p is None else p[:, 1]
        return torch.stack([x[:, 1], u[:, 0] / mass - 2 * x[:, 0].sin() - 0.2 * x[:, 1]], 1)

    def cost(t, x, u, p=None):
        return (x[:, 0] - (fixed[0] if p is None else p[:, 0])) ** 2 + 0.1 * x[:, 1] ** 2 + 0.02 * u[:, 0] ** 2

    sets = {"controls": Box([-4], [4]), "domain": Box([-1, -1], [1, 1]), "parameters": parameters}
    return Problem(dynamics, cost, horizon=math.inf, discount=0.5, **sets)


def parameters(seed: int) -> dict[str, float]:
    """One agent for two parameters, against agents trained for three single values of them."""
    agent, seconds = _trained(_pendulum(Box([-0.8, 0.7], [0.8, 1.4])), seed)
    excesses, times = [], []
    for values in ((0.0, 1.0), (0.75, 1.35), (-0.5, 0.75)):
        single, spent = _trained(_pendulum(None, values), seed)
        problem, p = single.result.problem, torch.tensor(values).double()
        starts = problem.sample_starts(64, torch.Generator().manual_seed(0))
        laws = (lambda t, x, p=p: agent.control(t, x, p)), single.act
        ours, theirs = (float(rollout(problem, law, starts, single.dt).costs.mean()) for law in laws)
        excesses.append(100 * (ours / theirs - 1))
        times.append(spent)
    return {"excess_percent": max(excesses), "times_as_long": seconds * len(times) / sum(times), "seconds": seconds}


if __name__ == "__main__":
    cases = {name: functools.partial(case, known) for name, known in published.CASES.items() if known.group != "A"}
    harness.main(cases | {"parameters": parameters}, __doc__, comparable=cases)

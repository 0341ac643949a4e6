"""The model update inside policy iteration: collect, identify, solve, and collect again under the new policy."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch

from sdpi_rl.agents.model_based.adapter import Adapter
from sdpi_rl.agents.model_based.exploration import System, collect
from sdpi_rl.agents.model_based.foreign_env import ForeignSystem
from sdpi_rl.agents.model_based.own_env import OwnSystem
from sdpi_rl.agents.model_based.stepping import Experience, Stepper
from sdpi_rl.checks import whole_number
from sdpi_rl.dynamics.screening import UnidentifiableError
from sdpi_rl.envs.unwrapping import find_problem
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Policy

_SHARES = (0.5, 0.75, 1.0)  # of the steps, spent by the end of each round
_QUICK = 0.15  # the effort of a solve that only guides the next round
_ALIKE = 0.02  # a relative change in the model that is not worth a new solve


def _agree(old: Problem, new: Problem) -> bool:
    """Whether new data left the dynamics and the cost as they were, so that the policy need not change."""
    point = new.probe(256, new.domain, torch.Generator().manual_seed(0))
    if (old.dim, old.periodic) != (new.dim, new.periodic):
        return False
    pairs = [(getattr(old, name)(*point), getattr(new, name)(*point)) for name in ("dynamics", "running_cost")]
    return all(bool(((a - b).norm(dim=0) <= _ALIKE * b.norm(dim=0)).all()) for a, b in pairs)


def learn_from_steps(
    env: Any, transitions: int, seed: int, train: Callable[[Problem, float, float, Adapter | None, int], Policy]
) -> tuple[Adapter | None, int]:
    """Learn a model from at most `transitions` steps of `env`, and have `train` solve it.

    Each model goes to `train(problem, dt, effort, adapter, spent)`, the last with effort 1. The adapter reads that
    model's observations, and is None for an env with a `Problem`. `spent` counts the steps so far, of every copy in a
    vector env. Returns the last adapter, tuned for the last policy, and the steps spent.
    """
    if isinstance(env, Problem):
        raise TypeError("Learned dynamics need an environment to step: pass sdpi_rl.ControlEnv(problem).")
    stepper, known = Stepper(env, seed), find_problem(env)
    transitions = whole_number("transitions", transitions, max(20, 4 * stepper.count))
    system: System = ForeignSystem(stepper) if known is None else OwnSystem(*known, stepper)
    generator = torch.Generator().manual_seed(seed)
    parts: list[Experience] = []
    policy, solved = None, None

    def solve(problem: Problem, effort: float) -> tuple[Policy, Problem]:
        try:
            return train(problem, system.dt, effort, system.adapter, stepper.spent), problem
        except NotApplicable:
            if not (isinstance(system, ForeignSystem) and problem.is_constrained):
                raise
            system.has_guides = False
        with warnings.catch_warnings(action="ignore"):  # they were given for the same data
            problem = system.model(Experience.joined(parts), seed)
        return solve(problem, effort)

    for share in _SHARES:
        parts.append(collect(stepper, system, policy, int(share * transitions) - stepper.spent, generator))
        if share == 1:
            break
        try:
            with warnings.catch_warnings(action="ignore"):  # only the last model is the user's concern
                problem = system.model(Experience.joined(parts), seed)
        except UnidentifiableError:
            continue  # explore further
        if solved is None or not _agree(solved, problem):
            policy, solved = solve(problem, _QUICK)
    policy, problem = solve(system.model(Experience.joined(parts), seed), 1.0)
    return system.adapter and system.adapter.tuned(policy, problem), stepper.spent

"""The model update inside policy iteration: collect, identify, solve, and collect again under the new policy."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch

from sdpi_rl.agents.model_based.exploration import System, collect
from sdpi_rl.agents.model_based.foreign_env import ForeignSystem
from sdpi_rl.agents.model_based.own_env import OwnSystem
from sdpi_rl.agents.model_based.returns import return_fault
from sdpi_rl.agents.model_based.stepping import Experience, Stepper
from sdpi_rl.checks import whole_number
from sdpi_rl.dynamics.screening import UnidentifiableError
from sdpi_rl.envs.unwrapping import find_plant, find_problem
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Policy

_SHARES = (0.5, 0.75, 1.0)  # of the steps, spent by the end of each round
_QUICK = 0.15  # the effort of a solve that only guides the next round
_ALIKE = 0.02  # a relative change in the model that is not worth a new solve
_TRIAL_SHARE = 0.2  # of the steps: the most that are kept back to try the final policy in a foreign env
_TRIAL_EPISODES = 5  # in each copy of the env, if that share holds so many


def _agree(old: Problem, new: Problem) -> bool:
    """Whether new data left the dynamics and the cost as they were, so that the policy need not change."""
    point = new.probe(256, new.domain, torch.Generator().manual_seed(0))
    if (old.dim, old.periodic) != (new.dim, new.periodic):
        return False
    pairs = [(getattr(old, name)(*point), getattr(new, name)(*point)) for name in ("dynamics", "running_cost")]
    return all(bool(((a - b).norm(dim=0) <= _ALIKE * b.norm(dim=0)).all()) for a, b in pairs)


def _trial_steps(system: System, stepper: Stepper, transitions: int) -> int:
    """How many of the steps to keep back. A `Problem`'s costs are known, so its returns need no check."""
    if not isinstance(system, ForeignSystem):
        return 0
    most = min(int(_TRIAL_SHARE * transitions), transitions - 4 * stepper.count)
    return min(most, _TRIAL_EPISODES * stepper.count * (system.limit or most))


def learn_from_steps(
    env: Any, transitions: int, seed: int, train: Callable[[Problem, System, float, int], Policy]
) -> tuple[int, str]:
    """Learn a model from at most `transitions` steps of `env`, and have `train` solve it.

    Each model goes to `train(problem, system, effort, spent)`, the last with effort 1. `spent` counts the steps so
    far, of every copy in a vector env. Returns the steps spent, and any fault that a trial of the last policy showed.
    """
    if isinstance(env, Problem):
        raise TypeError("Learned dynamics need an environment to step: pass sdpi_rl.ControlEnv(problem).")
    if (plant := find_plant(env)) is not None and {"sensors", "unknown"} & set(plant.faults):
        raise ValueError(
            f'dynamics="learned" needs to see the whole state and every parameter, which {plant} hides. '
            'Log some episodes, and use identify(data, extra_states="auto").'
        )
    stepper = Stepper(env, seed)
    known = find_problem(env)
    transitions = whole_number("transitions", transitions, max(20, 4 * stepper.count))
    system: System = ForeignSystem(stepper) if known is None else OwnSystem(*known, stepper)
    generator = torch.Generator().manual_seed(seed)
    parts: list[Experience] = []
    policy = None
    solved = None
    trial_steps = _trial_steps(system, stepper, transitions)
    for share in _SHARES:
        budget = int(share * (transitions - trial_steps)) - stepper.spent
        parts.append(collect(stepper, system, policy, budget, generator))
        if share == 1:
            break
        try:
            with warnings.catch_warnings(action="ignore"):  # only the last model is the user's concern
                problem = system.model(Experience.joined(parts), seed)
        except UnidentifiableError:
            continue  # explore further
        if solved is None or not _agree(solved, problem):
            policy = train(problem, system, _QUICK, stepper.spent)
            solved = problem
    explored = Experience.joined(parts)
    policy = train(system.model(explored, seed), system, 1.0, stepper.spent)
    if not isinstance(system, ForeignSystem) or trial_steps < stepper.count:
        return stepper.spent, ""
    trial = collect(stepper, system, policy, trial_steps, generator, jitter=0.0)
    return stepper.spent, return_fault(system, policy, trial, explored)

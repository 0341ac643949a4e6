"""Saving and loading an SDPI agent. docs/saved-format.md describes the record."""

from __future__ import annotations

import os
import warnings
from typing import TYPE_CHECKING, Any, TypeVar

import torch

from sdpi_rl.dynamics.report import ModelReport
from sdpi_rl.envs.unwrapping import find_problem
from sdpi_rl.problem import Problem
from sdpi_rl.storage.archive import read_archive, write_archive
from sdpi_rl.storage.problems import difference, problem_from_record, problem_record
from sdpi_rl.storage.solutions import solution_from_record, solution_record

if TYPE_CHECKING:
    from sdpi_rl.agents.sdpi import SDPI

_Agent = TypeVar("_Agent", bound="SDPI")
_PLAIN = ("dt", "diagnosis", "num_timesteps", "training_seconds", "env_steps")


def save(agent: SDPI, path: str | os.PathLike[str]) -> None:
    """Write `agent` to `path`."""
    solution = agent._solution
    problem, problem_tensors = problem_record(solution.problem, solution.region)
    trained, tensors = solution_record(solution)
    if "untraced" in problem:
        warnings.warn(f"{problem['untraced']}. Load this agent with SDPI.load(path, env=env).", stacklevel=3)
    arguments = {"seed": agent.seed, "dynamics": agent._dynamics, "transitions": agent._transitions}
    record = {name: getattr(agent, name) for name in _PLAIN} | {
        "arguments": arguments | agent._settings.to_record(),
        "problem": problem,
        "solution": trained,
        "model_report": agent.model_report and agent.model_report.to_record(),
        "adapter": agent._adapter and agent._adapter.to_record(),
    }
    write_archive(path, "sdpi", record, tensors | problem_tensors)


def load(cls: type[_Agent], path: str | os.PathLike[str], env: Any, device: torch.device) -> _Agent:
    """Read an agent from `path`."""
    kind, record, tensors = read_archive(path)
    if kind != "sdpi":
        raise ValueError(f"{path} holds a {kind!r} agent, not an SDPI one.")
    try:
        agent = cls(**record["arguments"], device=device, tensorboard_log=None)
        found = None if env is None else find_problem(env)
        saved, is_learned = record["problem"], record["model_report"] is not None
        if found is not None and (not is_learned or "untraced" in saved):
            if cause := difference(saved, tensors, found[0]):
                raise ValueError(f"it was trained on another problem than env's: {cause}")
            agent.problem = found[0]
        elif "untraced" in saved:
            raise ValueError(f"{saved['untraced']}. Pass its environment: SDPI.load(path, env=env)")
        else:
            agent.problem = problem_from_record(saved, tensors)
        agent._kept, agent._env = solution_from_record(record["solution"], tensors, agent.problem, device), env
        for name in _PLAIN:
            setattr(agent, name, record[name])
        if is_learned:
            agent.model_report = ModelReport.from_record(record["model_report"])
        if record["adapter"] is not None:
            from sdpi_rl.agents.model_based import Adapter

            agent._adapter = Adapter.from_record(record["adapter"])
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}") from error
    except (KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise ValueError(f"Cannot load {path}: its record is damaged ({type(error).__name__}: {error}).") from error
    return agent


def require_same_layout(trained: Problem, problem: Problem) -> None:
    """Refuse to go on learning on a problem that the trained value model does not fit."""
    for name in ("dim", "horizon", "periodic", "structure"):
        if getattr(trained, name) != getattr(problem, name):
            raise ValueError(
                f"This agent was trained with {name} = {getattr(trained, name)}, but this environment has "
                f"{getattr(problem, name)}. Make a new SDPI() for it."
            )

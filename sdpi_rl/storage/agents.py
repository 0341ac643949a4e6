"""Saving and loading an SDPI agent. docs/saved-format.md describes the record."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from sdpi_rl.dynamics.report import ModelReport
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.solver.result import Phase, Result, own_copy
from sdpi_rl.storage.archive import read_archive, write_archive
from sdpi_rl.storage.plants import plant_from_record, plant_record, safeguards_from_record, safeguards_record
from sdpi_rl.storage.problems import difference, problem_from_record, problem_record
from sdpi_rl.storage.solutions import policy_from_record, policy_tensors, solution_from_record, solution_record

COUNTERS = ("num_timesteps", "training_seconds", "env_steps")


@dataclass(frozen=True)
class SavedAgent:
    """A result, and as JSON what the agent around it needs to be made again."""

    result: Result
    arguments: dict[str, Any]
    counters: dict[str, Any]
    adapter: dict[str, Any] | None
    plant: Plant | None


def save(agent: SavedAgent, path: str | os.PathLike[str]) -> None:
    """Write `agent` to `path`."""
    result = agent.result
    problem, problem_tensors = problem_record(result.problem, result.solution.region)
    solution, tensors = solution_record(result.solution, result.problem)
    tensors |= policy_tensors(result.policy)
    plant, plant_tensors = plant_record(SampledPlant(result.problem, agent.plant, result.dt))
    if untraced := problem.get("untraced") or plant.get("untraced"):
        warnings.warn(f"{untraced}. Load this agent with SDPI.load(path, env=env).", stacklevel=4)
    record = agent.counters | {
        "arguments": agent.arguments,
        "problem": problem,
        "solution": solution,
        "policy": result.policy.kind,
        "dt": result.dt,
        "gap": result.gap,
        "gap_note": result.gap_note,
        "phases": [dataclasses.asdict(phase) for phase in result.phases],
        "diagnosis": result.diagnosis,
        "model_report": result.model_report and result.model_report.to_record(),
        "adapter": agent.adapter,
        "plant": plant,
        "safeguards": safeguards_record(result.safeguards),
    }
    write_archive(path, "sdpi", record, tensors | problem_tensors | plant_tensors)


def load(
    path: str | os.PathLike[str], given: Problem | None, device: torch.device, given_plant: Plant | None = None
) -> SavedAgent:
    """Read an agent from `path`. `given` and `given_plant` are those of the env that the user passed, if any."""
    kind, record, tensors = read_archive(path)
    if kind != "sdpi":
        raise ValueError(f"{path} holds a {kind!r} agent, not an SDPI one.")
    with explaining(path):
        saved = record["problem"]
        report = record["model_report"]
        if given is not None and (report is None or "untraced" in saved):
            if cause := difference(saved, tensors, given):
                raise ValueError(f"it was trained on another problem than env's: {cause}")
            problem = given
        elif "untraced" in saved:
            raise ValueError(f"{saved['untraced']}. Pass its environment: SDPI.load(path, env=env)")
        else:
            problem = problem_from_record(saved, tensors)
        problem = own_copy(problem, report := report and ModelReport.from_record(report))
        solution = solution_from_record(record["solution"], tensors, problem, device)
        policy = policy_from_record(record.get("policy", "greedy"), tensors, problem, solution, record["dt"])
        gap = record.get("gap"), record.get("gap_note", "it was saved by a version that did not measure one")
        phases = tuple(Phase(**phase) for phase in record.get("phases", ()))
        result = Result(problem, solution, policy, record["dt"], report, record["diagnosis"], *gap, phases=phases)
        plant = None
        if record.get("plant"):
            plant = SampledPlant(problem, plant_from_record(record["plant"], tensors, given_plant), result.dt).frozen()
        safeguards = safeguards_from_record(record.get("safeguards", {}))
        result = dataclasses.replace(result, safeguards=safeguards)
        counters = {name: record[name] for name in COUNTERS}
        return SavedAgent(result, record["arguments"], counters, record["adapter"], plant)


@contextlib.contextmanager
def explaining(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever a bad record raises into a `ValueError` that names the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}") from error
    except (KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise ValueError(f"Cannot load {path}: its record is damaged ({type(error).__name__}: {error}).") from error

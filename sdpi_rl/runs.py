"""Run folders: an agent, and enough about its environment to make that again without running any saved code."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path
from typing import Any

from sdpi_rl.agents.sdpi import SDPI
from sdpi_rl.atomic_files import replacing
from sdpi_rl.baselines import load_baseline
from sdpi_rl.envs.unwrapping import find_plant, find_problem, plain_env
from sdpi_rl.run_files import RunSpec, read_target
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.storage.archive import find_archive, read_archive, write_archive
from sdpi_rl.storage.plants import plant_from_record, plant_record
from sdpi_rl.storage.problems import problem_from_record, problem_record
from sdpi_rl.text_files import read_text

_VERSION = 1


def claim_folder(folder: Path) -> None:
    """Make `folder` for a new run, refusing one that holds anything."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} already exists and is not empty. Choose another --out, or remove it.")
    folder.mkdir(parents=True, exist_ok=True)


def save_run(folder: Path, spec: RunSpec, agent: Any, env: Any, command: str) -> None:
    """Write `agent.zip` and `run.json`, and `problem.zip` for a problem and a plant that came from a Python file."""
    agent.save(folder / "agent.zip")
    if spec.is_python_file and (found := find_problem(env)) is not None:
        problem, dt = found
        record, tensors = problem_record(problem, problem.domain)
        plant, plant_tensors = plant_record(SampledPlant(problem, find_plant(env), dt))
        contents = {"problem": record, "plant": plant, "dt": dt}
        write_archive(folder / "problem.zip", "problem", contents, tensors | plant_tensors)
    with replacing(folder / "run.json") as temporary:
        document = {"version": _VERSION, "command": command, "run": dataclasses.asdict(spec)}
        temporary.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def _saved_env(folder: Path) -> Any:
    path = folder / "run.json"
    try:
        document = json.loads(read_text(path))
        if document["version"] != _VERSION:
            raise ValueError(f"it has version {document['version']!r}, and this sdpi-rl reads {_VERSION}; upgrade")
        spec = RunSpec(**document["run"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} cannot be read: {error}") from error
    remedy = f"A saved run never runs code by itself: pass --env {spec.env}"
    if spec.is_python_file:
        _, record, tensors = read_archive(folder / "problem.zip")
        saved_plant = record.get("plant", {})
        if untraced := record["problem"].get("untraced") or saved_plant.get("untraced"):
            raise ValueError(f"{untraced}. {remedy}")
        plant = plant_from_record(saved_plant, tensors) if saved_plant else None
        return plain_env(problem_from_record(record["problem"], tensors), record["dt"], plant)
    if ":" in spec.env:
        raise ValueError(f"Making {spec.env} imports a module. {remedy}")
    return spec.make_env()


def open_run(folder: Path, target: str | None = None) -> tuple[Any, Any]:
    """The agent and the environment of a run folder, or of one saved agent. `target` replaces the environment."""
    path = find_archive(folder)
    env: Any
    if target is not None:
        env = read_target(target).make_env()
    else:
        env = _saved_env(folder) if (folder / "run.json").is_file() else None
    if read_archive(path)[0] == "baseline":
        if env is None:
            raise ValueError(f"{path} holds a baseline, which needs its environment: pass --env.")
        return load_baseline(path, env), env
    agent = SDPI.load(path, env)
    return agent, plain_env(agent.result.problem, agent.dt, agent.plant) if env is None else env

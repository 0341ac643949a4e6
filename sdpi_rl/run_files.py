"""What to train: an environment id, a Python file that defines `problem` and any `plant`, or a TOML run file."""

from __future__ import annotations

import dataclasses
import runpy
import sys
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym

from sdpi_rl import limits
from sdpi_rl.catalogue import ALGORITHMS
from sdpi_rl.checks import require_known, whole_number
from sdpi_rl.envs import BUILT_IN, ControlEnv
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.text_files import read_text

_TIMES = ("dt", "episode_time")  # a Python file may define these beside its problem


@dataclass(frozen=True)
class RunSpec:
    """The keys of a run file."""

    env: str
    """An environment id, or a Python file (in a run file: relative to it)."""
    algo: str = "sdpi"
    seed: int = 0
    env_args: dict[str, Any] = field(default_factory=dict)
    """Keywords of `gym.make`, such as `dim`, `dt` and `episode_time`."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Keywords of `SDPI`, or of the baseline."""

    def __post_init__(self) -> None:
        if not isinstance(self.env, str):
            raise ValueError(f"env must be an environment id or a Python file, in quotes; got {self.env!r}.")
        if isinstance(self.algo, str):
            object.__setattr__(self, "algo", self.algo.lower())  # as in "PPO"
        require_known("algo", [self.algo], ALGORITHMS)
        whole_number("seed", self.seed, 0)
        for name in ("env_args", "settings"):
            if not isinstance(getattr(self, name), dict):
                raise ValueError(f"{name} must be a table, written [{name}]; got {getattr(self, name)!r}.")
        if misplaced := {"seed", "tensorboard_log"} & set(self.settings):
            raise ValueError(f"{misplaced.pop()} is not for [settings]: seed goes at the top, and logs go in --out.")

    @property
    def is_python_file(self) -> bool:
        return self.env.endswith(".py")

    def make_env(self) -> gym.Env:
        """The environment. A Python file is run to get it."""
        if self.is_python_file:
            require_known("key of env_args", self.env_args, _TIMES)
            names = _run_python(Path(self.env))
            times = {name: names.get(name) for name in _TIMES} | self.env_args
            plant = names.get("plant")  # a file may as well use that name for its dynamics
            return ControlEnv(names["problem"], **times, plant=plant if isinstance(plant, Plant) else None)
        env_id = f"sdpi_rl/{self.env}" if f"sdpi_rl/{self.env}" in BUILT_IN else self.env
        if env_id.startswith("sdpi_rl"):
            require_known("environment", [env_id], BUILT_IN)
            require_known("key of env_args", self.env_args, ["dim", *_TIMES])
        try:
            return gym.make(env_id, **self.env_args)
        except gym.error.Error as error:
            raise ValueError(f"{self.env!r} is not an environment id, a .py file or a .toml file. {error}") from error


def _run_python(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no Python file {path}.")
    sys.path.insert(0, str(path.parent))  # as for a script, so that it can import its neighbours
    try:
        names = runpy.run_path(str(path))
    finally:
        sys.path.remove(str(path.parent))
    if not isinstance(names.get("problem"), Problem):
        raise ValueError(f"{path} must define `problem = sdpi_rl.Problem(...)`.")
    return names


def read_target(target: str) -> RunSpec:
    """The run that a command line's TARGET describes."""
    path = Path(target)
    if path.suffix.lower() != ".toml":
        return RunSpec(target)
    if not path.is_file():
        raise FileNotFoundError(f"There is no run file {path}.")
    limits.require_at_most(f"The size of {path}", path.stat().st_size, limits.MAX_RUN_FILE_BYTES, "Is it a run file?")
    try:
        table = tomllib.loads(read_text(path))
        require_known("key", table, (entry.name for entry in dataclasses.fields(RunSpec)))
        if "env" not in table:
            raise ValueError('It needs a line such as env = "sdpi_rl/Duffing-v0".')
        spec = RunSpec(**table)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return dataclasses.replace(spec, env=str(path.parent / spec.env)) if spec.is_python_file else spec

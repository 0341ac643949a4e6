"""Train an agent, save it in a new folder, and audit it against the zero policy."""

from __future__ import annotations

import argparse
import dataclasses
import shlex
import shutil
import sys
import tomllib
from pathlib import Path
from typing import Any

from sdpi_rl.agents.sdpi import SDPI
from sdpi_rl.auditing import audit
from sdpi_rl.auditing.tables import percent
from sdpi_rl.baselines import make_baseline
from sdpi_rl.cli.options import UNMET
from sdpi_rl.envs.unwrapping import find_plant
from sdpi_rl.run_files import RunSpec, read_target
from sdpi_rl.runs import claim_folder, save_run

_EPISODES = 64  # at most, in the closing audit
_VALUES = 16_384  # states times episodes, likewise


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set needs KEY=VALUE, got {text!r}.")
    try:
        return name.strip(), tomllib.loads(f"value = {value.replace('True', 'true').replace('False', 'false')}")[
            "value"
        ]
    except tomllib.TOMLDecodeError:
        return name.strip(), value.strip()


def _spec(arguments: argparse.Namespace) -> RunSpec:
    def given(*names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(arguments, name)) is not None}

    spec = read_target(arguments.target)
    settings = spec.settings | given("max_seconds") | dict(map(_setting, arguments.set))
    return dataclasses.replace(spec, **given("algo", "seed"), env_args=spec.env_args | given("dim"), settings=settings)


def _command(arguments: argparse.Namespace, folder: Path) -> str:
    words = ["sdpi", "train", arguments.target, "--out", str(folder)]
    for name in ("algo", "seed", "dim", "max_seconds"):
        if (value := getattr(arguments, name)) is not None:
            words += [f"--{name.replace('_', '-')}", str(value)]
    return shlex.join(words + [word for setting in arguments.set for word in ("--set", setting)])


def _default_folder(target: str) -> Path:
    folder = first = Path("runs") / Path(target).stem.lower()
    number = 1
    while folder.exists():
        folder = first.with_name(f"{first.name}-{(number := number + 1)}")
    return folder


def run(arguments: argparse.Namespace) -> int:
    """Returns 0, or 3 when the run did not converge. On Ctrl-C or an error, the best checkpoint is still saved."""
    spec = _spec(arguments)
    env = spec.make_env()
    folder = arguments.out or _default_folder(arguments.target)
    logs = folder / "tensorboard"
    agent: Any = SDPI(seed=spec.seed, tensorboard_log=logs, **spec.settings) if spec.algo == "sdpi" else None
    claim_folder(folder)
    plant = find_plant(env)
    task = spec.env if plant is None else f"{spec.env}, for its plant ({', '.join(plant.faults)})"
    print(
        f"Training {spec.algo} on {task}. For the curves:  {_beside_python('tensorboard')} --logdir {logs}", flush=True
    )
    try:
        agent = agent.learn(env) if agent else make_baseline(spec.algo, env, spec.seed, logs, **spec.settings)
    except BaseException:
        if agent is not None and agent.num_timesteps:
            save_run(folder, spec, agent, env, _command(arguments, folder))
            print(f"Training was cut short. Its best checkpoint is in {folder / 'agent.zip'}.", file=sys.stderr)
        elif spec.algo == "sdpi":  # nothing was logged, so the folder is left free for the corrected command
            shutil.rmtree(logs, ignore_errors=True)
        raise
    save_run(folder, spec, agent, env, _command(arguments, folder))
    print(f"Trained in {agent.training_seconds:.1f} s, and saved in {folder}.\n", flush=True)
    episodes = max(4, min(_EPISODES, _VALUES // agent.problem.dim)) if hasattr(agent, "problem") else _EPISODES
    print(audit(agent, env, baselines=["zero"], episodes=episodes))
    print(f"\nTraining curves:  {_beside_python('tensorboard')} --logdir {logs}")
    if isinstance(agent, SDPI):
        print(f"Policy:           {agent.policy_kind}{'' if agent.converged else ', and it DID NOT CONVERGE'}")
        print(f"Gap to optimal:   {_gap(agent)}")
    print(f"Audit page:       {_beside_python('sdpi')} audit {shlex.quote(str(folder))}")
    return 0 if getattr(agent, "converged", True) else UNMET


def _gap(agent: SDPI) -> str:
    if agent.gap is None:
        return f"not measured: {agent.gap_note}"
    caveat = "" if agent.converged else "; read the warnings above before trusting that"
    return f"{percent(agent.gap)} above the best trajectories found from fresh starts{caveat}"


def _beside_python(program: str) -> str:
    """How to call a program of this virtual environment, which need not be activated."""
    path = Path(sys.executable).with_name(program)
    if not path.exists() or shutil.which(program) == str(path):
        return program
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)

"""List the built-in environments."""

from __future__ import annotations

import argparse
import inspect

from sdpi_rl.envs import BUILT_IN


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """`sdpi envs` has no options."""


def run(arguments: argparse.Namespace) -> int:
    """Print one line for each."""
    print(f"{'id':<28}{'states':<12}{'controls':<10}{'T':<6}task")
    for env_id, (build, _) in BUILT_IN.items():
        problem, task = build(), (build.__doc__ or "").partition("\n")[0]
        states = f"{problem.dim} (--dim)" if inspect.signature(build).parameters else str(problem.dim)
        print(f"{env_id:<28}{states:<12}{problem.controls.dim:<10}{problem.horizon:<6g}{task}")
    return 0

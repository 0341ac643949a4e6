"""The arguments shared by the subcommands that read a trained run."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from sdpi_rl.runs import open_run


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare FOLDER and --env."""
    parser.add_argument("folder", type=Path, help="a folder written by sdpi train, or a saved agent")
    parser.add_argument("--env", metavar="TARGET", help="the environment, when the run could not record it")


def open_given_run(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """The agent and its environment."""
    return open_run(arguments.folder, arguments.env)

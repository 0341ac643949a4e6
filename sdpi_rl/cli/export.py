"""Write a trained run's feedback law as ONNX."""

from __future__ import annotations

import argparse
from pathlib import Path

from sdpi_rl.agents.sdpi import SDPI
from sdpi_rl.cli.saved import add_run_arguments, open_given_run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `sdpi export`."""
    add_run_arguments(parser)
    parser.add_argument("--out", type=Path, help="the file to write (default: FOLDER/policy.onnx)")


def run(arguments: argparse.Namespace) -> int:
    """Export, and say where to."""
    agent, _ = open_given_run(arguments)
    if not isinstance(agent, SDPI):
        raise ValueError(f"{arguments.folder} holds a baseline, and only SDPI agents are exported.")
    folder = arguments.folder
    out = arguments.out or (folder / "policy.onnx" if folder.is_dir() else folder.with_suffix(".onnx"))
    agent.export(out)
    print(f"Saved {out}: inputs t (B,) and x (B, {agent.problem.dim}), output u (B, {agent.problem.controls.dim}).")
    return 0

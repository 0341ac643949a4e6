"""Write a trained run's feedback law as ONNX or as C."""

from __future__ import annotations

import argparse
from pathlib import Path

from sdpi_rl.agents.sdpi import SDPI
from sdpi_rl.cli.saved import add_run_arguments, open_given_run
from sdpi_rl.export.names import c_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `sdpi export`."""
    add_run_arguments(parser)
    parser.add_argument("--format", choices=("onnx", "c"), help="default: c if --out ends in .c, and otherwise onnx")
    parser.add_argument("--out", type=Path, help="the file to write (default: FOLDER/policy.onnx or FOLDER/policy.c)")


def run(arguments: argparse.Namespace) -> int:
    """Export, and say where to."""
    folder, suffix = arguments.folder, f".{arguments.format or 'onnx'}"
    out = arguments.out or (folder / f"policy{suffix}" if folder.is_dir() else folder.with_suffix(suffix))
    is_c = out.suffix.lower() == ".c"
    if arguments.format and is_c != (arguments.format == "c"):
        raise ValueError(f"--format {arguments.format} needs an --out that ends in {suffix}, not {out.name}.")
    agent, _ = open_given_run(arguments)
    if not isinstance(agent, SDPI):
        raise ValueError(f"{folder} holds a baseline, and only SDPI agents are exported.")
    agent.export(out)
    problem = agent.result.problem
    if is_c:
        print(f"Saved {out} and {out.with_suffix('.h')}: void {c_name(out)}(double t, const double *x, double *u).")
    else:
        print(f"Saved {out}: inputs t (B,) and x (B, {problem.dim}), output u (B, {problem.controls.dim}).")
    return 0

"""Write a trained run's feedback law as ONNX, or with its controller as C."""

from __future__ import annotations

import argparse
from pathlib import Path

from sdpi_rl.agents.sdpi import SDPI
from sdpi_rl.export.names import c_name
from sdpi_rl.runs import open_run


def _destination(arguments: argparse.Namespace) -> Path:
    folder = arguments.folder
    suffix = f".{arguments.format or ('c' if arguments.precision == 'float32' else 'onnx')}"
    out = arguments.out or (folder / f"policy{suffix}" if folder.is_dir() else folder.with_suffix(suffix))
    if arguments.format and (out.suffix.lower() == ".c") != (arguments.format == "c"):
        raise ValueError(f"--format {arguments.format} needs an --out that ends in {suffix}, not {out.name}.")
    return out


def run(arguments: argparse.Namespace) -> int:
    """Export, and say where to."""
    out = _destination(arguments)
    agent, _ = open_run(arguments.folder, arguments.env)
    if not isinstance(agent, SDPI):
        raise ValueError(f"{arguments.folder} holds a baseline, and only SDPI agents are exported.")
    agent.export(out, arguments.precision)
    if out.suffix.lower() == ".c":
        real = "float" if arguments.precision == "float32" else "double"
        print(f"Saved {out} and {out.with_suffix('.h')}: void {c_name(out)}({real} t, const {real} *x, {real} *u).")
        print("The header describes it, and the whole controller around it.")
    else:
        problem = agent.result.problem
        inputs = problem.dim - len(agent.plant.unknown if agent.plant else ())
        print(f"Saved {out}: inputs t (B,) and x (B, {inputs}), output u (B, {problem.controls.dim}).")
    return 0

"""The options of every subcommand. Nothing here imports torch, so `--help` is quick."""

from __future__ import annotations

import argparse
from pathlib import Path

from sdpi_rl.catalogue import ALGORITHMS, BASELINES

UNMET = 3  # the exit status for a poor agent: apart from 1 and 2, so that a script can tell it from a mistaken call


def parser() -> argparse.ArgumentParser:
    """The parser of `sdpi`."""
    main = argparse.ArgumentParser(prog="sdpi", description="Nonlinear optimal control by policy iteration.")
    main.add_argument("--traceback", action="store_true", help="show the Python traceback of an error")
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    _train(command("train", "Train an agent, save it in a new folder, and audit it against the zero policy."))
    _audit(command("audit", "Audit a trained run against baselines, and save the report."))
    _certify(
        command("certify", "Say what a trained run's policy costs, and how far its value is from the optimal one.")
    )
    _export(command("export", "Write a trained run's feedback law as ONNX, or with its controller as C."))
    command("envs", "List the built-in environments.")
    return main


def _saved_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="a folder written by sdpi train, or a saved agent")
    parser.add_argument(
        "--env", metavar="TARGET", help="the same problem on another plant, or an environment that was not recorded"
    )


def _train(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target", help="an environment id, a TOML run file, or a Python file with `problem` and any `plant`"
    )
    parser.add_argument("--out", type=Path, help="a new folder for the run (default: runs/NAME, numbered if taken)")
    parser.add_argument("--algo", type=str.lower, choices=ALGORITHMS, help="default: sdpi")
    parser.add_argument("--seed", type=int, help="default: 0")
    parser.add_argument("--dim", type=int, help="the number of states, where the environment has a choice")
    parser.add_argument("--max-seconds", type=float, help="end training within about this time")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="any other setting, such as --set h=0.005"
    )


def _audit(parser: argparse.ArgumentParser) -> None:
    _saved_run(parser)
    parser.add_argument(
        "--baselines",
        nargs="*",
        default=["zero", "lqr", "optimal"],
        metavar="NAME",
        help=f"any of {', '.join(BASELINES)}, or the folder of another run (default: zero lqr optimal)",
    )
    parser.add_argument("--episodes", type=int, default=64, help="the number of initial states (default: 64)")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the initial states (default: 0)")
    parser.add_argument("--out", type=Path, help="where to save the report (default: FOLDER/audit)")


def _certify(parser: argparse.ArgumentParser) -> None:
    _saved_run(parser)
    parser.add_argument(
        "--verify", action="store_true", help="prove the bound instead of sampling it (1 or 2 states, or a chain)"
    )
    parser.add_argument("--max-seconds", type=float, default=600.0, help="when to stop tightening (default: 600)")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the samples (default: 0)")
    parser.add_argument("--coverage", type=float, help="the share of starts to speak for (default: what fits in 10 s)")
    parser.add_argument("--confidence", type=float, default=0.95, help="of that statement (default: 0.95)")
    parser.add_argument(
        "--require",
        type=float,
        metavar="BOUND",
        help=f"exit with {UNMET} unless no episode failed and the closed loop's excess is at most BOUND; "
        "with --verify, unless the proved bound is",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="also save the certificate as JSON")
    parser.add_argument("--full", action="store_true", help="give the terms of a vacuous bound too")


def _export(parser: argparse.ArgumentParser) -> None:
    _saved_run(parser)
    parser.add_argument(
        "--format", choices=("onnx", "c"), help="default: c for float32 or an --out that ends in .c, and otherwise onnx"
    )
    parser.add_argument("--out", type=Path, help="the file to write (default: FOLDER/policy.onnx or FOLDER/policy.c)")
    parser.add_argument(
        "--precision", choices=("float64", "float32"), default="float64", help="of the C (default: float64)"
    )

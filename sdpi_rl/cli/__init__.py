"""The `sdpi` command. Each subcommand is a module with `add_arguments(parser)` and `run(arguments)`."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence

from sdpi_rl.cli import audit, certify, envs, export, train

_COMMANDS = {"train": train, "audit": audit, "certify": certify, "export": export, "envs": envs}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return its exit status."""
    parser = argparse.ArgumentParser(prog="sdpi", description="Nonlinear optimal control by policy iteration.")
    parser.add_argument("--traceback", action="store_true", help="show the Python traceback of an error")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").splitlines()[0]
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return int(_COMMANDS[arguments.command].run(arguments))
    except KeyboardInterrupt:
        print("sdpi: interrupted.", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError, ImportError, FloatingPointError) as error:
        if arguments.traceback:
            raise
        print(f"sdpi {arguments.command}: error: {error}", file=sys.stderr)
        return 2

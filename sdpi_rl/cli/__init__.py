"""The `sdpi` command. Each subcommand is a module with `run(arguments)`, imported only when it is chosen."""

from __future__ import annotations

import importlib
import sys
import warnings
from collections.abc import Sequence

from sdpi_rl.cli import options


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return its exit status."""
    arguments = options.parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return int(importlib.import_module(f"sdpi_rl.cli.{arguments.command}").run(arguments))
    except KeyboardInterrupt:
        print("sdpi: interrupted.", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError, ImportError, FloatingPointError) as error:
        if arguments.traceback:
            raise
        print(f"sdpi {arguments.command}: error: {error}", file=sys.stderr)
        return 2

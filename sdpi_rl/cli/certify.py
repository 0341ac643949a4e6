"""Bound a trained run's distance from the semi-discrete optimal value."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from sdpi_rl.atomic_files import replacing
from sdpi_rl.cli.saved import add_run_arguments, open_given_run
from sdpi_rl.theory.certificates import certify


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `sdpi certify`."""
    add_run_arguments(parser)
    parser.add_argument("--verify", action="store_true", help="prove the bound instead of sampling it (1 or 2 states)")
    parser.add_argument("--max-seconds", type=float, default=600.0, help="when to stop tightening (default: 600)")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the samples (default: 0)")
    parser.add_argument("--out", type=Path, metavar="FILE", help="also save the certificate as JSON")


def run(arguments: argparse.Namespace) -> int:
    """Print the certificate, then save it if asked."""
    certificate = certify(open_given_run(arguments)[0], arguments.verify, arguments.max_seconds, arguments.seed)
    print(certificate, flush=True)
    if arguments.out is not None:
        with replacing(arguments.out) as temporary:
            temporary.write_text(json.dumps(certificate.to_dict(), indent=2) + "\n", encoding="utf-8")
        print(f"\nSaved {arguments.out}.")
    return 0

"""Say what a trained run's policy costs, and how far its value is from the optimal one."""

from __future__ import annotations

import argparse
import json
import math
import sys
from pathlib import Path

from sdpi_rl.atomic_files import replacing
from sdpi_rl.cli.saved import add_run_arguments, open_given_run
from sdpi_rl.theory.certificates import Certificate, certify

_UNMET = 3  # apart from 1 and 2, so that a script can tell a poor agent from a mistake in the call


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `sdpi certify`."""
    add_run_arguments(parser)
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
        help=f"exit with {_UNMET} unless no episode failed and the closed loop's excess is at most BOUND; "
        "with --verify, unless the proved bound is",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="also save the certificate as JSON")


def _shortfall(certificate: Certificate, required: float, verify: bool) -> str:
    """Why the certificate does not meet `--require`, or nothing."""
    claim = certificate.closed_loop
    assert claim is not None
    if claim.violations:
        return f"{claim.violations} of {claim.episodes} episodes failed"
    if verify and certificate.grade != "verified":
        return f"the bound is {certificate.grade}, not verified"
    name, size = ("the proved bound", certificate.bound) if verify else ("the closed loop's excess", claim.excess)
    return "" if size <= required else f"{name} is {size:.3g}"


def run(arguments: argparse.Namespace) -> int:
    """Print the certificate, save it if asked, and hold it to what is required."""
    if arguments.require is not None and not math.isfinite(arguments.require):
        raise ValueError(f"--require must be a finite number, got {arguments.require}.")
    options = {name: getattr(arguments, name) for name in ("verify", "max_seconds", "seed", "coverage", "confidence")}
    certificate = certify(open_given_run(arguments)[0], **options)
    print(certificate, flush=True)
    if arguments.out is not None:
        with replacing(arguments.out) as temporary:
            temporary.write_text(json.dumps(certificate.to_dict(), indent=2) + "\n", encoding="utf-8")
        print(f"\nSaved {arguments.out}.")
    if arguments.require is not None and (reason := _shortfall(certificate, arguments.require, arguments.verify)):
        print(f"--require {arguments.require:g} is not met: {reason}.", file=sys.stderr)
        return _UNMET
    return 0

"""Say what a trained run's policy costs, and how far its value is from the optimal one."""

from __future__ import annotations

import argparse
import json
import math
import sys

from sdpi_rl.atomic_files import replacing
from sdpi_rl.cli.options import UNMET
from sdpi_rl.runs import open_run
from sdpi_rl.theory.certificates import Certificate, certify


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
    agent, env = open_run(arguments.folder, arguments.env)
    certificate = certify(agent, env=env if arguments.env else None, **options)
    print(certificate.text(full=arguments.full), flush=True)
    if arguments.out is not None:
        with replacing(arguments.out) as temporary:
            temporary.write_text(json.dumps(certificate.to_dict(), indent=2) + "\n", encoding="utf-8")
        print(f"\nSaved {arguments.out}.")
    if arguments.require is not None and (reason := _shortfall(certificate, arguments.require, arguments.verify)):
        print(f"--require {arguments.require:g} is not met: {reason}.", file=sys.stderr)
        return UNMET
    return 0

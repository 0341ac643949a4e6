"""List the built-in environments."""

from __future__ import annotations

import argparse

from sdpi_rl.catalogue import ENVIRONMENTS


def run(arguments: argparse.Namespace) -> int:
    """Print one line for each."""
    width = 2 + max(map(len, ENVIRONMENTS))
    print(f"{'id':<{width}}{'states':<14}{'controls':<10}{'T':<6}task")
    for env_id, entry in ENVIRONMENTS.items():
        states = f"{entry.states} (--dim)" if entry.is_resizable else str(entry.states)
        print(f"{env_id:<{width}}{states:<14}{entry.controls:<10}{entry.horizon:<6g}{entry.task}")
    return 0

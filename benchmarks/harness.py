"""What the benchmark scripts share: choosing cases and seeds, and printing rows."""

import argparse
import resource
import sys
from collections.abc import Callable, Mapping
from typing import Any

import torch


def peak_gib() -> float:
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def show(name: str, figures: Mapping[str, Any]) -> None:
    """Print one row."""
    cells = (f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in figures.items())
    print(f"{name}: {', '.join(cells)}", flush=True)


def main(cases: Mapping[str, Callable[[int], Mapping[str, Any]]], description: str | None) -> None:
    """Run `case(seed)` for the cases and seeds on the command line. Every figure is one where less is better."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(cases)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"no case is called {', '.join(sorted(unknown))}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} thread(s)", flush=True)
    for name in arguments.cases or cases:
        rows = []
        for seed in arguments.seeds:
            rows.append(cases[name](seed))
            show(f"  {name}, seed {seed}", rows[-1])
        show(f"{name}, worst", {key: max(row[key] for row in rows) for key in rows[0]})

"""What the benchmark scripts share: choosing cases and seeds, and printing rows."""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import torch

ROOT = Path(__file__).parents[1]
# Run with another version of the library first on the path. It prints the CPU seconds of one run.
_TIMING = """
import sys, warnings
other, root, name = sys.argv[1:]
sys.path[:0] = other, root
import sdpi_rl
sys.path.remove(other)
import runpy
from benchmarks import harness, published, unseen
problem = published.CASES[name].problem if name in published.CASES else unseen.PROBLEMS.get(name)
problem = problem or runpy.run_path(f"{root}/envs/{name}.py")["problem"]
warnings.simplefilter("ignore")
started = harness.cpu_seconds()
sdpi_rl.SDPI(seed=0).learn(sdpi_rl.ControlEnv(problem))
print(harness.cpu_seconds() - started)
"""


def cpu_seconds() -> float:
    """Of this process so far, and of any compiler that it has run."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def seconds_with(checkout: Path, name: str) -> float:
    """The CPU time that the library in another checkout takes to learn a problem of `gaps` or `features`."""
    return float(subprocess.check_output([sys.executable, "-P", "-c", _TIMING, str(checkout), str(ROOT), name]))


def peak_gib() -> float:
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def show(name: str, figures: Mapping[str, Any]) -> None:
    """Print one row."""
    cells = (f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in figures.items())
    print(f"{name}: {', '.join(cells)}", flush=True)


def main(
    cases: Mapping[str, Callable[[int], Mapping[str, Any]]], description: str | None, comparable: Collection[str] = ()
) -> None:
    """Run `case(seed)` for the cases and seeds on the command line. Every figure is one where less is better.

    The `comparable` cases can also be timed with another version of the library.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(cases)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    if comparable:
        parser.add_argument("--against", type=Path, help="a checkout of another version, to time it too")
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
        if name in comparable and arguments.against:
            show(name, {"times_sooner": seconds_with(arguments.against, name) / rows[0]["seconds"]})

"""The time of a rollout of 300 episodes, with the released agents: the first, which compiles, and a later one."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from benchmarks import harness

AGENTS = harness.ROOT / "tests" / "release" / "format_2" / "shipped"
NAMES = ("crane", "reactor", "duffing", "eikonal")
ROUNDS = 3  # the versions take turns, and the least time of each counts
TIMING = """
import sys, timeit
checkout, folder = sys.argv[1:]
sys.path.insert(0, checkout)
import sdpi_rl, torch
from sdpi_rl.simulation.closed_loop import rollout
result = sdpi_rl.SDPI.load(folder).result
x = result.problem.sample_starts(300, torch.Generator().manual_seed(0))
first, *later = timeit.repeat(lambda: rollout(result.problem, result.policy, x, result.dt), number=1, repeat=10)
print([first, min(later)])
"""


def seconds(checkout: Path, name: str) -> list[float]:
    """Of the first rollout, and of the quickest later one."""
    return json.loads(subprocess.check_output([sys.executable, "-P", "-c", TIMING, str(checkout), str(AGENTS / name)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of another version, to time it too")
    against = parser.parse_args().against
    for name in NAMES:
        ours = []
        theirs = []
        for _ in range(ROUNDS):
            ours.append(seconds(harness.ROOT, name))
            if against:
                theirs.append(seconds(against, name)[1])
        first, later = map(min, zip(*ours))
        ratio = {"times_sooner": min(theirs) / later} if theirs else {}
        harness.show(name, {"first_seconds": first, "later_seconds": later} | ratio)


if __name__ == "__main__":
    main()

"""Run the paper's experiments, and write a figure for each and one table. Finished experiments are not run again."""

import argparse
import dataclasses
import json
import sys
import time
import traceback
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.paper import chains, grids, networks

EXPERIMENTS = {
    function.__name__.replace("_", "-"): function
    for function in (
        *(grids.consistency, grids.policy_iteration, grids.poisson_tail, grids.localisation, grids.monotonicity),
        *(networks.estimator, networks.calibration, networks.refinement, networks.against_direct),
        *(networks.spurious_solution, networks.data_budget),
        *(chains.lqr, chains.active_box, chains.allen_cahn, chains.scaling),
    )
}


def run(name: str, size: str, folder: Path) -> None:
    """Run one experiment. Its result is written last, so an interrupted one runs again."""
    figure, started = Figure(figsize=(6.4, 4.4), layout="constrained"), time.perf_counter()
    axes = figure.add_subplot(title=f"{name} ({size})")
    rows = [dataclasses.asdict(row) for row in EXPERIMENTS[name](size == "full", axes)]
    axes.legend(fontsize="small")
    figure.savefig(folder / f"{name}-{size}.png")
    partial = folder / f"{name}-{size}.partial"
    partial.write_text(json.dumps({"rows": rows, "seconds": time.perf_counter() - started}))
    partial.replace(folder / f"{name}-{size}.json")


def table(folder: Path) -> str:
    """Every experiment, at the largest size that has been run."""
    lines = ["| Experiment | Size | Quantity | Paper | Ours | Verdict |", "|---|---|---|---|---|---|"]
    for name in EXPERIMENTS:
        size = next((size for size in ("full", "reduced") if (folder / f"{name}-{size}.json").exists()), None)
        if size is None:
            lines.append(f"| {name} | not run | | | | |")
            continue
        for row in json.loads((folder / f"{name}-{size}.json").read_text())["rows"]:
            lines.append(
                f"| {name} | {size} | {row['quantity']} | {row['paper']} | {row['ours']:.3g} | {row['verdict']} |"
            )
    return "\n".join(lines) + "\n"


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--full", action="store_true", help="the paper's sizes, which take days on a CPU")
    parser.add_argument("--again", action="store_true", help="run finished experiments too")
    parser.add_argument("--out", type=Path, default=Path("results") / "paper")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {', '.join(sorted(unknown))}")
    folder, size, failed = arguments.out, "full" if arguments.full else "reduced", []
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or EXPERIMENTS:
        if arguments.again or not (folder / f"{name}-{size}.json").exists():
            print(f"Running {name} ({size})", flush=True)
            (folder / f"{name}-{size}.json").unlink(missing_ok=True)
            try:
                run(name, size, folder)
            except Exception:
                traceback.print_exc()
                failed.append(name)
    (folder / "table.md").write_text(text := table(folder), encoding="utf-8")
    print(f"{text}\nThe table and the figures are in {folder}.")
    if failed:
        print(f"These experiments failed: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    raise SystemExit(main())

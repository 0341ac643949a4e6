"""Run the paper's experiments, and write a figure for each and the tables. An interrupted run resumes."""

import argparse
import dataclasses
import json
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.paper import chains, duffing, grids, line, own_solver, scaling
from benchmarks.paper.bench import Bench
from benchmarks.paper.rows import Row

Experiment = Callable[..., list[Row]]


def _named(*experiments: Experiment) -> dict[str, Experiment]:
    return {experiment.__name__.replace("_", "-"): experiment for experiment in experiments}


_RECIPE = _named(
    *(line.estimator, line.calibration, line.spurious_solution, line.continuation),
    *(duffing.duffing, duffing.bang_bang, duffing.learned_values),
    *(chains.lqr, chains.active_box, chains.pair_term, chains.allen_cahn),
)
TABLES = {
    "With no training": _named(
        *(grids.consistency, grids.policy_iteration, grids.poisson_tail, grids.localisation, grids.monotonicity),
        *(duffing.grid_bias, duffing.data_budget, chains.lqr_bias, scaling.scaling),
    ),
    "The paper's recipe": _RECIPE,
    "The library's own solver": _named(own_solver.gauss_newton),
}
EXPERIMENTS = {name: experiment for table in TABLES.values() for name, experiment in table.items()}


def run(name: str, bench: Bench, result: Path) -> None:
    """Run one experiment. Its result is written last, so an interrupted one runs again."""
    axes = Figure(figsize=(6.4, 4.4), layout="constrained").add_subplot(title=name)
    rows = EXPERIMENTS[name](bench, axes)
    if name in _RECIPE:
        rows = list(map(Row.beside, rows, EXPERIMENTS[name](Bench(None, bench.is_full), Figure().add_subplot())))
    axes.legend(fontsize="small")
    axes.figure.savefig(result.with_suffix(".png"))
    (partial := result.with_suffix(".partial")).write_text(json.dumps([dataclasses.asdict(row) for row in rows]))
    partial.replace(result)


def tables(folder: Path, suffix: str) -> str:
    """In Markdown. A column that no row of a table has is left out."""
    lines = []
    for title, names in TABLES.items():
        cells = [("Experiment", "Quantity", "Paper", "Ours", "Untrained", "Verdict")]
        for name in names:
            path = folder / f"{name}{suffix}"
            for row in (Row(**row) for row in json.loads(path.read_text())) if path.exists() else ():
                ours, untrained = (
                    "" if z is None else f"{z:.{4 if 0.9 < z < 1.1 else 3}g}" for z in (row.ours, row.untrained)
                )
                cells.append((name, row.quantity, row.paper, ours, untrained, row.verdict))
            cells += [(name, "not run", "", "", "", "")] * (not path.exists())
        head, *body = zip(*(column for column in zip(*cells) if any(column[1:])))
        lines += [f"## {title}", "", *(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *body)), ""]
    return "\n".join(lines)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--full", action="store_true", help="the paper's seeds and largest runs, which take a day")
    parser.add_argument("--again", action="store_true", help="score finished experiments too; their networks are kept")
    parser.add_argument("--out", type=Path, default=Path("results") / "paper")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {', '.join(sorted(unknown))}")
    folder, suffix, failed = arguments.out, "-full.json" if arguments.full else ".json", []
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or EXPERIMENTS:
        if not (result := folder / f"{name}{suffix}").exists() or arguments.again:
            print(f"Running {name}", flush=True)
            result.unlink(missing_ok=True)
            try:
                run(name, Bench(folder / "runs", arguments.full), result)
            except Exception:
                traceback.print_exc()
                failed.append(name)
    (folder / "table.md").write_text(text := tables(folder, suffix), encoding="utf-8")
    print(f"{text}\nThe tables and the figures are in {folder}.")
    if failed:
        print(f"These experiments failed: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    raise SystemExit(main())

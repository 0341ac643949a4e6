"""Audit a trained run against baselines, and save the report."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from sdpi_rl.auditing import audit
from sdpi_rl.auditing.tables import percent
from sdpi_rl.baselines import NAMES
from sdpi_rl.runs import open_run


def _baseline(word: str) -> Any:
    """A baseline's name as it is, or the agent in a run's folder."""
    return open_run(Path(word))[0] if word not in NAMES and Path(word).is_dir() else word


def run(arguments: argparse.Namespace) -> int:
    """Print the report, then save it."""
    agent, env = open_run(arguments.folder, arguments.env)
    words = [part for word in arguments.baselines for part in ([word] if Path(word).is_dir() else word.split(","))]
    report = audit(agent, env, {word: _baseline(word) for word in words if word}, arguments.episodes, arguments.seed)
    print(report, flush=True)
    run_folder = arguments.folder
    out = arguments.out or (
        run_folder / "audit" if run_folder.is_dir() else run_folder.with_name(f"{run_folder.stem}-audit")
    )
    report.save(out, title=run_folder.resolve().name.removesuffix(".zip"))
    if (gap := next(iter(report.to_dict()["policies"].values())).get("gap")) is not None:
        print(
            f"\nGap to optimal: {percent(float(gap))}, against the best trajectories found from the same starts.",
            end="",
        )
    print(f"\nSaved {out / 'index.html'}, audit.json and costs.csv.")
    return 0

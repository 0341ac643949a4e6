"""An audit on disk: JSON, CSV and one HTML page that needs no other file."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import math
import os
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from sdpi_rl.atomic_files import replacing
from sdpi_rl.auditing.figures import colours_of, draw_figures
from sdpi_rl.auditing.findings import headline
from sdpi_rl.auditing.interrupts import raise_if_interrupted
from sdpi_rl.auditing.tables import margins_table, tables
from sdpi_rl.auditing.trials import Evidence, Trial
from sdpi_rl.envs.unwrapping import plain_env
from sdpi_rl.theory.certificates import Certificate, certify

_COVERAGE, _MANY_STATES = 0.99, 64  # it takes 368 rollouts, which are quick up to so many states


def _strict(value: Any) -> Any:
    """JSON has no infinity, so such numbers become the strings that `float` reads back."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _as_csv(trials: dict[str, Trial], is_constrained: bool) -> str:
    columns = [(name, trial.costs) for name, trial in trials.items()]
    columns += [(f"{name} violation", trial.violations) for name, trial in trials.items() if is_constrained]
    # A spreadsheet would run a cell that starts like a formula.
    names = [f"'{name}" if name.startswith(tuple("=+-@")) or name[0].isspace() else name for name, _ in columns]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["episode", *names])
    writer.writerows([i, *map(float, row)] for i, row in enumerate(zip(*(values for _, values in columns))))
    return text.getvalue()


def _certificate(agent: Any, evidence: Evidence) -> Certificate | str | None:
    """The agent's certificate, or why it has none. A failure to certify must not cost the audit."""
    if not callable(getattr(agent, "value", None)):
        return None
    try:
        env = plain_env(evidence.problem, evidence.dt, evidence.plant) if evidence.problem and evidence.dt else None
        # With no gap, which the audit has. A large problem gets the coverage that fits in a few seconds.
        return certify(agent, coverage=_COVERAGE if agent.problem.dim <= _MANY_STATES else None, gap=False, env=env)
    except Exception as error:
        raise_if_interrupted(error)
        return f"No certificate: {type(error).__name__}: {error}"


def save_report(
    folder: str | os.PathLike[str],
    agent: Any,
    record: dict[str, Any],
    trials: dict[str, Trial],
    evidence: Evidence,
    title: str | None,
) -> None:
    """Write the three files. An earlier audit in the folder is replaced only once the new one is complete."""
    target = Path(folder)
    if target.exists() and not target.is_dir():
        raise NotADirectoryError(f"An audit is saved as a folder, but {target} is a file. Choose another path.")
    certificate = _certificate(agent, evidence)
    record = record | {"certificate": certificate.to_dict() if isinstance(certificate, Certificate) else None}
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(template)
        .render(
            title=title or record["environment"],
            record=record,
            colours=list(colours_of(trials).values()),
            headline=headline(record),
            tables=tables(record),
            margins=margins_table(record),
            figures=draw_figures(trials, evidence),
            certificate=certificate,
            promise=getattr(certificate, "closed_loop", None),
            model_report=getattr(agent, "model_report", None),
        )
    )
    files = {
        "index.html": page,
        "audit.json": json.dumps(_strict(record), indent=1),
        "costs.csv": _as_csv(trials, record["tolerance"] is not None),
    }
    with contextlib.ExitStack() as stack:
        for name, text in files.items():
            stack.enter_context(replacing(target / name)).write_bytes(text.encode("utf-8", "replace"))

"""The result of an audit."""

from __future__ import annotations

import dataclasses
import math
import os
import textwrap
from typing import Any

import numpy as np

from sdpi_rl.auditing.comparison import compare, relative_excess
from sdpi_rl.auditing.findings import headline, list_findings
from sdpi_rl.auditing.slices import Slices
from sdpi_rl.auditing.tables import as_text, tables
from sdpi_rl.auditing.trials import Trial
from sdpi_rl.envs.unwrapping import find_base_env, find_problem


class Report:
    """What `audit` found. Print it for the tables, or `save` it for the page.

    Attributes:
        audited: the key of the audited policy, "sdpi" for an `SDPI` agent.
        skipped: key -> why that baseline has no result.
        starts: the initial states (B, d), or None for an environment with no `Problem`.
        predicted: the agent's own value at each initial state, or None if it has no `value`.
        converged, diagnosis: as the agent reports them, or None and "".
    """

    def __init__(self, agent: Any, env: Any, audited: str, seed: int) -> None:
        self.audited, self.seed = audited, seed
        self.skipped: dict[str, str] = {}
        self.starts: np.ndarray | None = None
        self.predicted: np.ndarray | None = None
        converged = getattr(agent, "converged", None)
        self.converged = None if converged is None else bool(converged)
        self.diagnosis = str(getattr(agent, "diagnosis", ""))
        base, found = find_base_env(env), find_problem(env)
        spec = getattr(base, "spec", None)
        self._title = spec.id if spec else repr(found[0]) if found else type(base).__name__
        self._title += f" (d = {found[0].dim:,})" if spec and found else ""
        self._dt = found[1] if found else None
        self._agent, self._shown, self._states_per_site = agent, 0, 1
        self._trials: dict[str, Trial] = {}
        self._reference: str | None = None  # the key of the open-loop optimum
        self._slices: Slices | None = None

    @property
    def costs(self) -> dict[str, np.ndarray]:
        """Key -> one cost for each initial state. A diverged episode costs infinity."""
        return {name: trial.costs for name, trial in self._trials.items()}

    @property
    def findings(self) -> list[str]:
        """Reasons to distrust the policy or the audit, in words. Empty when there are none."""
        return self.to_dict()["findings"]

    def _row(self, name: str, trial: Trial) -> dict[str, Any]:
        costs, finite = trial.costs, np.isfinite(trial.costs)
        excess = None if self._reference is None else relative_excess(costs, self.costs[self._reference])
        halving = None
        if trial.halved_costs is not None and finite.any():
            change = np.abs(trial.halved_costs[finite] - costs[finite]).mean()
            halving = float(change / max(np.abs(costs[finite]).mean(), 1e-300))
        paired = compare(self.costs[self.audited], costs, self.seed) if name != self.audited else None
        return {
            "mean_cost": float(costs.mean()),
            "worst_cost": float(costs.max()),
            "diverged": int((~finite).sum()),
            "mean_cost_of_the_rest": float(costs[finite].mean()) if finite.any() else None,
            "gap": None if excess is None else float(excess.mean()),
            "worst_gap": None if excess is None else float(excess.max()),
            "paired": paired and dataclasses.asdict(paired),
            "saturation": trial.saturation,
            "left_region": trial.left_region,
            "step_halving": halving,
            "seconds_per_action": trial.seconds_per_action,
            "training_seconds": trial.training_seconds,
            "env_steps": trial.env_steps,
            "costs": costs.tolist(),
        }

    def _value_check(self) -> dict[str, Any] | None:
        if self.predicted is None:
            return None
        realised = self.costs[self.audited]
        error = (
            np.abs(self.predicted - realised).mean() / max(np.abs(realised).mean(), 1e-300)
            if np.isfinite(realised).all()
            else math.inf
        )
        return {
            "mean_predicted": float(self.predicted.mean()),
            "mean_realised": float(realised.mean()),
            "relative_error": float(np.nan_to_num(error, nan=math.inf, posinf=math.inf)),
            "predicted": self.predicted.tolist(),
        }

    def to_dict(self) -> dict[str, Any]:
        """Every figure of the report, as plain Python values. docs/audits.md defines them."""
        record: dict[str, Any] = {
            "environment": self._title,
            "audited": self.audited,
            "reference": self._reference,
            "episodes": len(self.costs[self.audited]),
            "seed": self.seed,
            "dt": self._dt,
            "converged": self.converged,
            "diagnosis": self.diagnosis,
            "policies": {name: self._row(name, trial) for name, trial in self._trials.items()},
            "skipped": dict(self.skipped),
            "value": self._value_check(),
            "starts": None if self.starts is None else self.starts.tolist(),
        }
        return record | {"findings": list_findings(record)}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write index.html, audit.json and costs.csv into `folder`, which is made if need be."""
        from sdpi_rl.auditing.files import save_report

        save_report(self, folder)

    def __str__(self) -> str:
        record = self.to_dict()
        notes = [f"{name} {reason}" for name, reason in self.skipped.items()]
        notes += [f"Warning: {finding}" for finding in record["findings"]]
        parts = [*headline(record), *(f"\n{as_text(table)}" for table in tables(record).values())]
        return "\n".join([*parts, *([""] if notes else []), *(textwrap.fill(note, 120) for note in notes)])

    __repr__ = __str__

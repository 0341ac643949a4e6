"""The result of an audit."""

from __future__ import annotations

import dataclasses
import math
import os
import textwrap
from typing import Any

import numpy as np
import torch

from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.comparison import compare, gaps, share_of
from sdpi_rl.auditing.findings import headline, list_findings
from sdpi_rl.auditing.margins import KINDS
from sdpi_rl.auditing.tables import as_text, margins_table, tables
from sdpi_rl.auditing.trials import Evidence, Trial
from sdpi_rl.problem.functions import describe
from sdpi_rl.simulation.tolerances import tolerance

_LEAST_COST = 0.01  # of a typical start's value. Errors are not measured against costs smaller than this


class Report:
    """What `audit` found. Print it for the tables, or `save` it for the page.

    Attributes:
        audited: the key of the audited policy, "sdpi" for an `SDPI` agent.
        skipped: key -> why that baseline has no result.
        starts: the initial states (B, d), any parameters last, or None for an environment with no `Problem`.
        predicted: the agent's own value at each initial state, or None if it has no `value`.
        converged, diagnosis: as the agent reports them, or None and "".
    """

    def __init__(
        self, agent: Any, title: str, seed: int, trials: dict[str, Trial], skipped: dict[str, str], evidence: Evidence
    ) -> None:
        self.audited = next(iter(trials))
        self.seed = seed
        self.skipped = skipped
        self.starts = evidence.starts
        self.predicted = evidence.predicted
        converged = getattr(agent, "converged", None)
        self.converged = None if converged is None else bool(converged)
        self.diagnosis = str(getattr(agent, "diagnosis", ""))
        own = agent if isinstance(agent, Agent) else None
        self._claims = {"policy_kind": getattr(own, "policy_kind", None), "training_gap": getattr(own, "gap", None)}
        self._agent = agent
        self._title = title
        self._trials = trials
        self._evidence = evidence
        self._reference = next(
            (name for name, trial in reversed(trials.items()) if trial.resting_costs is not None), None
        )

    @property
    def costs(self) -> dict[str, np.ndarray]:
        """Key -> one cost for each initial state. A diverged episode costs infinity."""
        return {name: trial.costs for name, trial in self._trials.items()}

    @property
    def violations(self) -> dict[str, np.ndarray]:
        """Key -> the worst excess over the constraints and the target in each episode; 0 where there was none."""
        return {name: trial.violations for name, trial in self._trials.items()}

    @property
    def margins(self) -> dict[str, float]:
        """Kind of fault -> how much more of it the audited controller stands before it fails or costs 10% more.

        "delay" is a time. "gain", "bias", "sensor_noise" and "outside" are shares, which docs/audits.md defines.
        A margin that could not be measured is NaN.
        """
        measured = self._evidence.margins.by_kind
        return {kind: measured[kind].size if kind in measured else math.nan for kind in KINDS}

    @property
    def findings(self) -> list[str]:
        """Reasons to distrust the policy or the audit, in words. Empty when there are none."""
        return self.to_dict()["findings"]

    def _kept(self, name: str) -> np.ndarray:
        return self._trials[name].breaches <= 1

    def _gaps(self, name: str) -> dict[str, float | None]:
        """Over the episodes in which both the policy and the optimum keep the constraints."""
        if self._reference is None or (resting := self._trials[self._reference].resting_costs) is None:
            return gaps(*np.empty((3, 0)))
        rows = self._kept(name) & self._kept(self._reference)
        return gaps(self.costs[name][rows], self.costs[self._reference][rows], resting[rows])

    def _worst_start(self, trial: Trial) -> str | None:
        problem = self._evidence.problem
        if problem is None or self.starts is None or trial.breaches.max() <= 1:
            return None
        return describe("x", torch.tensor(self.starts[trial.breaches.argmax()]), problem.state_names)

    def _row(self, name: str, trial: Trial) -> dict[str, Any]:
        costs = trial.costs
        finite = np.isfinite(trial.costs)
        halving = None
        if trial.halved_costs is not None and finite.any():
            change = np.abs(trial.halved_costs[finite] - costs[finite]).mean()
            halving = share_of(float(change), float(np.abs(costs[finite]).mean()))
        kept = self._kept(self.audited), self._kept(name)
        paired = compare(self.costs[self.audited], costs, self.seed, kept) if name != self.audited else None
        return {
            "violated": int((~kept[1]).sum()),
            "worst_violation": float(trial.violations[trial.breaches.argmax()]),
            "worst_start": self._worst_start(trial),
            "mean_cost": float(costs.mean()),
            "worst_cost": float(costs.max()),
            "diverged": int((~finite).sum()),
            "mean_cost_of_the_rest": float(costs[finite].mean()) if finite.any() else None,
            **self._gaps(name),
            "paired": paired and dataclasses.asdict(paired),
            "saturation": trial.saturation,
            "left_region": trial.left_region,
            "step_halving": halving,
            "seconds_per_action": trial.seconds_per_action,
            "training_seconds": trial.training_seconds,
            "env_steps": trial.env_steps,
            "costs": costs.tolist(),
            "violations": trial.violations.tolist(),
        }

    def _value_check(self) -> dict[str, Any] | None:
        if self.predicted is None:
            return None
        realised = self.costs[self.audited]
        misses = self.predicted - realised
        # On a plant, chance makes single episodes miss even an exact value, but not their mean.
        error = np.abs(misses).mean() if self._evidence.plant is None else abs(misses.mean())
        error = float(np.nan_to_num(error, nan=math.inf, posinf=math.inf))
        chance = 0.0
        if self._evidence.plant is not None and math.isfinite(error):
            chance = 2 * float(misses.std()) / math.sqrt(len(misses))
        size = max(float(np.abs(realised).mean()), _LEAST_COST * self._evidence.typical_value)
        return {
            "mean_predicted": float(self.predicted.mean()),
            "mean_realised": float(realised.mean()),
            "relative_error": share_of(error, size),
            "chance_error": share_of(chance, size),
            "predicted": self.predicted.tolist(),
        }

    def to_dict(self) -> dict[str, Any]:
        """Every figure of the report, as plain Python values. docs/audits.md defines them."""
        problem = self._evidence.problem
        record: dict[str, Any] = {
            "environment": self._title,
            "audited": self.audited,
            "reference": self._reference,
            "unsolved": self._trials[self._reference].unsolved if self._reference else None,
            "episodes": len(self.costs[self.audited]),
            "seed": self.seed,
            "dt": self._evidence.dt,
            "wrappers": self._evidence.recoding,
            "tolerance": tolerance(problem) if problem and problem.is_constrained else None,
            "tolerances": problem and {name: each.tolist() for name, each in problem.tolerances.items()},
            "plant": self._evidence.plant and repr(self._evidence.plant),
            "differs_from_training": list(self._evidence.differences),
            "margins": {kind: None if math.isnan(size) else size for kind, size in self.margins.items()},
            "margin_limits": {kind: margin.limit for kind, margin in self._evidence.margins.by_kind.items()},
            "margins_note": self._evidence.margins.note,
            "state_names": problem and list(problem.state_names),
            "control_names": problem and list(problem.control_names),
            **self._claims,
            "converged": self.converged,
            "diagnosis": self.diagnosis,
            "policies": {name: self._row(name, trial) for name, trial in self._trials.items()},
            "skipped": dict(self.skipped),
            "value": self._value_check(),
            "starts": None if self.starts is None else self.starts.tolist(),
        }
        return record | {"findings": list_findings(record)}

    @torch.inference_mode(False)
    def save(self, folder: str | os.PathLike[str], title: str | None = None) -> None:
        """Write index.html, audit.json and costs.csv into `folder`, which is made if need be.

        `title` names the page, in place of the environment.
        """
        from sdpi_rl.auditing.files import save_report  # Matplotlib is slow to import

        save_report(folder, self._agent, self.to_dict(), self._trials, self._evidence, title)

    def __str__(self) -> str:
        record = self.to_dict()
        notes = [f"{name} {reason}" for name, reason in self.skipped.items()]
        notes += [f"Warning: {finding}" for finding in record["findings"]]
        parts = [*headline(record), *(f"\n{as_text(table)}" for table in tables(record).values())]
        parts.append(f"\nMargins. {record['margins_note']}")
        if margins := margins_table(record):
            parts.append(as_text(margins, left=len(margins[0])))
        return "\n".join([*parts, *([""] if notes else []), *(textwrap.fill(note, 120) for note in notes)])

    __repr__ = __str__

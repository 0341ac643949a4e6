"""An audit's figures, read out in words."""

from __future__ import annotations

import math
from typing import Any

from sdpi_rl.auditing.tables import counted, number, percent

# The shares above which a figure becomes a finding.
_VALUE_ERROR = 0.1  # a value this far off is no use as a prediction
_HALVING = 1e-3  # integration error this large hides the gaps that good policies have
_GAP = 0.05  # more training or another method is likely to pay
_UNSOLVED = 0.25  # of the starts; with more, the best controls found are a weak yardstick
_DEFEAT = 5e-3  # below this, two policies are equally good in practice


def headline(record: dict[str, Any]) -> list[str]:
    """What was audited, and how it did."""
    row = record["policies"][record["audited"]]
    reference = record["reference"]
    how = "played through env.step; cost is minus the return" if record["dt"] is None else f"dt = {record['dt']:g}"
    episodes = counted(record["episodes"], "episode")
    lines = [f"Audit of {record['audited']} on {record['environment']}: {episodes}, {how}."]
    if record["plant"]:
        lines.append(f"The plant is {record['plant']}. Each policy meets the same faults and noise on it.")
    if record["differs_from_training"]:
        lines.append(
            f"This is not the plant that {record['audited']} was trained for: it differs in "
            f"{', '.join(record['differs_from_training'])}."
        )
    if record["tolerance"] is not None:
        broke = f"breaks a constraint or misses the target in {row['violated']} of {episodes}"
        kept = "has no violation in any episode"
        largest = max(max(each) for each in record["tolerances"].values())
        lines.append(f"It {broke if row['violated'] else kept}, to a tolerance of at most {largest:.2g}.")
    if reference and row["gap"] is not None and math.isfinite(row["gap"]):
        start = "Where both keep them, its" if row["violated"] or record["policies"][reference]["violated"] else "Its"
        best = f"{reference}, the best open-loop controls found"
        if record["plant"]:
            best = "the best controls found on the fault-free model, which no controller on this plant need reach"
        lines.append(f"{start} mean cost is {percent(row['gap'])} above {best}.")
        if (row["lost_saving"] or 0) > max(row["gap"], 0):
            lines.append(f"That is {percent(row['lost_saving'])} of what control can save.")
    if record["unsolved"]:
        lines.append(f"The optimiser failed, or a simpler method beat it, from {record['unsolved']} of the starts.")
    if (value := record["value"]) and math.isfinite(value["relative_error"]):
        error = "the error of the mean" if record["plant"] else "the mean absolute error"
        lines.append(
            f"It predicted a mean cost of {number(value['mean_predicted'])} and realised "
            f"{number(value['mean_realised'])}; {error} is {percent(value['relative_error'])}."
        )
    if record["policy_kind"]:
        gap = (
            "" if record["training_gap"] is None else f" Training measured a gap of {percent(record['training_gap'])}."
        )
        lines.append(f"The policy that acts is the {record['policy_kind']} one.{gap}")
    return (
        lines
        + {None: [], True: ["Its training converged."], False: ["Its training did not converge."]}[record["converged"]]
    )


def _violations(record: dict[str, Any]) -> list[str]:
    findings = []
    audited = record["audited"]
    reference = record["reference"]
    if (row := record["policies"][audited])["violated"]:
        findings.append(
            f"{audited} breaks a constraint or misses the target in {row['violated']} of {record['episodes']} "
            f"episodes: by {number(row['worst_violation'])} from {row['worst_start']}."
        )
    if reference and (row := record["policies"][reference])["violated"]:
        findings.append(
            f"From {row['violated']} of {record['episodes']} starts, such as {row['worst_start']}, no controls were "
            "found that keep the constraints and the target. Narrow the domain, or loosen them."
        )
    return findings


def _distance_from_optimum(audited: str, row: dict[str, Any]) -> list[str]:
    if _GAP < (row["gap"] or 0) < math.inf:
        return [f"{audited} costs {percent(row['gap'])} more than the best controls found."]
    if _GAP < (row["lost_saving"] or 0) < math.inf:
        return [f"{audited} loses {percent(row['lost_saving'])} of what control can save."]
    return []


def list_findings(record: dict[str, Any]) -> list[str]:
    """Everything that should stop an engineer from using the policy without a closer look."""
    audited = record["audited"]
    episodes = record["episodes"]
    own = record["policies"][audited]
    findings = _violations(record)
    if record["converged"] is False:
        findings.append(f"Training did not converge: {record['diagnosis'] or 'no reason was recorded'}.")
    if not record["plant"]:  # on one, the optimum is not known
        findings += _distance_from_optimum(audited, own)
    if (record["unsolved"] or 0) > _UNSOLVED * episodes:
        findings.append(
            f"The optimiser failed from {record['unsolved']} of {episodes} starts, so the true gap may be much larger."
        )
    if record["wrappers"]:
        others = "" if record["dt"] is None else " Baselines from this library act on the problem itself."
        findings.append(f"{audited} acts through {record['wrappers']}, which changes observations or actions.{others}")
    if (
        (value := record["value"])
        and value["relative_error"] > _VALUE_ERROR + value["chance_error"]
        and not own["diverged"]
    ):
        share = f" by {percent(value['relative_error'])}" if math.isfinite(value["relative_error"]) else ""
        means = f"{number(value['mean_predicted'])} against {number(value['mean_realised'])}"
        findings.append(f"The predicted cost misses the realised one{share}: {means} on average.")
    if own["left_region"]:
        findings.append(f"{own['left_region']} of {episodes} trajectories left the region where {audited} was trained.")
    for name, row in record["policies"].items():
        if row["diverged"]:
            rest = row["mean_cost_of_the_rest"]
            others = "" if rest is None else f" The others cost {number(rest)} on average."
            findings.append(f"{name} diverged in {row['diverged']} of {episodes} episodes.{others}")
        # A baseline far behind may well be chaotic, and its exact cost decides nothing.
        close = abs(row["mean_cost"] - own["mean_cost"]) <= abs(own["mean_cost"]) or name == audited
        if close and (row["step_halving"] or 0) > _HALVING:
            findings.append(
                f"Halving the integrator's step changes the costs of {name} by {percent(row['step_halving'])}. "
                "Smaller differences mean nothing; use a smaller dt."
            )
        interval = row["paired"] and row["paired"]["difference_interval"]
        if (
            interval
            and not row["violated"]
            and name != record["reference"]
            and interval[0] > _DEFEAT * abs(own["mean_cost"])
        ):
            findings.append(f"{name} costs less than {audited}, by {number(row['paired']['difference'])} on average.")
    return findings

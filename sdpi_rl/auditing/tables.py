"""An audit's figures as tables of text, for the terminal and for the page."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from sdpi_rl.auditing.margins import KINDS

Table = list[list[str]]
_MISSING = "-"


def number(value: float | None) -> str:
    """Five significant digits."""
    return _MISSING if value is None else f"{value:.5g}"


def percent(share: float | None) -> str:
    """A share as a percentage, to three significant digits."""
    if share is None or math.isinf(share):
        return number(share)
    if abs(share) >= 1e4:  # the whole is then next to nothing, and the digits would be its rounding
        return ">1,000,000%" if share > 0 else "<-1,000,000%"
    if abs(share) < 1e-7:
        return "<1e-5%" if share > 0 else "0%"
    return f"{100 * share:,.0f}%" if abs(share) >= 1 else f"{100 * share:.3g}%"


def counted(count: int, noun: str) -> str:
    """As in "1 state" and "1,024 states"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return _MISSING
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.1 else f"{seconds:,.1f} s"


def _count(value: int | None) -> str:
    return _MISSING if value is None else f"{value:,}"


def _paired(row: dict[str, Any], key: str) -> str:
    if not row["paired"] or row["paired"][key] is None:
        return _MISSING
    interval = row["paired"][f"{key}_interval"]
    value = row["paired"][key]
    # Ratios near one differ only in their late digits.
    show: Callable[[float], str] = "{:.5f}".format if key == "ratio" and value and 0.1 < value < 10 else number
    return show(value) + (f" [{show(interval[0])}, {show(interval[1])}]" if interval else "")


def _label(name: str, record: dict[str, Any]) -> str:
    if record["plant"] and name == record["reference"]:
        return f"{name} (fault-free model)"
    return f"{name} (violates)" if record["policies"][name]["violated"] else name


def tables(record: dict[str, Any]) -> dict[str, Table]:
    """Title -> rows of cells, headings first. A column with nothing in it is left out."""
    rows = record["policies"]
    audited = record["audited"]
    has_ratio = all(
        row["paired"]["ratio"] is not None
        for row in rows.values()
        if row["paired"] and row["paired"]["difference"] is not None
    )
    key, sign = ("ratio", "/") if has_ratio else ("difference", "-")
    layouts: dict[str, dict[str, Callable[[dict[str, Any]], str]]] = {
        "Constraints and target": {
            "episodes with a violation": lambda row: _count(row["violated"]),
            "worst violation": lambda row: number(row["worst_violation"]),
        },
        "Cost": {
            "mean cost": lambda row: number(row["mean_cost"]),
            "gap": lambda row: percent(row["gap"]),
            "saving lost": lambda row: percent(row["lost_saving"]),
            f"{audited} {sign} policy [95%]": lambda row: _paired(row, key),
            f"{audited} wins": lambda row: percent(row["paired"] and row["paired"]["win_rate"]),
            "worst cost": lambda row: number(row["worst_cost"]),
            "worst gap": lambda row: percent(row["worst_gap"]),
            "diverged": lambda row: _count(row["diverged"]),
        },
        "Behaviour and effort": {
            "saturated": lambda row: percent(row["saturation"]),
            "left region": lambda row: _count(row["left_region"]),
            "step halving": lambda row: percent(row["step_halving"]),
            "per action": lambda row: _duration(row["seconds_per_action"]),
            "training": lambda row: _duration(row["training_seconds"]),
            "env steps": lambda row: _count(row["env_steps"]),
        },
    }
    if record["tolerance"] is None:
        del layouts["Constraints and target"]
    names = [_label(name, record) for name in rows]
    result = {}
    for title, layout in layouts.items():
        columns = [[heading, *map(cell, rows.values())] for heading, cell in layout.items()]
        kept = [column for column in columns if set(column[1:]) != {_MISSING}]
        result[title] = [list(line) for line in zip(["policy", *names], *kept)]
    return result


def margins_table(record: dict[str, Any]) -> Table:
    """How much of each fault the audited controller stands. Empty if no margin was measured."""
    rows = []
    for kind, limit in record["margin_limits"].items():
        size = record["margins"][kind]
        if kind != "delay":
            stands = f"{percent(size)} {KINDS[kind].unit}"
        elif record["dt"] is None:
            stands = counted(round(size), "step")
        else:
            stands = f"{size:.3g} ({counted(round(size / record['dt']), 'step')})"
        rows.append([KINDS[kind].title, stands, limit or "not tried"])
    return [["fault", f"{record['audited']} stands", "beyond that"], *rows] if rows else []


def as_text(table: Table, left: int = 1) -> str:
    """Aligned columns: the first `left` of them to the left, and the figures to the right."""
    widths = [max(map(len, column)) for column in zip(*table)]
    aligns = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    lines = ("  ".join(align(cell, width) for align, cell, width in zip(aligns, line, widths)) for line in table)
    return "\n".join(line.rstrip() for line in lines)

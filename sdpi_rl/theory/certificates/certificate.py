"""The result of `certify`."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import Any

from sdpi_rl.problem import Box

MEANINGS = {
    "initial": "W against the terminal cost",
    "residual": "the Bellman residual, where W was trained",
    "extrapolation": "the residual's excess elsewhere in reach",
    "model": "the learned drift's error, times W's gradient",
    "exit": "the chance of leaving the region, times the most that costs",
}
GRADES = {
    "sampled": "maxima over finite samples: an indicator, not a bound",
    "statistical": "it holds with a stated probability",
    "verified": "proved, with outward rounding",
}
"""From the weakest to the strongest."""


@dataclass(frozen=True)
class Certificate:
    """How far a value function W is from its semi-discrete equation's optimal value, on the domain at all times."""

    terms: dict[str, float]
    """What the bound is the sum of."""
    term_grades: dict[str, str]
    trivial: float
    """A bound at least this large says nothing: it is the size of the value, or what the costs' range alone gives."""
    policy_bound: float
    """How much more than the optimum the greedy policy costs in the semi-discrete problem. Its gap is sampled."""
    viscosity_bias: float
    """An estimate, apart from the bound, of the distance from the semi-discrete value to the continuous one."""
    domain: Box
    region: Box
    """A box around all states that were checked."""
    exit_probability: float
    equation: str
    assumptions: tuple[str, ...]
    advice: str
    """Which term is to blame for a vacuous or unfinished certificate, and what to change. Otherwise empty."""

    @property
    def bound(self) -> float:
        """The total. It is a bound only as far as `grade` says."""
        return sum(self.terms.values())

    @property
    def grade(self) -> str:
        """The weakest term's grade: "sampled", "statistical" or "verified"."""
        return min(self.term_grades.values(), key=list(GRADES).index)

    @property
    def vacuous(self) -> bool:
        """Whether the bound is no better than `trivial`."""
        return not self.bound < self.trivial

    def to_dict(self) -> dict[str, Any]:
        """Everything as JSON data, the printed text included. A number that is not finite becomes None."""
        numbers = ("bound", "trivial", "policy_bound", "viscosity_bias", "exit_probability")
        boxes = {"domain": self.domain, "region": self.region}
        return {
            **{name: _finite(getattr(self, name)) for name in numbers},
            **{name: getattr(self, name) for name in ("grade", "vacuous", "equation", "advice")},
            **{name: {"low": box.low.tolist(), "high": box.high.tolist()} for name, box in boxes.items()},
            "terms": {name: _finite(size) for name, size in self.terms.items()},
            "term_grades": dict(self.term_grades),
            "assumptions": list(self.assumptions),
            "text": str(self),
        }

    def __str__(self) -> str:
        rows = [(name, size, self.term_grades[name], MEANINGS[name]) for name, size in self.terms.items()]
        rows.append(("total", self.bound, self.grade, GRADES[self.grade]))
        verdict = f"vacuous, no better than the trivial {self.trivial:.3g}" if self.vacuous else _shown(self.bound)
        notes = {
            "Advice": self.advice,
            "Region": f"All times, and states in the domain {self.domain}. From there every policy keeps the jump "
            f"chain in {self.region}, except with probability {self.exit_probability:.0e}.",
            "Policy": f"The policy that is greedy for W costs at most {_shown(self.policy_bound)} more than the "
            "semi-discrete optimum: twice the total, plus its sampled gap from the true minimum over the controls.",
            "Viscosity bias": f"About {self.viscosity_bias:.2g}, estimated along trajectories and not in the total: "
            "the distance from the semi-discrete value to the continuous one.",
        }
        lines = [
            f"Certificate ({self.grade}): {verdict}",
            f"The distance from the value function W to the semi-discrete optimal value, {self.equation}.",
            "",
            *(f"  {name:<14}{_shown(size):>10}  {grade:<9} {meaning}" for name, size, grade, meaning in rows),
            "",
            *(textwrap.fill(f"{name}: {text}", 110, subsequent_indent="  ") for name, text in notes.items() if text),
            "Assumptions:",
            *(textwrap.fill(text, 110, initial_indent="  - ", subsequent_indent="    ") for text in self.assumptions),
        ]
        return "\n".join(lines)


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _shown(bound: float) -> str:
    """Three digits, rounded up, so that what is printed is a bound too."""
    text = f"{bound:.2e}"
    return text if not float(text) < bound else f"{float(text) + 10.0 ** (int(text.partition('e')[2]) - 2):.2e}"

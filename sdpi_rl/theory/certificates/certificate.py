"""The result of `certify`."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import Any

from sdpi_rl.problem import Box
from sdpi_rl.theory.certificates.closed_loop import ClosedLoop
from sdpi_rl.theory.certificates.numbers import finite, rounded_up

MEANINGS = {
    "initial": "W against the terminal cost",
    "residual": "the Bellman residual, where W was trained",
    "extrapolation": "the residual's excess elsewhere in reach",
    "envelope": "the part of the drift beyond 2N, times W's gradient",
    "model": "the learned drift's error, times W's gradient",
    "exit": "the chance of leaving the region, times the most that costs",
}
GRADES = {
    "sampled": "maxima over finite samples: an indicator, not a bound",
    "statistical": "it holds with a stated probability",
    "verified": "proved, with outward rounding",
}
"""From the weakest to the strongest."""
_WIDTH = 110


@dataclass(frozen=True)
class Certificate:
    """What a policy really costs, and how far its value W is from its semi-discrete equation's optimal value."""

    terms: dict[str, float]
    """What the bound on that distance is the sum of. Empty where the theory does not apply; `advice` says why."""
    term_grades: dict[str, str]
    trivial: float
    """A bound at least this large says nothing: it is what control saves, or the costs' range if that is less."""
    policy_bound: float
    """How much more than the optimum the policy costs in the semi-discrete problem. Infinite unless it is greedy."""
    viscosity_bias: float
    """An estimate, apart from the bound, of the distance from the semi-discrete value to the continuous one."""
    domain: Box
    region: Box
    """A box around all states that were checked."""
    exit_probability: float
    equation: str
    assumptions: tuple[str, ...]
    advice: str
    """Why the bound is absent, vacuous, unfinished or not proved, and what to change. Otherwise empty."""
    closed_loop: ClosedLoop | None = None
    """What fresh episodes show. Every certificate from `certify` has it."""
    sites: int = 1
    """Of a chain, whose bound is a sum over them."""

    @property
    def bound(self) -> float:
        """The total. It is a bound only as far as `grade` says."""
        return sum(self.terms.values()) if self.terms else math.inf

    @property
    def grade(self) -> str:
        """The weakest term's grade: "sampled" or "verified". With no terms it is the closed loop's, "statistical"."""
        return min(self.term_grades.values(), key=list(GRADES).index, default=ClosedLoop.grade)

    @property
    def vacuous(self) -> bool:
        """Whether the bound is no better than `trivial`."""
        return not self.bound < self.trivial

    def to_dict(self) -> dict[str, Any]:
        """Everything as JSON data, the printed text included. A number that is not finite becomes None."""
        numbers = ("bound", "trivial", "policy_bound", "viscosity_bias", "exit_probability")
        boxes = {"domain": self.domain, "region": self.region}
        return {
            "closed_loop": self.closed_loop and self.closed_loop.to_dict(),
            **{name: finite(getattr(self, name)) for name in numbers},
            **{name: getattr(self, name) for name in ("grade", "vacuous", "equation", "advice", "sites")},
            **{name: {"low": box.low.tolist(), "high": box.high.tolist()} for name, box in boxes.items()},
            "terms": {name: finite(size) for name, size in self.terms.items()},
            "term_grades": dict(self.term_grades),
            "assumptions": list(self.assumptions),
            "text": self.text(full=True),
        }

    def text(self, full: bool = False) -> str:
        """The certificate in words. A vacuous bound gets one line, unless `full` asks for its terms and advice."""
        claim = self.closed_loop
        lines = [textwrap.fill(str(claim), _WIDTH), *_paragraphs(claim.notes()), ""] if claim else []
        if not self.terms:
            lines += _paragraphs({"No bound": self.advice})
        elif self.vacuous and not full:
            lines.append(f"No useful bound on the distance from the optimum: the {self.grade} one is vacuous.")
        else:
            lines += self._bound_lines()
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.text()

    def _bound_lines(self) -> list[str]:
        rows = [(name, size, self.term_grades[name], MEANINGS[name]) for name, size in self.terms.items()]
        rows.append(("total", self.bound, self.grade, GRADES[self.grade]))
        verdict = rounded_up(self.bound)
        if self.sites > 1:
            verdict += f", or {rounded_up(self.bound / self.sites)} for each of {self.sites:,} sites"
        policy = "Nothing follows for the policy's cost."
        if math.isfinite(self.policy_bound):
            policy = (
                f"The policy is greedy for W. It costs {'at most' if self.grade == 'verified' else 'up to about'} "
                f"{rounded_up(self.policy_bound)} more than the semi-discrete optimum: twice the total, plus its "
                "sampled gap from the true minimum over the controls."
            )
        notes = {
            "Advice": self.advice,
            "Region": f"All times, and states in the domain {self.domain}. From there every policy keeps the jump "
            f"chain in {self.region}, except with probability {self.exit_probability:.0e}.",
            "Policy": "" if self.vacuous else policy,
            "Viscosity bias": f"About {self.viscosity_bias:.2g}, estimated along trajectories and not in the total: "
            "the distance from the semi-discrete value to the continuous one.",
        }
        return [
            f"Certificate ({self.grade}): "
            + (f"vacuous, since control saves only about {self.trivial:.3g}" if self.vacuous else verdict),
            f"The distance from the value function W to the semi-discrete optimal value, {self.equation}.",
            "",
            *(f"  {name:<14}{rounded_up(size):>10}  {grade:<9} {meaning}" for name, size, grade, meaning in rows),
            "",
            *_paragraphs(notes),
            "Assumptions:",
            *(
                textwrap.fill(text, _WIDTH, initial_indent="  - ", subsequent_indent="    ")
                for text in self.assumptions
            ),
        ]


def _paragraphs(notes: dict[str, str]) -> list[str]:
    return [textwrap.fill(f"{name}: {text}", _WIDTH, subsequent_indent="  ") for name, text in notes.items() if text]

"""One line of the comparison, and the rules that decide whether it agrees."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Row:
    quantity: str
    paper: str
    ours: float
    verdict: str = ""
    untrained: float | None = None

    @property
    def derived(self) -> "Row":
        """Marked as worked out from the paper's figures, and not printed in it."""
        return replace(self, paper=f"{self.paper} (derived)")

    def beside(self, untrained: "Row") -> "Row":
        """With the same figure for networks that were not trained. A row that passes then too shows nothing."""
        is_empty = self.verdict in ("agrees", "better") and untrained.verdict in ("agrees", "better")
        return replace(self, untrained=untrained.ours, verdict="PASSES UNTRAINED" if is_empty else self.verdict)


def _span(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def within(quantity: str, ours: float, low: float, high: float, slack: float = 0.0) -> Row:
    """Agrees when ours lies in the paper's range, give or take `slack`."""
    paper = _span(low, high) + (f" (±{slack:g})" if slack else "")
    return Row(quantity, paper, float(ours), "agrees" if low - slack <= ours <= high + slack else "differs")


def near(quantity: str, ours: float, paper: float, slack: float) -> Row:
    """Agrees when ours is within `slack` of the paper's figure."""
    return within(quantity, ours, paper, paper, slack)


def error(quantity: str, ours: float, low: float, high: float | None = None) -> Row:
    """An error agrees within the paper's range over seeds, or a factor of 1.5 of its least. Less is better."""
    high = low if high is None else high
    verdict = "better" if ours < low / 1.5 else "agrees" if ours <= max(1.5 * low, high) else "differs"
    return Row(quantity, _span(low, high), float(ours), verdict)


def shown(quantity: str, ours: float, paper: float | str = "") -> Row:
    """A figure with no verdict: a cause, or one from a method that is not the paper's."""
    return Row(quantity, paper if isinstance(paper, str) else f"{paper:g}", float(ours))

"""The search for each margin, over a ladder of sizes of its fault."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from sdpi_rl.auditing.comparison import share_of
from sdpi_rl.auditing.interrupts import raise_if_interrupted

MOST_EXTRA_COST = 0.1
_SECONDS = 9.0  # of this thread's own time, so that a busy machine gives the same margins
_PLANNED_SHARE = 0.7  # of those; faulty episodes take longer than sound ones
_RUNGS = 63


class Kind(NamedTuple):
    """A fault: its name in words, what its size is measured in, and the least and the most that is tried."""

    title: str
    unit: str
    least: float
    most: float


KINDS = {
    "delay": Kind("delay", "of time", 0.0, 0.5),  # whole steps, up to this share of an episode
    "gain": Kind("gain error", "of the control", 1e-3, 0.9),
    "bias": Kind("bias", "of the control's half range", 1e-3, 1.0),
    "sensor_noise": Kind("sensor noise", "of each reading's range", 1e-4, 0.3),
    "outside": Kind("start outside", "of the domain's half width", 3e-3, 2.0),
}


class Fault(NamedTuple):
    """One kind of fault, of one size. `sign` is that of the first actuator's gain error or bias."""

    kind: str = ""
    size: float = 0.0
    sign: float = 1.0

    def of(self, kind: str) -> float:
        """How much it has of this kind."""
        return self.size if kind == self.kind else 0.0


class Outcome(NamedTuple):
    """One entry for each episode. `counted` is False where a start is to blame, and not the controller."""

    costs: np.ndarray
    failed: np.ndarray
    counted: np.ndarray


class Bench(Protocol):
    """Runs a controller under faults. Episodes with the same number have the same start and the same noise."""

    kinds: list[str]
    starts: int
    dt: float
    steps: int

    def seconds(self, episodes: int) -> float:
        """About how long one call of `run` takes for so many."""

    def run(self, faults: Sequence[Fault], numbers: np.ndarray, deadline: float) -> Outcome:
        """An episode for each fault and number. Past `deadline`, a `time.thread_time()`, it raises `TimeoutError`."""


class Effort(NamedTuple):
    """Each round tries `sizes` of each fault in `episodes` episodes. (sizes + 1) ** rounds covers the ladder."""

    episodes: int
    sizes: int
    rounds: int


_EFFORTS = (Effort(2, 1, 6), Effort(4, 3, 3), Effort(8, 7, 2), Effort(16, 7, 2), Effort(32, 7, 2))


class Attempt(NamedTuple):
    """What one size of a fault did."""

    size: float
    extra_cost: float  # as a share of the cost without it
    failures: int  # episodes that fail with it, and not without
    episodes: int  # that were counted

    @property
    def limit(self) -> str:
        """Why the controller does not stand it, or nothing."""
        if not self.episodes:
            return "the starts break a constraint"
        if self.failures:
            return "an episode fails"
        return f"it costs {MOST_EXTRA_COST:.0%} more" if self.extra_cost > MOST_EXTRA_COST else ""


@dataclass
class Margin:
    """The search for one margin: the sizes that are still in doubt, and those that were tried."""

    open_sizes: np.ndarray
    size: float = math.nan
    """The largest that was stood, below every one that was not. NaN before anything is known."""
    limit: str = ""
    """What happens at the next size. Empty if the controller stood all that was tried."""
    attempts: list[Attempt] = field(default_factory=list)

    def next_sizes(self, count: int) -> np.ndarray:
        """Sizes that split those in doubt evenly."""
        places = np.arange(1, count + 1) * (len(self.open_sizes) + 1) // (count + 1) - 1
        return self.open_sizes[np.unique(places[places >= 0])]

    def note(self, attempt: Attempt) -> None:
        """Take in an attempt. Those of one round must come in rising order."""
        self.attempts.append(attempt)
        if attempt.size not in self.open_sizes:
            return
        if attempt.limit:
            self.size = 0.0 if math.isnan(self.size) else self.size
            self.limit = attempt.limit
            self.open_sizes = self.open_sizes[self.open_sizes < attempt.size]
        else:
            self.size = attempt.size
            self.open_sizes = self.open_sizes[self.open_sizes > attempt.size]


@dataclass(frozen=True)
class Margins:
    """Each margin by its kind, and a sentence on how they were measured or why they were not."""

    by_kind: dict[str, Margin]
    note: str


def _ladder(kind: str, bench: Bench) -> np.ndarray:
    if kind == "delay":
        return bench.dt * np.unique(np.geomspace(1, max(1, int(KINDS[kind].most * bench.steps)), _RUNGS).round())
    return np.unique([float(f"{size:.2g}") for size in np.geomspace(KINDS[kind].least, KINDS[kind].most, _RUNGS)])


def _effort(bench: Bench, seconds: float) -> Effort | None:
    """The greatest effort that fits. The least is timed first, so that a slow policy is never given a large batch."""
    chosen = None
    for effort in _EFFORTS:
        if effort.rounds * bench.seconds(effort.episodes * (1 + effort.sizes * len(bench.kinds))) > seconds:
            break
        chosen = effort
    return chosen


def _attempt(fault: Fault, faulty: Outcome, sound: Outcome, signs: np.ndarray) -> Attempt:
    counted = faulty.counted & ~sound.failed
    extra_costs = [0.0]
    # Too much gain and too little are judged apart, since their effects may cancel. A start further out costs more
    # under any controller, so there only failures count.
    for rows in (counted & (signs > 0), counted & (signs < 0)):
        if rows.any() and fault.kind != "outside":
            extra = float((faulty.costs[rows] - sound.costs[rows]).sum())
            extra_costs.append(share_of(max(extra, 0.0), float(np.abs(sound.costs[rows]).sum())))
    return Attempt(fault.size, max(extra_costs), int((faulty.failed & counted).sum()), int(counted.sum()))


def _search(bench: Bench, seconds: float) -> Margins:
    deadline = time.thread_time() + seconds
    if (effort := _effort(bench, _PLANNED_SHARE * seconds)) is None:
        return Margins({}, f"Not measured: the episodes would take more than {seconds:.0f} s.")
    signs = np.resize([1.0, -1.0], effort.episodes)
    # With few starts, each is used again with the other sign.
    numbers = np.arange(effort.episodes) // (1 if bench.starts >= effort.episodes else 2)
    margins = {kind: Margin(_ladder(kind, bench)) for kind in bench.kinds}
    note = f"One fault at a time, in {effort.episodes} episodes for each size."
    for _ in range(effort.rounds):
        faults = [Fault(kind, float(size)) for kind in margins for size in margins[kind].next_sizes(effort.sizes)]
        signed = [fault._replace(sign=sign) for fault in (Fault(), *faults) for sign in signs]
        try:
            together = bench.run(signed, np.tile(numbers, 1 + len(faults)), deadline)
        except TimeoutError:
            note += " The search ran out of time, so the true margins may be larger."
            break
        sound, *outcomes = map(Outcome._make, zip(*(part.reshape(-1, effort.episodes) for part in together)))
        if sound.failed.mean() > 0.5:
            nothing = {kind: Margin(np.empty(0), 0.0, "it fails already") for kind in margins}
            return Margins(nothing, "Most episodes fail with no fault added.")
        for fault, outcome in zip(faults, outcomes):
            margins[fault.kind].note(_attempt(fault, outcome, sound, signs))
    return Margins({kind: margin for kind, margin in margins.items() if margin.attempts}, note)


def measure_margins(bench: Bench, patience: float = 0.0) -> Margins:
    """Every margin that `bench` can test. It takes under 10 s, or `patience` seconds if that is more."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of states to which only these faults lead
            return _search(bench, max(_SECONDS, patience))
    except Exception as error:  # a fault may lead the user's policy or env where it raises; the audit still stands
        raise_if_interrupted(error)
        return Margins({}, f"Not measured: an episode with a fault raised {type(error).__name__}: {error}")

"""Models of each kind, and the choice among them by a free run on held-out data."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from sdpi_rl.dynamics.choice import GOOD_ENOUGH, compare_models
from sdpi_rl.dynamics.fit import Fit
from sdpi_rl.dynamics.held_out import FreeRun, HeldOut
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.model import CLOSE, Model
from sdpi_rl.dynamics.samples import Source, split
from sdpi_rl.dynamics.sparse_fit import refit
from sdpi_rl.dynamics.state_space.conversion import as_fit
from sdpi_rl.dynamics.state_space.even_log import SHORTEST_RUN, EvenLog
from sdpi_rl.dynamics.state_space.search import Search, Validated
from sdpi_rl.dynamics.terms import SparseSum
from sdpi_rl.dynamics.timing import Timing
from sdpi_rl.dynamics.transitions import Transitions

MOST_EXTRA_STATES = 12
_MOST_CHOSEN = 8  # extra states, when their number is left open
_MOST_VARIABLES = 24  # logged states and inputs of a state-space model, whose fit grows with their fourth power
_MOST_UNASKED = 8  # the same, where it is only a rival
_PROBED = 2  # extra states that are tried in order to tell whether the log lacks any
_FAR_BEHIND = 0.7  # in the log of the error: the plant is then too nonlinear for linear models to tell
NOTICEABLE = 0.1  # an error in a rate, relative to its size, that is more than noise and rounding
USELESS = 0.95  # a free-run error, relative to the mean's, that is no better than it
# What each complication must gain, in the log of the free-run error.
_FOR_STATE_SPACE = 0.05  # it is harder to read than a few terms, and fitted to this very error
_FOR_BEND = 0.15
_MOST_BENDS = 3


@dataclass(frozen=True)
class Entry:
    """A model that was fitted without the held-out steps, and its free run on them if the data have steps."""

    fit: Fit
    free_run: FreeRun | None
    system: Validated | None = None  # of a state-space model

    @property
    def score(self) -> float:
        """The log of the free-run error, plus what its complications must gain."""
        assert self.free_run is not None
        regressor = self.fit.candidate.regressor
        bends = int(regressor.curved.sum()) if isinstance(regressor, SparseSum) else _MOST_BENDS
        price = _FOR_BEND * min(bends, _MOST_BENDS) + (0.0 if self.system is None else _FOR_STATE_SPACE)
        return self.free_run.score + price

    @property
    def failures(self) -> np.ndarray:
        """For each logged state, whether its free run diverged or was no better than the mean."""
        return np.zeros(0, dtype=bool) if self.free_run is None else self.free_run.relative > USELESS

    @property
    def is_unpredictable(self) -> bool:
        """Whether its free run fails although it follows each step well, as on an unstable or a chaotic system."""
        if self.system is not None or not self.failures.any():
            return False
        return bool((self.fit.candidate.errors[self.failures] < NOTICEABLE).all())


def why_no_extra_states(data: Transitions, layout: Layout) -> str:
    """Why no state-space model can be fitted to `data`. Empty if one can."""
    if data.rates is not None:
        return "the data are values of dx/dt, and not runs"
    if layout.structure is not None or any(layout.periods):
        return "they cannot be combined with structure or periodic"
    if np.bincount(np.cumsum(data.starts)).max() < SHORTEST_RUN:
        return f"no run has {SHORTEST_RUN} steps in a row"
    if (count := layout.width + data.inputs.shape[1]) > _MOST_VARIABLES:
        return f"there are {count} logged states and inputs, and at most {_MOST_VARIABLES} are allowed"
    return ""


class Contest:
    """`data` have their `places` set. `timing` has those that were kept, and a first model of the `plain` form."""

    def __init__(self, data: Transitions, layout: Layout, timing: Timing, plain: Form) -> None:
        self.data = data
        self.layout = layout
        self.timing = timing
        self.plain = plain
        self.training, self.held_out = split(timing.data, layout)

    @functools.cached_property
    def _judge(self) -> HeldOut:
        kept = self.timing.data.places
        held = self.held_out.data.places
        assert kept is not None and held is not None
        return HeldOut(self.data, kept, held, self.layout)

    @functools.cached_property
    def _search(self) -> Search:
        log = EvenLog.of(self.data, self._judge.is_held)
        return Search(log, self.timing.inputs.delays / log.step)

    @functools.cached_property
    def _smallest_system(self) -> Validated:
        return self._search.validated(self._search.linear(0))

    @functools.cached_property
    def _linear(self) -> Entry:
        """A linear model of the logged states alone, fitted to its free run."""
        return self._system_entry(self._smallest_system, may_bend=False)

    def _entry(self, fit: Fit, system: Validated | None = None) -> Entry:
        return Entry(fit, self._judge.judge(Model(fit)) if self.data.rates is None else None, system)

    def _system_entry(self, system: Validated, may_bend: bool) -> Entry:
        if may_bend and not self.plain.linear:
            system = self._search.bent(system)
        system = self._search.polished(system)
        return self._entry(as_fit(system.without(self._search.log.held_out), self.layout), system)

    def _stepwise(self, kind: str, seed: int, may_use_time: bool) -> list[Entry]:
        """Models of the logged states that are fitted step by step, best first."""
        candidates = compare_models(
            self.training, self.held_out, self.timing.model, self.plain, kind, seed, may_use_time
        )
        if candidates[0].errors.max() < GOOD_ENOUGH:
            del candidates[1:]
        entries = [self._entry(Fit(each, self.layout, self.timing.data, self.timing.inputs)) for each in candidates]

        def score(entry: Entry) -> float:
            # Single steps count as well, since on an unstable or chaotic system every free run fails.
            return entry.fit.candidate.score + (0.0 if entry.free_run is None else entry.free_run.score)

        return sorted(entries, key=score)

    def ranked(self, kind: str, extra_states: int | str, seed: int) -> list[Entry]:
        """The models that were worth fitting, best first."""
        if isinstance(extra_states, int) and extra_states:
            run = None
            for count in range(extra_states + 1):
                run = self._search.linear(count, run)
            assert run is not None
            return [self._system_entry(self._search.validated(run), may_bend=True)]
        entries = self._stepwise(kind, seed, may_use_time=not extra_states)
        best = entries[0]
        if best.is_unpredictable or best.fit.candidate.errors.max() < (GOOD_ENOUGH if extra_states else CLOSE):
            return entries
        if extra_states:
            rival = self._system_entry(self._search.grown(self._smallest_system, _MOST_CHOSEN), may_bend=True)
        elif kind != "neural" and self._is_cheap:
            rival = self._linear
        else:
            return entries
        wins = rival.score < best.score and not rival.failures.all()
        return [rival, *entries] if wins else [*entries, rival]

    @property
    def _is_cheap(self) -> bool:
        is_small = self.layout.width + self.data.inputs.shape[1] <= _MOST_UNASKED
        return is_small and not why_no_extra_states(self.data, self.layout)

    def with_more_states(self, best: Entry) -> Entry | None:
        """A linear model with a state or two more than the log's, if `best` leaves room for one and one pays."""
        if best.fit.candidate.errors.max() < NOTICEABLE or not self._is_cheap:
            return None
        if self._linear.score > best.score + _FAR_BEHIND:
            return None
        system = self._search.grown(self._smallest_system, _PROBED)
        return None if system is self._smallest_system else self._system_entry(system, may_bend=False)

    def final(self, entry: Entry) -> Fit:
        """The model of `entry`, fitted to the held-out steps as well unless it is a network."""
        if entry.system is not None:
            return as_fit(entry.system.run, self.layout)
        candidate = entry.fit.candidate
        if isinstance(candidate.regressor, SparseSum):
            candidate = replace(candidate, regressor=refit(Source(self.timing.data, self.layout), candidate.regressor))
        return replace(entry.fit, candidate=candidate)

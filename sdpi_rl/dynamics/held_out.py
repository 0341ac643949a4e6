"""A model's free run, judged on steps that it was not fitted to."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sdpi_rl.dynamics.coverage import wrapped
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.model import Model
from sdpi_rl.dynamics.start import ROWS_READ
from sdpi_rl.dynamics.transitions import Transitions

_LONGEST = 1_000  # steps, after which the free run starts afresh
_MOST_NUMBERS = 100_000  # steps times states: of more data, only some runs are followed
_GOOD_ENOUGH = 1e-3  # of the mean's error: no other model needs to beat that
_WORST = 2.0  # of the mean's error: how a failure ranks, however far it strayed


@dataclass(frozen=True)
class FreeRun:
    """For each logged state (of one site, on a chain), root mean squares over the held-out steps."""

    errors: np.ndarray
    mean_errors: np.ndarray  # of predicting the state's mean
    diverged: np.ndarray

    @property
    def relative(self) -> np.ndarray:
        """The errors as shares of the mean's. A state that never moves has none."""
        shares = np.divide(self.errors, self.mean_errors, out=np.zeros_like(self.errors), where=self.mean_errors > 0)
        return np.where(self.diverged, _WORST, shares.clip(max=_WORST))

    @property
    def summary(self) -> str:
        return "diverges" if self.diverged.any() else f"{(self.errors / (self.mean_errors + 1e-300)).max():.2g}"

    @property
    def score(self) -> float:
        """The log of the error. The sum over the states is scaled so that chance moves it alike for any number."""
        return float(np.log(self.relative + _GOOD_ENOUGH).sum() / math.sqrt(len(self.errors)))


class HeldOut:
    """Runs models along the `kept` steps of `data`, and scores them on the `held` ones. Both are increasing indices."""

    def __init__(self, data: Transitions, kept: np.ndarray, held: np.ndarray, layout: Layout) -> None:
        self.data = data
        self.width = layout.width
        self.periods = np.resize(layout.periods, data.states.shape[1])
        self.is_held = np.isin(np.arange(len(data)), held)
        # A step that was not kept may be an unmarked reset, so a run ends there.
        breaks = np.flatnonzero(data.starts[kept][1:] | (np.diff(kept) > 1)) + 1
        has_held = np.add.reduceat(self.is_held[kept], np.append(0, breaks)) > 0
        runs = [kept[first:end] for first, end in np.column_stack([[0, *breaks], [*breaks, len(kept)]])[has_held]]
        pieces = [piece for run in runs for piece in np.array_split(run, math.ceil(len(run) / _LONGEST))]
        pieces = [piece[: np.flatnonzero(self.is_held[piece])[-1] + 1] for piece in pieces if self.is_held[piece].any()]
        pieces = pieces[:: math.ceil(sum(map(len, pieces)) * data.states.shape[1] / _MOST_NUMBERS)]
        self.rows = np.concatenate(pieces)
        self.firsts = np.cumsum([0, *map(len, pieces[:-1])])
        is_late = np.concatenate([np.arange(len(piece)) >= min(ROWS_READ, len(piece) // 2) for piece in pieces])
        self.is_scored = self.is_held[self.rows] & is_late

        reference = data.next_states[kept[0]]
        mean = reference + wrapped(data.next_states[kept] - reference, self.periods).mean(0)
        self.mean_errors = self._errors(np.tile(mean, (len(self.rows), 1)))

    def _errors(self, predicted: np.ndarray) -> np.ndarray:
        errors = wrapped(predicted - self.data.next_states[self.rows], self.periods)[self.is_scored]
        return np.sqrt(np.square(errors.reshape(-1, self.width)).mean(0))

    def judge(self, model: Model) -> FreeRun:
        predicted = model.free_run(model.acting(self.data).take(self.rows), self.firsts)
        diverged = np.asarray(model.is_far_out(predicted).reshape(-1, self.width).any(0))
        return FreeRun(self._errors(np.nan_to_num(predicted).clip(-1e150, 1e150)), self.mean_errors, diverged)

"""Lower the error of a system's free run, by the Levenberg-Marquardt method."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from sdpi_rl.dynamics.state_space.even_log import EvenLog
from sdpi_rl.dynamics.state_space.system import NUDGE, Run, nudged
from sdpi_rl.dynamics.state_space.whitening import EXACT, Whitening

_ITERATIONS = 30
_PROGRESS = 1e-3  # the share of the squared error below which an iteration is not worth another
_FASTEST = 3.0  # of the poles, per step: the log cannot show a faster one, which would only make the model stiff
_RIDGE = 1e-2  # pulls towards zero what the log does not determine
_FIRST_DAMPING = 1e-4
_MOST_DAMPING = 1e3


def _bad_poles(A: np.ndarray, steps: int) -> np.ndarray:
    """For A (..., n, n): how much too fast its poles are, and how much they grow in so many steps, (..., 2)."""
    poles = np.linalg.eigvals(A)
    return np.stack([(np.abs(poles) - _FASTEST).clip(min=0).sum(-1), steps * poles.real.clip(min=0).sum(-1)], -1)


class _LeastSquares:
    """The problem around one run, in its `wanted` unknowns. Each state's errors count relative to their size now."""

    def __init__(self, run: Run, objective: Objective, wanted: np.ndarray | None = None) -> None:
        system = run.system
        count = int(objective.rows.sum())
        wanted = np.ones(len(system.unknowns), dtype=bool) if wanted is None else wanted
        self.rows = objective.rows
        self.whitenings = objective.whitenings(run)
        errors = self._whitened(run.errors[None])[0]
        self.sizes = np.sqrt(np.square(errors).mean(1, keepdims=True)) + EXACT
        self.ridge = np.where(np.arange(len(wanted)) < len(wanted) - len(system.delays), _RIDGE, 0.0)
        slopes = (self._whitened(run.slopes(wanted)) / self.sizes).reshape(wanted.sum(), -1)
        self.normal = slopes @ slopes.T + np.diag(self.ridge[wanted])
        self.descent = slopes @ (errors / self.sizes).ravel() - (self.ridge * system.unknowns)[wanted]
        bad = _bad_poles(system.A, run.log.longest)
        if bad.any():
            pole_slopes = np.zeros((len(wanted), 2))
            pole_slopes[: system.A.size] = (_bad_poles(nudged(system.A), run.log.longest) - bad) / NUDGE
            self.normal += count * pole_slopes[wanted] @ pole_slopes[wanted].T
            self.descent -= count * pole_slopes[wanted] @ bad

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        """(P, N, k) -> (P, k, rows)."""
        return np.stack([each(values[:, self.rows, i]) for i, each in enumerate(self.whitenings)], axis=1)

    def cost(self, run: Run) -> float:
        if run.blew_up:
            return np.inf
        errors = np.square(self._whitened(run.errors[None]) / self.sizes).sum()
        poles = self.rows.sum() * np.square(_bad_poles(run.system.A, run.log.longest)).sum()
        return float(errors + poles + self.ridge @ np.square(run.system.unknowns))

    def step(self, damping: float, directions: np.ndarray | None = None) -> np.ndarray:
        """The change of the wanted unknowns, within the span of the columns of `directions` if those are given."""
        directions = np.eye(len(self.normal)) if directions is None else directions
        normal = directions.T @ self.normal @ directions
        lengths = np.sqrt(normal.diagonal()) + 1e-12
        scaled = normal / np.outer(lengths, lengths) + damping * np.eye(len(normal))
        return directions @ (np.linalg.solve(scaled, directions.T @ self.descent / lengths) / lengths)


def _directions(run: Run, descent: np.ndarray) -> np.ndarray:
    """As columns, the ways in which the unknowns may move. A delay that presses on its lower limit stays there."""
    system = run.system
    controls = run.log.control_count
    directions = np.eye(len(descent))
    first = len(descent) - len(system.delays)
    if system.rule.is_shared:
        directions[first : first + controls, first] = 1
        directions = np.delete(directions, np.arange(first + 1, first + controls), axis=1)
    at_limit = (system.delays <= system.rule.earliest) @ directions[first:] > 0
    return directions[:, ~(at_limit & (descent @ directions < 0))]


@dataclass(frozen=True)
class Objective:
    """The error of a free run on the `rows` (N,) of a log, weighted for slow disturbances or plain."""

    log: EvenLog
    rows: np.ndarray
    is_weighted: bool

    def without(self, rows: np.ndarray) -> Objective:
        return replace(self, rows=self.rows & ~rows)

    @functools.cached_property
    def _options(self) -> list[Whitening]:
        kept = np.flatnonzero(self.rows)
        linked = np.append(False, (np.diff(self.log.run[kept]) == 0) & (np.diff(kept) == 1))
        return Whitening.options(linked) if self.is_weighted else [Whitening(linked)]

    def _surprises(self, run: Run) -> np.ndarray:
        """(options, logged states)."""
        errors = run.errors[self.rows].T
        return np.array([option.surprise(errors) for option in self._options])

    def whitenings(self, run: Run) -> list[Whitening]:
        """For each logged state, the weights under which the errors of this run are likeliest."""
        return [self._options[k] for k in self._surprises(run).argmin(0)]

    def surprise(self, run: Run) -> float:
        """Minus the log-likelihood per row of the run's errors, but for a constant."""
        return np.inf if run.blew_up else float(self._surprises(run).min(0).sum())

    def promise(self, run: Run) -> float:
        """How much one undamped iteration expects to gain."""
        problem = _LeastSquares(run, self)
        return float(problem.descent @ problem.step(1e-6))

    def with_best_gains(self, run: Run) -> Run:
        """The run with the B and the first states that give the least plain error. A linear run is linear in those."""
        system = run.system
        unknowns = run.system.unknowns
        wanted = np.zeros(len(unknowns), dtype=bool)
        wanted[system.A.size : -len(system.delays)] = True
        unknowns[wanted] += _LeastSquares(run, replace(self, is_weighted=False), wanted).step(1e-9)
        return Run(system.with_unknowns(unknowns), self.log)

    def refined(self, run: Run, iterations: int = _ITERATIONS) -> Run:
        """A run whose system fits better, in all its unknowns."""
        damping = _FIRST_DAMPING
        for _ in range(0 if run.blew_up else iterations):
            problem = _LeastSquares(run, self)
            directions = _directions(run, problem.descent)
            before = problem.cost(run)
            while True:
                system = run.system.with_unknowns(run.system.unknowns + problem.step(damping, directions))
                system = replace(system, delays=system.delays.clip(system.rule.earliest, self.log.longest / 2))
                trial = Run(system, self.log, run.states)
                if (gain := before - problem.cost(trial)) > 0:
                    break
                damping *= 5
                if damping > _MOST_DAMPING:
                    return run
            run = trial
            if gain < _PROGRESS * self.rows.sum() and damping < _FIRST_DAMPING:
                break
            damping = max(damping / 8, 1e-11)
        return run

"""x' = A x + B terms(y, u), whose first k states y are the logged ones, and its free run over a whole log.

Time is in steps of an `EvenLog`. Over a step the terms are held at their value in its middle, so that
x[j + 1] = Phi x[j] + Gamma B terms((y[j] + y[j + 1]) / 2, u[j]), which is exact for a linear system. These equations
for all j form one banded triangular system, so neither the run nor its derivatives need a loop over time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sdpi_rl.dynamics.state_space.even_log import EvenLog

Product = tuple[int, ...]
"""A term: the product of these entries of [y, u]."""

NUDGE = 1e-6  # for derivatives by differences
_BLOWN_UP = 1e6
_NEWTON_STEPS = 10
_SOLVED = 1e-7  # the largest error left in a step's equation


@dataclass(frozen=True)
class DelayRule:
    """Which delays a system may have."""

    is_shared: bool  # whether all controls have the same one
    earliest: float = 0.0  # it is negative if a logged input may have acted before its row


@dataclass(frozen=True)
class System:
    """A model, and where it starts in each run of a log."""

    A: np.ndarray  # (n, n)
    B: np.ndarray  # (n, terms)
    terms: tuple[Product, ...]
    first_states: np.ndarray  # (runs, n)
    delays: np.ndarray  # (m,)
    rule: DelayRule

    @property
    def unknowns(self) -> np.ndarray:
        """A, B, the first states and the delays, as one vector."""
        return np.concatenate([self.A.ravel(), self.B.ravel(), self.first_states.ravel(), self.delays])

    def with_unknowns(self, unknowns: np.ndarray) -> System:
        shapes = self.A, self.B, self.first_states
        *parts, delays = np.split(unknowns, np.cumsum([each.size for each in shapes]))
        A, B, first_states = (part.reshape(each.shape) for part, each in zip(parts, shapes))
        return replace(self, A=A, B=B, first_states=first_states, delays=delays)

    def with_term(self, term: Product) -> System:
        """The same dynamics, with one more term whose coefficients are zero."""
        return replace(self, B=np.pad(self.B, ((0, 0), (0, 1))), terms=(*self.terms, term))

    def freedom(self, width: int) -> int:
        """The unknowns that a log of `width` states can tell: any basis and origin of the extra states will do."""
        n = len(self.A)
        return len(self.unknowns) - (n - width) * (n + 1)


def _discretised(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phi = exp(A), and Gamma, the integral of exp(s A) over a step, for A (..., n, n)."""
    from scipy.linalg import expm

    n = A.shape[-1]
    joined = np.zeros((*A.shape[:-2], 2 * n, 2 * n))
    joined[..., :n, :n] = A
    joined[..., :n, n:] = np.eye(n)
    exponential = expm(joined)
    return exponential[..., :n, :n], exponential[..., :n, n:]


def nudged(A: np.ndarray) -> np.ndarray:
    """Copies of A (n * n, n, n), each with one entry raised by `NUDGE`."""
    return A + NUDGE * np.eye(A.size).reshape(-1, *A.shape)


class Run:
    """The free run of a system: `states` (N, n), which are NaN if it `blew_up`. `guess` is a run that is near it."""

    def __init__(self, system: System, log: EvenLog, guess: np.ndarray | None = None) -> None:
        self.system = system
        self.log = log
        self._inputs = log.delayed(system.delays)
        self._width = log.outputs.shape[1]
        self._feeds_back = any(min(term) < self._width for term in system.terms if term)
        self.states = np.zeros((len(log.run), len(system.A))) if guess is None else guess.copy()
        self.states[log.firsts] = system.first_states
        with np.errstate(all="ignore"):
            self._Phi, self._Gamma = _discretised(system.A)
            self.blew_up = not (self._solve() and np.abs(self.states).max() < _BLOWN_UP)
        if self.blew_up:
            self.states = np.full_like(self.states, np.nan)

    @property
    def errors(self) -> np.ndarray:
        """The logged states minus the run's, (N, k)."""
        return self.log.outputs - self.states[:, : self._width]

    def _terms(self, inputs: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """In the middle of each step, (N - 1, terms)."""
        outputs = self.states[:, : self._width]
        variables = np.hstack([(outputs[:-1] + outputs[1:]) / 2 + shift, inputs[:-1]])
        return np.column_stack([variables[:, list(term)].prod(1) for term in self.system.terms])

    def _solve(self) -> bool:
        """Newton's method on all steps at once. One iteration is enough unless a term reads the states."""
        for iteration in range(_NEWTON_STEPS):
            forcing = self._terms(self._inputs) @ (self._Gamma @ self.system.B).T
            defects = self.states[:-1] @ self._Phi.T + forcing - self.states[1:]
            defects[self.log.firsts[1:] - 1] = 0
            if not np.abs(defects).max() < _BLOWN_UP:
                return False
            if iteration and np.abs(defects).max() < _SOLVED:
                return True
            self._linearise()
            self.states += self._response(defects[None])[0]
        return False

    def _linearise(self) -> None:
        """The bands of the equations dx[j + 1] - F[j] dx[j], and what multiplies a change that is added in a step."""
        count, n = self.states.shape
        transitions = np.tile(self._Phi, (count - 1, 1, 1))
        self._implicit = None
        if self._feeds_back:
            half_slopes = np.zeros_like(transitions)
            plain = self._terms(self._inputs)
            for i, shift in enumerate(NUDGE * np.eye(self._width)):
                change = self._terms(self._inputs, shift) - plain
                half_slopes[:, :, i] = change @ (self._Gamma @ self.system.B).T / (2 * NUDGE)
            self._implicit = np.linalg.inv(np.eye(n) - half_slopes)
            transitions = self._implicit @ (transitions + half_slopes)
        transitions[self.log.firsts[1:] - 1] = 0
        bands = np.zeros((count, n, 2 * n))
        for i in range(n):
            bands[:-1, i, n - i : 2 * n - i] = -transitions[:, :, i]
        self._bands = bands.reshape(-1, 2 * n).T

    def _response(self, added: np.ndarray, at_first: np.ndarray | float = 0.0) -> np.ndarray:
        """How the states (P, N, n) change with what is `added` in each step (P, N - 1, n), and to each run's first."""
        from scipy.linalg.lapack import dtbtrs

        if self._implicit is not None:
            added = (added.transpose(1, 0, 2) @ self._implicit.transpose(0, 2, 1)).transpose(1, 0, 2)
        sources = np.empty((len(added), *self.states.shape))
        sources[:, 1:] = added
        sources[:, self.log.firsts] = at_first
        solved, _ = dtbtrs(self._bands, sources.reshape(len(added), -1).T, uplo="L", diag="U", overwrite_b=True)
        return solved.T.reshape(sources.shape)

    def slopes(self, wanted: np.ndarray) -> np.ndarray:
        """The derivatives (wanted.sum(), N, k) of the logged states by those of the `unknowns` marked in `wanted`."""
        system = self.system
        (count, n) = self.states.shape
        by_A, by_B, by_first, by_delay = np.split(
            wanted, np.cumsum([system.A.size, system.B.size, system.first_states.size])
        )
        terms = self._terms(self._inputs)
        added = []
        if by_A.any():
            Phi, Gamma = _discretised(nudged(system.A)[by_A])
            changes = np.concatenate([Phi - self._Phi, (Gamma - self._Gamma) @ system.B], axis=2) / NUDGE
            added.append(np.hstack([self.states[:-1], terms]) @ changes.transpose(0, 2, 1))
        rows, columns = np.nonzero(by_B.reshape(system.B.shape))
        added.append(terms.T[columns, :, None] * self._Gamma.T[rows, None])
        added.append(np.zeros((by_first.sum(), count - 1, n)))
        for nudge in NUDGE * np.eye(len(by_delay))[by_delay]:
            change = self._terms(self.log.delayed(system.delays + nudge)) - terms
            added.append((change @ (self._Gamma @ system.B).T / NUDGE)[None])
        at_first = np.eye(len(wanted), len(by_first), -len(by_A) - len(by_B))[wanted]
        response = self._response(np.concatenate(added), at_first.reshape(-1, *system.first_states.shape))
        return response[:, :, : self._width]

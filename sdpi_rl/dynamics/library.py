"""Sums of products of simple factors: powers, sines and cosines."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.layout import Variable

_LARGEST_TIER = 600


class Factor(NamedTuple):
    """`z - shift`, or the sine or cosine of `frequency * z`, for the variable z with this index."""

    variable: int
    shape: Literal["plain", "sin", "cos"] = "plain"
    frequency: float = 1.0
    shift: float = 0.0


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Form:
    """What a model may depend on."""

    control_degree: int | None = 1  # 1 is affine in u, None any dependence
    timed: bool = False
    angle_powers: bool = False  # of the wrapped angle: costs often use them, but they would make f jump


class Terms:
    """Evaluates a list of terms: variables (V, n) -> (terms, n)."""

    def __init__(self, terms: Sequence[Term]) -> None:
        used = sorted({factor for term in terms for factor in term})
        plain, waves = ([f for f in used if (f.shape == "plain") == wanted] for wanted in (True, False))
        place = {factor: k for k, factor in enumerate([*plain, *waves], 1)}
        depth = max([1, *map(len, terms)])
        rows = [[place[factor] for factor in term] + [0] * (depth - len(term)) for term in terms]
        self.slots = list(torch.tensor(rows, dtype=torch.long).reshape(-1, depth).T.contiguous())
        self.plain, self.waves = (torch.tensor([f.variable for f in fs], dtype=torch.long) for fs in (plain, waves))
        self.shift = _column([f.shift for f in plain]) if any(f.shift for f in plain) else None
        self.frequency = _column([f.frequency for f in waves])
        self.phase = _column([math.pi / 2 * (f.shape == "cos") for f in waves])

    def __call__(self, z: Tensor) -> Tensor:
        plain = z.index_select(0, self.plain.to(z.device))
        rows = [torch.ones_like(z[:1]), plain if self.shift is None else plain - self.shift.to(z)]
        if len(self.waves):
            angles = z.index_select(0, self.waves.to(z.device)) * self.frequency.to(z) + self.phase.to(z)
            rows.append(angles.sin())
        factors = torch.cat(rows)
        product = factors.index_select(0, self.slots[0].to(z.device))
        for slot in self.slots[1:]:
            product = product * factors.index_select(0, slot.to(z.device))
        return product


def _column(values: list[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)[:, None]


class SparseSum:
    """Outputs that are each a sum of a few terms. `coefficients` is (outputs, terms)."""

    def __init__(self, terms: Sequence[Term], coefficients: np.ndarray) -> None:
        self.terms, self.coefficients = list(terms), torch.tensor(coefficients)
        self._evaluate = Terms(terms)

    def __call__(self, z: Tensor) -> Tensor:
        return self.coefficients.to(z) @ self._evaluate(z)

    def is_a_formula(self, z: Tensor) -> bool:
        """Whether it may be trusted beyond the data z. Many nonlinear terms that cancel are a mere curve fit."""
        curved = torch.tensor([len(term) > 1 or any(f.shape != "plain" for f in term) for term in self.terms])
        sizes = self.coefficients.abs() * self._evaluate(z).std(1) * curved
        spread = self(z).std(1)
        return bool((sizes.sum(1) <= 4 * spread).all() and ((sizes > 1e-3 * spread[:, None]).sum(1) <= 10).all())

    def describe(self, variables: Sequence[Variable], outputs: Sequence[str]) -> str:
        """One equation per output."""
        lines = []
        for name, row in zip(outputs, self.coefficients.tolist()):
            parts = [
                f"{'-' if c < 0 else '+'} {abs(c):.4g} {_spell(term, variables)}".rstrip()
                for c, term in zip(row, self.terms)
                if c
            ]
            text = " ".join(parts).removeprefix("+ ") or "0"
            lines.append(f"{name} = {'-' + text[2:] if text.startswith('- ') else text}")
        return "\n".join(lines)


def _spell(term: Term, variables: Sequence[Variable]) -> str:
    words = []
    for factor, repeats in itertools.groupby(term):
        word, power = variables[factor.variable].name, len(list(repeats))
        if factor.shape != "plain":
            word = f"{factor.shape}({'' if factor.frequency == 1 else f'{factor.frequency:.4g} '}{word})"
        elif factor.shift:
            word = f"({word} {'-' if factor.shift > 0 else '+'} {abs(factor.shift):.12g})"
        words.append(word if power == 1 else f"{word}^{power}")
    return " ".join(words)


def _waves(variable: int, *frequencies: float) -> list[Factor]:
    return [Factor(variable, shape, frequency) for frequency in frequencies for shape in ("sin", "cos")]


def tiers(variables: Sequence[Variable], z: np.ndarray, form: Form, chosen: Sequence[Term]) -> list[list[Term]]:
    """Growing libraries for data z (V, n), simplest first: each entry holds the terms that it adds.

    The last multiplies the terms `chosen` so far by one more factor, which reaches high degrees cheaply.
    """
    low, high = z.min(1), z.max(1)
    basic: list[Factor] = []
    waves: list[Factor] = []
    overtones: list[Factor] = []
    flags: list[Term] = [()]
    for k, variable in enumerate(variables):
        centre, half = (low[k] + high[k]) / 2, (high[k] - low[k]) / 2
        if half == 0 or (variable.kind == "time" and not form.timed):
            continue
        if variable.kind == "flag":
            flags.append((Factor(k),))
        elif variable.period:
            turn = 2 * math.pi / variable.period
            basic += _waves(k, turn) + [Factor(k)] * form.angle_powers
            overtones += _waves(k, 2 * turn, 3 * turn)
        else:
            # Powers of a variable far from zero are nearly collinear, so it is measured from a round value.
            shift = round(centre, -math.floor(math.log10(half))) if abs(centre) > 3 * half else 0.0
            basic.append(Factor(k, shift=float(shift)))
            switch = np.isin(z[k], (low[k], high[k])).all()
            if 0.1 < half < 50 and not switch and (variable.kind != "control" or form.control_degree is None):
                waves += _waves(k, 1.0)
                overtones += _waves(k, 2.0, 3.0, math.pi, 2 * math.pi)

    def products(factors: list[Factor], degree: int) -> Iterator[Term]:
        controls = [f for f in factors if variables[f.variable].kind == "control"]
        others = [f for f in factors if f not in controls]
        for size in range(degree + 1):
            for in_u in range(min(size, form.control_degree or size) + 1):
                for head in itertools.combinations_with_replacement(others, size - in_u):
                    for tail in itertools.combinations_with_replacement(controls, in_u):
                        yield tuple(sorted(head + tail))

    def affordable(factors: list[Factor], degree: int) -> list[Term]:
        terms = list(itertools.islice(products(factors, degree), _LARGEST_TIER + 1))
        if len(terms) > _LARGEST_TIER:  # too many variables for all their products: keep the pure powers
            terms = [term for factor in factors for term in products([factor], degree)]
            return terms if len(factors) * degree <= _LARGEST_TIER else []
        marks = flags if len(terms) * len(flags) <= _LARGEST_TIER else [()]
        return [tuple(sorted(term + mark)) for mark in marks for term in terms]

    libraries = [[term + mark for mark in flags for term in products(basic, 1)]]
    libraries += [affordable(basic, 2), affordable(basic, 3), affordable(waves, 1), affordable(basic + waves, 2)]
    libraries += [affordable(overtones, 1), affordable(basic, 4), affordable(basic, 5), affordable(basic + waves, 3)]
    seen = {term for library in libraries for term in library}
    allowed = {factor for term in seen for factor in term}
    chosen = [term for term in chosen if allowed.issuperset(term)]
    grown = [*chosen, *(tuple(sorted((*term, factor))) for term in chosen for factor in basic + waves)]
    most = form.control_degree or math.inf
    grown = [t for t in grown if t not in seen and sum(variables[f.variable].kind == "control" for f in t) <= most]
    libraries.append(list(dict.fromkeys(grown))[:_LARGEST_TIER])
    seen = set()
    result = []
    for library in libraries:
        if new := [term for term in dict.fromkeys(library) if term not in seen]:
            seen.update(new)
            result.append(new)
    return result

"""Sums of products of simple factors: powers, sines, cosines and a few more."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.layout import Variable


class Factor(NamedTuple):
    """`z - shift`, or a function of `frequency * z`, for the variable z with this index."""

    variable: int
    shape: Literal["plain", "sin", "cos", "abs", "tanh"] = "plain"
    frequency: float = 1.0
    shift: float = 0.0


Term = tuple[Factor, ...]


_FUNCTIONS = {"plain": None, "sin": torch.sin, "cos": torch.cos, "abs": torch.abs, "tanh": torch.tanh}


class Terms:
    """Evaluates a list of terms: variables (V, n) -> (terms, n)."""

    def __init__(self, terms: Sequence[Term]) -> None:
        used = sorted({factor for term in terms for factor in term}, key=lambda factor: (factor.shape, factor))
        place = {factor: k for k, factor in enumerate(used, 1)}
        depth = max([1, *map(len, terms)])
        rows = [[place[factor] for factor in term] + [0] * (depth - len(term)) for term in terms]
        self.slots = list(torch.tensor(rows, dtype=torch.long).reshape(-1, depth).T.contiguous())
        self.variables = torch.tensor([factor.variable for factor in used], dtype=torch.long)
        self.shift = _column([f.shift for f in used]) if any(f.shift for f in used) else None
        self.frequency = _column([f.frequency for f in used]) if any(f.frequency != 1 for f in used) else None
        self.counts = Counter(factor.shape for factor in used)

    def __call__(self, z: Tensor) -> Tensor:
        inputs = z.index_select(0, self.variables.to(z.device))
        inputs = inputs if self.shift is None else inputs - self.shift.to(z)
        inputs = inputs if self.frequency is None else inputs * self.frequency.to(z)
        rows = [torch.ones_like(z[:1])]
        start = 0
        for shape, count in self.counts.items():
            function = _FUNCTIONS[shape]
            part = inputs[start : start + count]
            rows.append(part if function is None else function(part))
            start += count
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
        self.terms = list(terms)
        self.coefficients = torch.tensor(coefficients)
        self._evaluate = Terms(terms)

    def __call__(self, z: Tensor) -> Tensor:
        return self.coefficients.to(z) @ self._evaluate(z)

    @property
    def curved(self) -> Tensor:
        """Which terms are not linear."""
        return torch.tensor([len(term) > 1 or any(f.shape != "plain" for f in term) for term in self.terms])

    def is_a_formula(self, z: Tensor) -> bool:
        """Whether it may be trusted beyond the data z. Many nonlinear terms that cancel are a mere curve fit."""
        sizes = self.coefficients.abs() * self._evaluate(z).std(1) * self.curved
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
        word = variables[factor.variable].name
        power = len(list(repeats))
        if factor.shape != "plain":
            word = f"{factor.shape}({'' if factor.frequency == 1 else f'{factor.frequency:.4g} '}{word})"
        elif factor.shift:
            word = f"({word} {'-' if factor.shift > 0 else '+'} {abs(factor.shift):.12g})"
        words.append(word if power == 1 else f"{word}^{power}")
    return " ".join(words)

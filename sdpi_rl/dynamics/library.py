"""The terms that a sparse model may choose from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sdpi_rl.dynamics.excitation import unexcited_pairs
from sdpi_rl.dynamics.layout import Variable
from sdpi_rl.dynamics.terms import Factor, Term

_LARGEST_TIER = 500  # terms: their Gram matrix must stay cheap
_MOST_FACTORS = 7  # enough for a rigid body's rotations


@dataclass(frozen=True)
class Form:
    """What a model may depend on."""

    control_degree: int | None = 1  # 1 is affine in u, None any dependence
    timed: bool = False
    angle_powers: bool = False  # of the wrapped angle: costs often use them, but they would make f jump
    linear: bool = False
    extra_states: int | None = None  # of a state-space model, which is fitted to its free run and not step by step


def _waves(variable: int, *frequencies: float) -> list[Factor]:
    return [Factor(variable, shape, frequency) for frequency in frequencies for shape in ("sin", "cos")]


class Library:
    """Products of the factors that suit data z (V, n). `tiers` lists the commonest, in groups, simplest first."""

    def __init__(self, variables: Sequence[Variable], z: np.ndarray, form: Form) -> None:
        self.is_control = [variable.kind == "control" for variable in variables]
        self.control_degree = form.control_degree or _MOST_FACTORS
        self.unexcited = unexcited_pairs(variables, z)
        basic: list[Factor] = []
        waves: list[Factor] = []
        overtones: list[Factor] = []
        bends: list[Term] = []
        self.flags: list[Term] = [()]
        for k, (variable, low, high) in enumerate(zip(variables, z.min(1), z.max(1))):
            centre = (low + high) / 2
            half = (high - low) / 2
            if half == 0 or (variable.kind == "time" and not form.timed):
                continue
            if variable.kind == "flag":
                self.flags.append((Factor(k),))
            elif variable.period:
                turn = 2 * math.pi / variable.period
                basic += _waves(k, turn) + [Factor(k)] * form.angle_powers
                overtones += _waves(k, 2 * turn, 3 * turn)
            else:
                # Powers of a variable far from zero are nearly collinear, so it is measured from a round value.
                shift = round(centre, -math.floor(math.log10(half))) if abs(centre) > 3 * half else 0.0
                basic.append(Factor(k, shift=float(shift)))
                switch = np.isin(z[k], (low, high)).all()
                if switch or (variable.kind == "control" and form.control_degree is not None):
                    continue
                if low < 0 < high:  # friction, drag and saturation
                    bends += [(Factor(k, "abs"),), (Factor(k, "abs"), Factor(k))]
                    bends += [(Factor(k, "tanh"),)] * bool(0.1 < half < 50)
                if 0.1 < half < 50:
                    waves += _waves(k, 1.0)
                    overtones += _waves(k, 2.0, 3.0, math.pi, 2 * math.pi)
        self.factors = basic + waves
        self.known = {*self.factors, *overtones, *itertools.chain(*self.flags, *bends)}
        plan = [(basic, 2), (basic, 3), (waves, 1), (self.factors, 2), (overtones, 1), (basic, 4), (basic, 5)]
        groups = [[term + flag for flag in self.flags for term in self._products(basic, 1)]]
        groups += [self._affordable(factors, degree) for factors, degree in [*plan, (self.factors, 3)]]
        groups.insert(5, bends[:_LARGEST_TIER])
        self.only = set(groups[0]) if form.linear else None
        self.tiers: list[list[Term]] = []
        seen: set[Term] = set()
        for group in groups:
            if new := [term for term in dict.fromkeys(group) if term not in seen and self._is_shown(term)]:
                seen.update(new)
                self.tiers.append(new)

    def _products(self, factors: list[Factor], degree: int) -> Iterator[Term]:
        controls, others = ([f for f in factors if self.is_control[f.variable] == kind] for kind in (True, False))
        for size in range(degree + 1):
            for in_u in range(min(size, self.control_degree) + 1):
                for head in itertools.combinations_with_replacement(others, size - in_u):
                    for tail in itertools.combinations_with_replacement(controls, in_u):
                        yield tuple(sorted(head + tail))

    def _affordable(self, factors: list[Factor], degree: int) -> list[Term]:
        terms = list(itertools.islice(self._products(factors, degree), _LARGEST_TIER + 1))
        if len(terms) > _LARGEST_TIER:  # too many variables for all their products: keep the pure powers
            terms = [term for factor in factors for term in self._products([factor], degree)]
            return terms if len(factors) * degree <= _LARGEST_TIER else []
        flags = self.flags if len(terms) * len(self.flags) <= _LARGEST_TIER else [()]
        return [term + flag for flag in flags for term in terms]

    def _is_shown(self, term: Term) -> bool:
        """Whether the data can tell the term from simpler ones."""
        if self.only is not None:
            return term in self.only
        pairs = itertools.permutations((factor.variable for factor in term), 2)
        return not self.unexcited or self.unexcited.isdisjoint(pairs)

    def allows(self, term: Term) -> bool:
        """Whether the term has the library's form, be it in a tier or not."""
        in_u = sum(self.is_control[factor.variable] for factor in term)
        fits = len(term) <= _MOST_FACTORS and in_u <= self.control_degree
        return fits and self.known.issuperset(term) and self._is_shown(term)

    def neighbours(self, term: Term) -> Iterator[Term]:
        """The terms with one factor more, one fewer or one changed. They reach degrees that no tier can afford."""
        for stem in dict.fromkeys([term, *(term[:k] + term[k + 1 :] for k in range(len(term)))]):
            yield from filter(self.allows, [stem, *(tuple(sorted((*stem, factor))) for factor in self.factors)])

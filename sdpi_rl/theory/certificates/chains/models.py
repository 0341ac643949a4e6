"""Taylor models of a chain's formulas."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from sdpi_rl.theory.certificates.candidate import Candidate
from sdpi_rl.theory.certificates.chains.terms import Formula
from sdpi_rl.theory.certificates.residuals import ORDER
from sdpi_rl.theory.certificates.stencils import Quotient, enclose_stencil
from sdpi_rl.theory.enclosures.functions import stack
from sdpi_rl.theory.enclosures.monomials import monomials
from sdpi_rl.theory.enclosures.operations import BACK_END, Unsupported
from sdpi_rl.theory.enclosures.taylor import Taylor

Kinks = tuple[tuple[int, int], ...]
"""Formulas, and the columns of their first sites."""
OnCells = Callable[[np.ndarray, np.ndarray], list[Quotient]]
"""Cells (B, 1 + span) of tau and a few sites -> some quantities on their widened cubes."""

_KINKED, _MOST_KINKS = ("abs", "minimum", "maximum"), 2  # each adds a variable, and half to a cell's cost
_AT_ONCE = 512  # new cells. More would not stay in the cache at the stencil's high order


def remembered(enclose: OnCells) -> OnCells:
    """`enclose`, run once for each cell. Many cells of a window have the same cell on a bond."""
    rows: dict[bytes, np.ndarray] = {}

    def recall(low: np.ndarray, high: np.ndarray) -> list[Quotient]:
        basis = monomials(low.shape[1], ORDER)
        keys = [cell.tobytes() for cell in np.hstack([low, high])]
        new = list({key: i for i, key in enumerate(keys) if key not in rows}.values())
        for cells in (new[start : start + _AT_ONCE] for start in range(0, len(new), _AT_ONCE)):
            models = [quotient.on(basis) for quotient in enclose(low[cells], high[cells])]
            table = np.array([np.vstack([model.coefficients, model.error]) for model in models])
            rows.update(zip((keys[i] for i in cells), np.moveaxis(table, -1, 0).copy()))
        table = np.stack([rows[key] for key in keys], axis=-1)
        size = len(basis)
        return [Quotient(basis, part[:size], part[size], part[size + 1 :]) for part in table]

    return recall


def _named(model: Taylor, variable: int) -> Taylor:
    """The same function, with its remainder written as a multiple of a new variable."""
    coefficients = model.padded(len(model.basis)).copy()
    error = model.error.copy()
    movable = np.isfinite(error[0]) & (coefficients[model.basis.position(variable)] == 0)
    coefficients[model.basis.position(variable), movable], error[0, movable] = error[0, movable], 0.0
    return Taylor(model.basis, coefficients, error, model.span, model.varies | 1 << variable)


class Shared:
    """What the windows of one chain have in common."""

    def __init__(self, candidate: Candidate, formulas: Sequence[Formula], timed: dict[str, int | None]) -> None:
        """`timed` holds each total's term of time alone."""
        self.candidate = candidate
        self.formulas = formulas
        self.timed = timed
        self.h = float(candidate.equation.h[0])
        self.stencil = functools.cache(lambda number: remembered(functools.partial(self._stencil, number)))
        """W's term with this formula -> its time derivative, then each site's forward and backward quotient."""

    def evaluate(
        self, terms: Sequence[tuple[int, int]], t: Taylor, x: Taylor, u: Taylor | None = None, kinks: Kinks = ()
    ) -> Taylor:
        """The sum (B,) of formulas whose first sites are these columns of x. `u` is the one control they may read.

        The remainder of each of the `kinks` becomes a variable of its own, after those of t and x.
        """

        @functools.cache
        def model(number: int, column: int) -> Taylor:
            operation, data, operands = self.formulas[number]
            parts = [model(operand, column + offset) for operand, offset in operands]
            if operation == "linear":
                return (stack(parts) @ np.array(data)[:, None])[:, 0]
            if operation == "constant":
                return Taylor.constant(t.basis, np.full(t.shape, data))
            if operation == "x":
                return x[:, column]
            if not parts:
                return t if operation == "t" or u is None else u
            try:
                result = BACK_END[operation](*parts)
            except Unsupported as error:
                raise Unsupported(f"verify=True has no enclosure for {error}, which this chain uses.") from None
            return (
                _named(result, 1 + x.shape[1] + kinks.index((number, column))) if (number, column) in kinks else result
            )

        total = sum((model(*term) for term in terms), Taylor.constant(t.basis, np.zeros(t.shape)))
        model.cache_clear()
        return total

    def reused_kinks(self, terms: Sequence[tuple[int, int]]) -> Kinks:
        """The kinks in the state that these terms read more than once. Their remainders may cancel."""
        uses: Counter[tuple[int, int]] = Counter()

        @functools.cache
        def reads_control(number: int, column: int) -> bool:
            operands = [(operand, column + offset) for operand, offset in self.formulas[number].operands]
            uses.update(operands)
            return sum(reads_control(*operand) for operand in operands) > 0 or self.formulas[number].operation == "u"

        for term in terms:
            reads_control(*term)
        kinks = [use for use, count in uses.items() if count > 1 and self.formulas[use[0]].operation in _KINKED]
        return tuple(kink for kink in kinks if not reads_control(*kink))[:_MOST_KINKS]

    def _stencil(self, number: int, low: np.ndarray, high: np.ndarray) -> list[Quotient]:
        value = functools.partial(self.evaluate, [(number, 0)])
        h = np.full(low.shape[1] - 1, self.h)
        _, rate, differences = enclose_stencil(value, h, {}, low, high)
        return [rate, *(quotient for pair in differences for quotient in pair)]

"""Torch's matrix operations, in primitives. Factorisations are written out, which suits a mass matrix's size."""

from __future__ import annotations

import numpy as np
import torch

from sdpi_rl.graphs.pointwise import Rule
from sdpi_rl.graphs.symbols import Symbol, join, log, matmul, sign, sqrt, total, where

# Up to this size cofactors cost no more than elimination, and need no pivot, so the result has no branches.
_MOST_BY_COFACTORS = 3


def _transposed(a: Symbol) -> Symbol:
    return a.movedim(-1, -2)


def _identity(a: Symbol) -> Symbol:
    return a.lift(torch.eye(a.shape[-1], dtype=torch.float64).expand(a.shape))


def _cofactors(a: Symbol) -> Symbol:
    size = a.shape[-1]
    if size == 1:
        return _identity(a)
    others = torch.tensor([[j for j in range(size) if j != i] for i in range(size)])
    signs = (-1.0) ** (torch.arange(size)[:, None] + torch.arange(size))
    return _determinant(a[..., others[:, None, :, None], others[None, :, None, :]]) * signs


def _eliminated(rows: Symbol) -> tuple[Symbol, Symbol]:
    """An augmented matrix made upper triangular with partial pivoting, and the sign of its row exchanges."""
    listed = [rows[..., i : i + 1, :] for i in range(rows.shape[-2])]
    parity = rows.lift(1.0)
    for j in range(len(listed)):
        for i in range(j + 1, len(listed)):
            swap = abs(listed[i][..., j : j + 1]) > abs(listed[j][..., j : j + 1])
            listed[j], listed[i] = where(swap, listed[i], listed[j]), where(swap, listed[j], listed[i])
            parity = (1 - 2 * swap[..., 0, 0]) * parity
        pivot = listed[j][..., j : j + 1]
        for i in range(j + 1, len(listed)):
            listed[i] = listed[i] - listed[i][..., j : j + 1] / where(abs(pivot) > 0, pivot, 1.0) * listed[j]
    return join(listed, -2), parity


def _determinant(a: Symbol) -> Symbol:
    if a.shape[-1] <= _MOST_BY_COFACTORS:
        return total(a[..., 0, :] * _cofactors(a)[..., 0, :])
    upper, product = _eliminated(a)
    for i in range(a.shape[-1]):
        product = upper[..., i, i] * product
    return product


def _substituted(a: Symbol, b: Symbol, upper: bool, left: bool = True, unitriangular: bool = False) -> Symbol:
    """The solution of a triangular system."""
    if not left:
        return _transposed(_substituted(_transposed(a), _transposed(b), not upper, True, unitriangular))
    solved: dict[int, Symbol] = {}
    for i in sorted(range(a.shape[-1]), reverse=upper):
        row = b[..., i : i + 1, :] - sum(a[..., i : i + 1, j : j + 1] * known for j, known in solved.items())
        solved[i] = row / (1 if unitriangular else a[..., i : i + 1, i : i + 1])
    return join([solved[i] for i in sorted(solved)], -2)


def _solved(a: Symbol, b: Symbol, left: bool = True, check_errors: bool = False) -> Symbol:
    if not left:
        return _transposed(_solved(_transposed(a), _transposed(b)))
    if len(b.shape) == 1 or b.shape == a.shape[:-1]:
        return (
            _solved(a, b[..., None, None].movedim(-1, 0))[0, ..., 0]
            if len(a.shape) > 2
            else _solved(a, b[:, None])[:, 0]
        )
    size = a.shape[-1]
    if size <= _MOST_BY_COFACTORS:
        return matmul(_transposed(_cofactors(a)), b) / _determinant(a)[..., None, None]
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    rows, _ = _eliminated(join([part.moved(lambda z: z.expand(*batch, -1, -1)) for part in (a, b)]))
    return _substituted(rows[..., :size], rows[..., size:], upper=True)


def _cholesky(a: Symbol, upper: bool = False, check_errors: bool = False) -> Symbol:
    if upper:
        return _transposed(_cholesky(_transposed(a)))
    columns: list[Symbol] = []
    for j in range(a.shape[-1]):
        rest = a[..., j : j + 1] - sum(column * column[..., j : j + 1, :] for column in columns)
        columns.append(where(torch.arange(a.shape[-1])[:, None] >= j, rest / sqrt(rest[..., j : j + 1, :]), 0.0))
    return join(columns)


def _cholesky_solve(b: Symbol, factor: Symbol, upper: bool = False) -> Symbol:
    lower = _transposed(factor) if upper else factor
    return _substituted(_transposed(lower), _substituted(lower, b, upper=False), upper=True)


def _cross(a: Symbol, b: Symbol, dim: int = -1) -> Symbol:
    a = a.movedim(dim, -1)
    b = b.movedim(dim, -1)
    after = [1, 2, 0]
    before = [2, 0, 1]
    return (a[..., after] * b[..., before] - a[..., before] * b[..., after]).movedim(-1, dim)


def _with(extras: int, rule: Rule) -> Rule:
    """Torch also returns pivots and error codes, which have no meaning here."""
    return lambda a, *args, **named: (rule(a, *args, **named), *[a.lift(0)] * extras)


NUMBERS: dict[str, Rule] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), lambda c, a, b, beta=1, alpha=1: matmul(a, b) * alpha + c * beta),
    "linalg_cross": _cross,
    "trace": lambda a: total(a.moved(torch.diagonal)),
    "_linalg_slogdet": lambda a: (sign(_determinant(a)), log(abs(_determinant(a))), a.lift(0), a.lift(0)),
    "_linalg_det": _with(2, _determinant),
    "_linalg_solve_ex": _with(3, _solved),
    "linalg_inv_ex": _with(1, lambda a, check_errors=False: _solved(a, _identity(a))),
    "linalg_cholesky_ex": _with(1, _cholesky),
    "cholesky": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda factor, upper=False: _cholesky_solve(_identity(factor), factor, upper),
    "linalg_solve_triangular": _substituted,
    "_linalg_check_errors": lambda *args, **named: None,
}

"""The linear algebra of a Gauss-Newton step. On a CPU it calls BLAS through SciPy, which has the symmetric routines."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

_ITERATIONS = 6  # of conjugate gradients. Each costs a twentieth of a new factor; with fewer, the fit ends coarser.


def gram(rows: Tensor) -> Tensor:
    """rows' rows. On a CPU only its upper triangle is filled, which halves the work."""
    if not rows.is_cpu:
        return rows.T @ rows
    from scipy.linalg import get_blas_funcs

    transposed = not rows.is_contiguous()
    array = rows.numpy() if transposed else rows.numpy().T
    return torch.from_numpy(get_blas_funcs("syrk", [array])(1.0, array, trans=transposed, lower=True).T)


def _times_gram(rows: Tensor, vector: Tensor) -> Tensor:
    """rows' rows vector."""
    if not rows.is_cpu:
        return rows @ vector @ rows
    return torch.from_numpy(rows.numpy() @ vector.numpy() @ rows.numpy())


@dataclass(frozen=True)
class Factor:
    """A positive definite matrix M, held as its Cholesky factor."""

    lower: Tensor

    @staticmethod
    def of(normal: Tensor, ridge: Tensor) -> Factor | None:
        """M = normal + diag(ridge), for a result of `gram`. None when rounding has made it indefinite."""
        damped = normal.clone()
        damped.diagonal().add_(ridge)
        if not normal.is_cpu:
            lower, failed = torch.linalg.cholesky_ex(damped)
            return None if failed else Factor(lower)
        from scipy.linalg import get_lapack_funcs

        array = damped.numpy().T
        array, failed = get_lapack_funcs("potrf", [array])(array, lower=True, overwrite_a=True, clean=False)
        return None if failed else Factor(torch.from_numpy(array))

    def solve(self, right: Tensor) -> Tensor:
        """M^-1 right."""
        if not right.is_cpu:
            half = torch.linalg.solve_triangular(self.lower, right[:, None], upper=False)
            return torch.linalg.solve_triangular(self.lower.T, half, upper=True)[:, 0]
        from scipy.linalg import get_blas_funcs

        array = self.lower.numpy()
        divide = get_blas_funcs("trsv", [array])
        return torch.from_numpy(divide(array, divide(array, right.numpy(), lower=True), lower=True, trans=1))

    def solve_blended(self, rows: Tensor, damping: float, share: float, right: Tensor) -> Tensor:
        """About ((1 - share) M + share (rows' rows + damping))^-1 right, by conjugate gradients preconditioned by M."""
        solution = torch.zeros_like(right)
        left = right
        tiny = torch.finfo(right.dtype).tiny
        direction = self.solve(left)
        image = left  # always M direction, so M itself is never needed
        size = left @ direction
        for _ in range(_ITERATIONS):
            product = image.lerp(_times_gram(rows, direction) + damping * direction, share)
            length = size / (direction @ product).clamp(min=tiny)
            solution = solution + length * direction
            left = left - length * product
            divided = self.solve(left)
            before = size.clamp(min=tiny)
            size = left @ divided
            direction = divided + size / before * direction
            image = left + size / before * image
        return solution

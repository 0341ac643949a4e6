"""The scheme as a jump process: its rates, and the envelope that keeps them non-negative."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.scheme.arguments import per_coordinate


def jump_rates(drift: Any, h: float, N: Any) -> tuple[Tensor, Tensor]:
    """The rates (N_i + f_i / 2) / h and (N_i - f_i / 2) / h of the jumps by +h and -h, each shaped as `drift` (..., d).

    A negative rate is returned as it is: it means that the scheme is not monotone there.
    """
    drift = torch.atleast_1d(torch.as_tensor(drift, dtype=torch.float64))
    N = per_coordinate("N", N, drift.shape[-1]).to(drift)
    h = positive_number("h", h)
    return (N + drift / 2) / h, (N - drift / 2) / h


def total_rate(h: float, N: Any, dim: int | None = None) -> float:
    """2 sum(N_i) / h, the rate of all jumps together. No policy changes it."""
    dim = None if dim is None else whole_number("dim", dim)
    return 2 * float(per_coordinate("N", N, dim).sum()) / positive_number("h", h)


def monotone_envelope(drift: Any, model_error: Any = 0.0) -> Tensor:
    """The least N (d,) with |f_i| + model_error_i <= 2 N_i for every row of `drift` (..., d).

    With a model's drift and its componentwise error, that N keeps the model's scheme and the true one monotone.
    """
    drift = torch.atleast_2d(torch.as_tensor(drift, dtype=torch.float64))
    error = torch.as_tensor(model_error, dtype=torch.float64, device=drift.device)
    if drift.isnan().any() or not (error >= 0).all():
        raise ValueError(f"drift must hold no NaN and model_error must be at least 0, got {drift} and {error}.")
    return (drift.abs().flatten(0, -2).amax(0) + error) / 2


def is_monotone(drift: Any, N: Any, model_error: Any = 0.0) -> bool:
    """Whether N is at least `monotone_envelope(drift, model_error)` in every coordinate."""
    needed = monotone_envelope(drift, model_error)
    return bool((needed <= per_coordinate("N", N, len(needed)).to(needed)).all())

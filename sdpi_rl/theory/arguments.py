"""Checks on the arguments of the theory's functions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor


def non_negative(**values: float) -> None:
    """Refuse NaN and negative sizes, which would turn a bound into nonsense. Infinity is allowed."""
    for name, value in values.items():
        if not float(value) >= 0:
            raise ValueError(f"{name} must be a number of at least 0, got {value!r}.")


def probabilities(*, strict: bool = False, **values: float) -> None:
    """Refuse anything outside [0, 1], or outside (0, 1) when `strict`."""
    for name, value in values.items():
        if not (0 < value < 1 if strict else 0 <= value <= 1):
            raise ValueError(f"{name} must be a probability in {'(0, 1)' if strict else '[0, 1]'}, got {value!r}.")


def per_coordinate(name: str, values: Any, dim: int | None = None) -> Tensor:
    """A positive number, or one per coordinate, as float64 (dim,). Without `dim` a number means one coordinate."""
    vector = values.detach().double() if isinstance(values, Tensor) else torch.tensor(np.array(values, dtype=float))
    if vector.ndim > 1 or not vector.numel() or not ((vector > 0) & (vector < math.inf)).all():
        raise ValueError(f"{name} must be a finite number above 0, or one per coordinate, got {values!r}.")
    if dim is not None and vector.numel() not in (1, dim):
        raise ValueError(f"{name} has {vector.numel()} entries, but there are {dim} coordinates.")
    return vector.reshape(-1).expand(dim or vector.numel())


def product(a: float, b: float) -> float:
    """a b, where zero times infinity is zero: an event that never happens costs nothing."""
    return float(a) * float(b) if a and b else 0.0

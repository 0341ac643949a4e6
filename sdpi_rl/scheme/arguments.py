"""An equation from a user's h and N, checked."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.scheme.equation import Equation


def per_coordinate(name: str, values: Any, dim: int | None = None) -> Tensor:
    """A positive number, or one per coordinate, as float64 (dim,). Without `dim` a number means one coordinate."""
    vector = values.detach().double() if isinstance(values, Tensor) else torch.tensor(np.array(values, dtype=float))
    if vector.ndim > 1 or not vector.numel() or not ((vector > 0) & (vector < math.inf)).all():
        raise ValueError(f"{name} must be a finite number above 0, or one per coordinate, got {values!r}.")
    if dim is not None and vector.numel() not in (1, dim):
        raise ValueError(f"{name} has {vector.numel()} entries, but there are {dim} coordinates.")
    return vector.reshape(-1).expand(dim or vector.numel())


def beyond_the_theory(problem: Problem) -> str:
    """A sentence that names what the jump chain's theory does not cover in `problem`, or nothing."""
    features = problem.features() + ([] if problem.controls.bounds.is_bounded else ["infinite control limits"])
    listed = " and ".join(features)
    return listed and f"The error bounds of the semi-discrete equation do not cover a problem with {listed}."


def equation_of(problem: Problem, h: float, N: Any, device: torch.device | str = "cpu") -> Equation:
    """A user's equation, checked."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an sdpi_rl.Problem, got {problem!r}.")
    if reason := beyond_the_theory(problem):
        raise ValueError(reason)
    shifts = per_coordinate("h", h, problem.dim).to(device, copy=True)
    return Equation(problem, shifts, per_coordinate("N", N, problem.dim).to(device, copy=True))

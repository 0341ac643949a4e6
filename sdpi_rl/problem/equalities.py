"""Equalities among the constraints, which a user writes as two opposite inequalities."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem.definition import Definition

_POINTS = 64


@torch.no_grad()
def equalities(problem: Definition) -> Tensor:
    """Which constraints, (k,) booleans, depend on the control and are a negative multiple of another."""
    assert problem.constraints is not None
    t, x, u = problem.probe(_POINTS, problem.domain, torch.Generator().manual_seed(0))
    values = problem.constraints(t, x, u).nan_to_num(0.0, 0.0, 0.0)
    is_steered = (problem.constraints(t, x, u.roll(1, 0)).nan_to_num(0.0, 0.0, 0.0) != values).any(0)
    directions = torch.nn.functional.normalize(values[:, is_steered], dim=0)
    return is_steered.masked_scatter(is_steered, (directions.T @ directions < -1 + 1e-12).any(1))

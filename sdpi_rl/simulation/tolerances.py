"""How large a violation is, next to the constraint that it breaks."""

from __future__ import annotations

import torch

from sdpi_rl.problem import Problem

_KEPT = 1e-3  # of a constraint's range


@torch.no_grad()
def tolerance(problem: Problem) -> float:
    """The violation that still counts as none: 0.1% of the smallest range of a constraint or a target's condition.

    A range is the furthest that the function gets from zero, over the domain, the times and the controls.
    """
    point = problem.probe(256, problem.domain, torch.Generator().manual_seed(0))
    ranges = [f(*f.own(*point)).abs().amax(0) for f in (problem.constraints, problem.target) if f is not None]
    return _KEPT * min((size for part in ranges for size in part.tolist() if size > 0), default=0.0)

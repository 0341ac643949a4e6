"""The policy that acts, which is all that a closed-loop statement needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Policy


@dataclass(frozen=True)
class Actor:
    """A policy that holds each control for `dt`, and the cost to go that comes with it, both at physical time."""

    problem: Problem
    policy: Policy
    dt: float
    cost_to_go: Callable[[Tensor, Tensor], Tensor]
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)
    is_greedy: bool = True
    on_model: bool = False
    """Whether the problem's dynamics were learned."""

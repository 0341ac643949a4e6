"""The policy that acts, which is all that a closed-loop statement needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Controller, Policy
from sdpi_rl.simulation.plant import Plant


@dataclass(frozen=True)
class Actor:
    """A policy that holds each control for `dt`, and the cost to go that comes with it, both at physical time."""

    problem: Problem
    policy: Policy | Controller
    dt: float
    cost_to_go: Callable[[Tensor, Tensor], Tensor]
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)
    is_greedy: bool = True
    on_model: bool = False
    """Whether the problem's dynamics were learned."""
    plant: Plant | None = None
    differences: tuple[str, ...] = ()
    """In what the problem and the plant differ from those that the policy was trained for."""

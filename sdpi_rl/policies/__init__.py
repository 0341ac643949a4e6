"""Feedback laws. Each is immutable, says what is saved of it, and can be recorded for export."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from sdpi_rl.checks import require_known
from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.policies.greedy import GreedyPolicy
from sdpi_rl.policies.lookahead import LookaheadPolicy
from sdpi_rl.policies.midpoint import MidpointPolicy
from sdpi_rl.problem import Problem


class Law(Protocol):
    """A policy that training can end with."""

    @property
    def kind(self) -> str: ...

    @property
    def follows_value(self) -> bool:
        """Whether it is derived from the value, so that the value cannot change without it."""

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d) -> control (B, m)."""

    def tensors(self) -> dict[str, Tensor]:
        """What is saved of it, besides the value."""


def policy_from_tensors(
    kind: str, tensors: dict[str, Tensor], problem: Problem, greedy: GreedyPolicy, dt: float
) -> Law:
    """The inverse of `Law.tensors`. `greedy` is greedy for the value that was saved with it."""
    readers: dict[str, Callable[[], Law]] = {
        GreedyPolicy.kind: lambda: greedy,
        FittedPolicy.kind: lambda: FittedPolicy.from_tensors(problem, tensors),
        LookaheadPolicy.kind: lambda: LookaheadPolicy.from_tensors(greedy, dt, tensors),
        MidpointPolicy.kind: lambda: MidpointPolicy.from_tensors(greedy, dt, tensors),
    }
    require_known("policy", [kind], readers)
    return readers[kind]()

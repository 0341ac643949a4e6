"""Excesses over the constraints and the target, measured against the problem's tolerances."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem import Problem


class Excess(NamedTuple):
    """The worst excess over some conditions, or 0 where all hold."""

    violation: Tensor  # (B,), in the conditions' own units
    breach: Tensor  # (B,), in tolerances: above 1, a condition is broken

    @staticmethod
    def of(values: Tensor, tolerances: Tensor) -> Excess:
        """From the values (B, k) of conditions that are to be at most zero."""
        values = values.clamp(min=0)
        return Excess(values.amax(1), (values / beside(tolerances, values)).amax(1))


def missed(problem: Problem, x: Tensor) -> Excess:
    """How far the states x (B, d) are from the target. All zero if there is none."""
    if problem.target is None:
        return Excess(x.new_zeros(len(x)), x.new_zeros(len(x)))
    return Excess.of(problem.target(x), problem.tolerances["target"])


def tolerance(problem: Problem) -> float:
    """The smallest of the problem's tolerances, or 0. An excess below it counts as none, whatever it is over."""
    return min((float(each.min()) for each in problem.tolerances.values()), default=0.0)

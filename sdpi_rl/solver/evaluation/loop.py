"""The one loop that fits a value."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

from torch import Tensor

from sdpi_rl.solver.evaluation.schedule import Pace
from sdpi_rl.solver.least_squares.optimisers import Fit, Optimiser
from sdpi_rl.solver.method import Step

Fitted = TypeVar("Fitted", bound=Fit)


class ValueFitting(ABC, Generic[Fitted]):
    """Draw a batch of equations, take one optimiser step on them, and go on from there."""

    optimiser: Optimiser
    batch: int
    caution = 1.0  # scales the steps

    def steps(self, pace: Pace) -> Iterator[Step]:
        """Until `pace` is through."""
        while pace.progress < 1:
            theta, fits = self.draw(pace)
            theta = self.optimiser.step(theta, fits, self.share_done(pace), self.caution)
            pace.advance()
            yield Step(self.batch, pace.progress, self.take(theta, fits, pace))

    @abstractmethod
    def draw(self, pace: Pace) -> tuple[Tensor, list[Fitted]]:
        """The present parameters, and the least-squares problems of a fresh batch at them."""

    @abstractmethod
    def take(self, theta: Tensor, fits: list[Fitted], pace: Pace) -> dict[str, float]:
        """Go on with the parameters that a step on `fits` gave. Returns any figures that are due to be logged."""

    def share_done(self, pace: Pace) -> float:
        """How far the evaluation of the present policy has come. The optimiser's steps shorten towards its end."""
        return pace.progress

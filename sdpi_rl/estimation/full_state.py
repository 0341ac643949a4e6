"""The trivial estimator, for a plant that reports its whole state."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.estimation.belief import Belief
from sdpi_rl.simulation.sampled_plant import SampledPlant


class FullState:
    """y is the joined state. The memory is the last finite value of each of its coordinates."""

    def __init__(self, plant: SampledPlant) -> None:
        self.initial = plant.problem.domain.center
        self._controls = plant.problem.controls.dim

    def usable(self, y: Tensor) -> Tensor:
        return y.isfinite().all(1)

    def correct(self, memory: Tensor, y: Tensor) -> Tensor:
        return y.where(y.isfinite(), memory)

    def belief(self, memory: Tensor) -> Belief:
        no_fault = torch.zeros_like(memory[:, :1]).expand(-1, self._controls)
        return Belief(memory, no_fault, no_fault)

    def predict(self, memory: Tensor, t: Tensor, line: Tensor) -> Tensor:
        return memory

"""Process noise, as the semi-discrete equation needs it."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.scheme.envelope import shared_by_sites
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import SampledPlant

Noise = Callable[[Tensor, Tensor], Tensor]
"""t (B,), x (B, d) -> sigma (B, d), in dx_i = f_i dt + sigma_i dW_i."""

_PROBES = 16
_VISCOUS_SHARE = 0.01  # of the noise's typical diffusion, which is all that N h adds where the noise vanishes
_LARGEST_SHIFT = 0.003  # of the region's half-width


def only_noise(plant: Plant | None) -> Plant | None:
    """The plant that has the process noise of `plant` and no other fault. None if it has no such noise."""
    return Plant(noise=plant.noise) if plant is not None and "noise" in plant.faults else None


def noise_of(problem: Problem, plant: Plant | None, dt: float) -> Noise | None:
    """The process noise of `plant`, if it has any. It serves shorter copies of a chain too."""
    if (noisy := only_noise(plant)) is None:
        return None
    sigma = SampledPlant(problem, noisy, dt).sigma

    def at_any_length(t: Tensor, x: Tensor) -> Tensor:
        repeated = x.repeat(1, math.ceil(problem.dim / x.shape[1]))[:, : problem.dim]
        return sigma(t, repeated)[:, : x.shape[1]]

    return sigma if problem.structure is None else at_any_length


def least_shifts(problem: Problem, noise: Noise, region: Box, N: Tensor) -> Tensor:
    """The h (d,) below which nothing is gained, while rounding spoils the second differences that the noise weighs."""
    t, x, _ = problem.probe(_PROBES, region, torch.Generator(N.device).manual_seed(0))
    diffusion = shared_by_sites(problem, noise(t, x).square().mean(0) / 2)
    return (_VISCOUS_SHARE * diffusion / N).minimum(_LARGEST_SHIFT * region.half_width.to(N))

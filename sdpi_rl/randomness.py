"""Random numbers in float64, on the device of the generator that draws them."""

from __future__ import annotations

import torch
from torch import Tensor


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Uniform float64 numbers in [0, 1), on the generator's device."""
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Standard normal float64 numbers, on the generator's device."""
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)


def choose(size: int, count: int, generator: torch.Generator) -> Tensor:
    """`count` indices below `size`, drawn with replacement on the generator's device."""
    return torch.randint(size, (count,), generator=generator, device=generator.device)

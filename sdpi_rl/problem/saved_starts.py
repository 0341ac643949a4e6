"""What a saved file keeps of a user's `starts`, which is code and so cannot be kept itself."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.randomness import choose


@dataclass(frozen=True, eq=False)
class SavedStarts:
    """Independent draws of a sampler. Called in its place, it picks from `pool` (n, d)."""

    pool: Tensor
    held_out: Tensor
    """More draws, for certificates alone, so that further training never sees them. Before format 3, `pool` itself."""

    def __call__(self, count: int, dim: int, generator: torch.Generator) -> Tensor:
        return self.pool.to(generator.device)[choose(len(self.pool), count, generator)]

"""The distance-function problem, whose value has kinks."""

import torch

from sdpi_rl.problem import Ball, Box, Problem


def eikonal(dim: int = 1) -> Problem:
    """End as near the origin as unit speed allows.

    x' = u, |u| <= 1 in the Euclidean norm. L = 0, g = |x|, T = 0.5. The value is max(|x| - tau, 0).
    Episodes start uniformly in [-1, 1]^dim.
    """
    return Problem(
        dynamics=lambda t, x, u: u,
        running_cost=lambda t, x, u: torch.zeros_like(t),
        terminal_cost=lambda x: torch.linalg.vector_norm(x, dim=1),
        controls=Ball(1.0, dim),
        domain=Box([-1] * dim, [1] * dim),
        horizon=0.5,
    )

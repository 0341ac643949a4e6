"""Hold an unstable 16 x 16 reaction-diffusion field at zero for ever, with 16 heaters that each cover 2 x 2 cells.

Left alone, each region settles at 1 or -1. No structure is declared.
"""

import math

import torch

import sdpi_rl

SIDE = 16
DIFFUSION = 3.0  # cells squared in a unit of time
COVERED = torch.eye(4, dtype=torch.float64).kron(torch.tensor([[0.0, 1, 1, 0]], dtype=torch.float64))
HEATERS = COVERED.kron(COVERED)  # (16, 256)


def dynamics(t, x, u):
    field = x.reshape(-1, SIDE, SIDE)
    rows = torch.cat([field[:, :1], field, field[:, -1:]], dim=1)  # nothing flows through the edges
    columns = torch.cat([field[:, :, :1], field, field[:, :, -1:]], dim=2)
    laplacian = rows[:, 2:] + rows[:, :-2] + columns[:, :, 2:] + columns[:, :, :-2] - 4 * field
    return DIFFUSION * laplacian.flatten(1) + x - x * x * x + u @ HEATERS


def starts(count, dim, generator):
    """Smooth random patterns."""
    places = (torch.arange(SIDE, dtype=torch.float64) + 0.5) / SIDE
    modes = (math.pi * torch.arange(4)[:, None] * places).cos()
    sizes = torch.randn(count, 4, 4, dtype=torch.float64, generator=generator)
    return 1.5 * (0.5 * modes.T @ sizes @ modes).tanh().flatten(1)


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u: (x * x).mean(1) + 0.05 * (u * u).mean(1),
    controls=sdpi_rl.Box([-6] * 16, [6] * 16),
    domain=sdpi_rl.Box([-1.5] * SIDE**2, [1.5] * SIDE**2),
    starts=starts,
    horizon=math.inf,
)

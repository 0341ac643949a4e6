"""Keep a shaken particle in the left of two wells. Without the noise, one that rests there would need no control."""

import sdpi_rl

problem = sdpi_rl.Problem(
    dynamics=lambda t, x, u: x - x**3 + u,
    running_cost=lambda t, x, u: 2 * (x[:, 0] + 0.3).clamp(min=0) ** 2 + 2 * u[:, 0] ** 2,
    controls=sdpi_rl.Box([-2], [2]),
    domain=sdpi_rl.Box([-1.2], [1.2]),
    horizon=4.0,
)

plant = sdpi_rl.Plant(noise=0.6)

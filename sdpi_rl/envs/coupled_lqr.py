"""A linear-quadratic regulator on a ring."""

from sdpi_rl.problem import Box, Problem, Ring


def coupled_lqr(dim: int = 64) -> Problem:
    """Regulate a ring of linearly coupled states.

    x_i' = -x_i + 0.2 (x_{i-1} + x_{i+1}) + u_i with periodic indices, |u_i| <= 1.5.
    L = (|x|^2 + |u|^2) / 2, g = |x|^2 / 2, T = 1. Episodes start uniformly in [-0.9, 0.9]^dim.
    """
    return Problem(
        dynamics=lambda t, x, u: 0.2 * (x.roll(1, 1) + x.roll(-1, 1)) - x + u,
        running_cost=lambda t, x, u: 0.5 * (x * x + u * u).sum(1),
        terminal_cost=lambda x: 0.5 * (x * x).sum(1),
        controls=Box([-1.5] * dim, [1.5] * dim),
        domain=Box([-0.9] * dim, [0.9] * dim),
        horizon=1.0,
        structure=Ring(),
    )

"""A scalar regulator whose control saturates."""

from sdpi_rl.problem import Box, Problem


def saturating() -> Problem:
    """Regulate an integrator whose control saturates.

    x' = u, |u| <= 1. L = x^2 / 2 + u^2 / 2, g = x^2 / 2, T = 1. Episodes start uniformly in [-1, 1].
    """
    return Problem(
        dynamics=lambda t, x, u: u,
        running_cost=lambda t, x, u: 0.5 * (x[:, 0] ** 2 + u[:, 0] ** 2),
        terminal_cost=lambda x: 0.5 * x[:, 0] ** 2,
        controls=Box([-1], [1]),
        domain=Box([-1], [1]),
        horizon=1.0,
    )

"""The drift-aware exit bound against the worst case over all policies, solved on the lattice, and against the chain."""

import numpy as np
import pytest
import torch

from sdpi_rl import Box, Problem, theory
from sdpi_rl.envs.coupled_lqr import coupled_lqr
from sdpi_rl.envs.duffing import duffing
from sdpi_rl.scheme.arguments import equation_of
from sdpi_rl.theory.certificates import certifiable_region, certifiable_sampler, exit_bound


def worst_exit(drift, half_width, h, N):
    """The largest chance of leaving the interval within time 1 from [-1, 1], by the equation that it solves."""
    x = h * np.arange(-round(half_width / h), round(half_width / h) + 1)
    chance, steps = (np.abs(x) > half_width - h / 2).astype(float), round(40 * N / h)
    for _ in range(steps):
        up, down = chance[2:] - chance[1:-1], chance[:-2] - chance[1:-1]
        rates = [(N + f / 2) * up + (N - f / 2) * down for f in (drift(x[1:-1]) - 1, drift(x[1:-1]) + 1)]
        chance[1:-1] += np.maximum(*rates) / h / steps
    return chance[np.abs(x) <= 1].max()


@pytest.mark.parametrize(
    ("gain", "half_width", "verify"), [(-1.0, 1.8, False), (-1.0, 1.8, True), (0.0, 2.8, False), (0.4, 3.6, True)]
)
def test_the_bound_holds_the_worst_policy_where_the_poisson_tail_is_useless(gain, half_width, verify):
    unit, region = Box([-1], [1]), Box([-half_width], [half_width])
    problem = Problem(lambda t, x, u: gain * x + u, lambda t, x, u: 0.0, controls=unit, domain=unit, horizon=1.0)
    assert theory.poisson_tail(half_width - 1, 1.0, 0.01, 1.6) > 0.99
    assert (
        worst_exit(lambda x: gain * x, half_width, 0.01, 1.6) <= exit_bound(problem, region, 0.01, 1.6, verify) <= 0.1
    )
    assert exit_bound(problem, Box([-1.05], [1.05]), 0.01, 1.6, verify) > 0.99


def test_duffings_region_holds_policies_that_try_to_leave_it():
    problem, generator = duffing(), torch.Generator().manual_seed(0)
    region, equation = certifiable_region(problem, 0.005, 2.1), equation_of(problem, 0.005, 2.1)
    starts = problem.domain.sample(400, generator).sign()
    switch, sign = torch.rand(400, generator=generator), torch.randn(400, generator=generator).sign()
    furthest = torch.zeros(2, dtype=torch.float64)

    def drift(tau, x):
        torch.maximum(furthest, x.abs().amax(0), out=furthest)
        return equation.drift(1 - tau, x, (sign * (tau - switch).sign())[:, None])

    theory.simulate_chain(drift, starts, 1.0, 0.005, 2.1)
    assert (furthest < region.high).all() and (region.high < 1.7 * furthest).all()
    assert (certifiable_region(problem, 1e-5).high < 0.7 * region.high).all()

    tau, x = certifiable_sampler(problem, 0.005, 2.1)(4000, generator)
    assert region.contains(x).double().mean() > 0.98
    assert x[tau > 0.95].abs().quantile(0.9) < 1.6 < x[tau < 0.05].abs().quantile(0.9)


def test_a_long_rings_region_is_that_of_its_uniform_mode():
    exact = 2.5 - 1.6 * np.exp(-0.6)  # x' = 1.5 - 0.6 x from 0.9
    region = certifiable_region(coupled_lqr(256), 1e-6, 2.0)
    assert ((exact < region.high) & (region.high < 1.03 * exact) & (region.low < -exact)).all()

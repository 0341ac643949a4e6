"""The 25-parameter calibration: a candidate fitted to its Bellman residual, and its certificate in Arb.

The problem is x' = u with |u| <= 1, g = cos x, h = 0.1 and N = T = 1. Its running cost is made so that the
semi-discrete value is exp(-gamma tau) cos x + tau. The candidate is A(tau) cos x + tau, with A = 1 + tau F and F a tanh
network of width 8. The fit sees residuals only.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from sdpi_rl import Box, Problem

H, N, OUTER = 0.1, 1.0, 8
GAMMA, SINC = 2 * (1 - math.cos(H)) / H, math.sin(H) / H
_WIDTH, _CELLS, _TERMS = 8, 200, 4


def _running_cost(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return 1 + 0.5 * (SINC * (-GAMMA * (1 - t)).exp() * x[:, 0].sin()) ** 2 + 0.5 * u[:, 0] ** 2


def problem() -> Problem:
    """The calibration problem, with starts in [-1, 1]."""
    unit = Box([-1], [1])
    return Problem(lambda t, x, u: u, _running_cost, lambda x: x[:, 0].cos(), controls=unit, domain=unit, horizon=1.0)


def candidate(theta: Tensor, tau: Tensor, x: Tensor) -> Tensor:
    """W (B,) for the 25 parameters `theta`."""
    inner, bias, outer, constant = theta.split(_WIDTH)
    return (1 + tau * ((tau[:, None] * inner + bias).tanh() @ outer + constant)) * x[:, 0].cos() + tau


def fit(seed: int = 0, steps: int = 300) -> Tensor:
    """Least squares on the Bellman residual at random points of the outer box."""
    from scipy.optimize import least_squares

    task, generator = problem(), torch.Generator().manual_seed(seed)
    tau, x, _ = task.probe(512, Box([-OUTER], [OUTER]), generator)

    def residual(theta: Tensor) -> Tensor:
        middle, rate = torch.func.jvp(lambda s: candidate(theta, s, x), (tau,), (torch.ones_like(tau),))[:2]
        up, down = candidate(theta, tau, x + H), candidate(theta, tau, x - H)
        p = (up - down) / (2 * H)
        u = (-p).clamp(-1, 1)
        return rate - N * (up + down - 2 * middle) / H - u * p - _running_cost(1 - tau, x, u[:, None])

    start = torch.randn(3 * _WIDTH + 1, generator=generator, dtype=torch.float64) / 2
    jacobian = torch.func.jacfwd(residual)
    found = least_squares(
        lambda z: residual(torch.tensor(z)).numpy(),
        start.numpy(),
        lambda z: jacobian(torch.tensor(z)).numpy(),
        method="lm",
        max_nfev=steps,
    )
    return torch.tensor(found.x)


def prove(theta: Tensor) -> dict[str, float]:
    """Upper bounds, in ball arithmetic, on the certificate's terms, their total and the true error.

    Unless the control saturates, the residual is (A' + gamma A) cos x + sinc^2 (A^2 - e^(-2 gamma tau)) sin^2 x / 2.
    So only time needs cells, and on each a Taylor series whose last coefficient is taken over the whole cell.
    """
    from flint import arb, arb_series, ctx

    def upper(number: Any) -> float:
        return math.nextafter(float(number.upper()), math.inf) if number.is_finite() else math.inf

    with ctx.workprec(128):
        h, weights = arb(H), [arb(z) for z in theta.tolist()]
        gamma, sinc = 2 * (1 - h.cos()) / h, h.sin() / h

        def expansions(moment: Any) -> list[list[Any]]:
            tau = arb_series([moment, 1], prec=_TERMS + 2)
            units = zip(*(weights[k * _WIDTH : (k + 1) * _WIDTH] for k in range(3)))
            size = 1 + tau * sum((c * (1 - 2 / (1 + (2 * (a * tau + b)).exp())) for a, b, c in units), weights[-1])
            exact = (-gamma * tau).exp()
            parts = size.derivative() + gamma * size, sinc**2 * (size * size - exact * exact) / 2, size, size - exact
            return [[part[k] for k in range(_TERMS + 1)] for part in parts]

        residual = amplitude = error = arb(0)
        radius = 1 / arb(2 * _CELLS)
        for cell in range(_CELLS):
            middle = (2 * cell + 1) * radius
            linear, quadratic, size, miss = (
                sum(abs(term) * radius**k for k, term in enumerate([*point[:-1], whole[-1]])).upper()
                for point, whole in zip(expansions(middle), expansions(middle + radius * arb(0, 1)))
            )
            residual, amplitude, error = residual.max(linear + quadratic), amplitude.max(size), error.max(miss)
        if not amplitude * sinc < 1:
            raise ValueError(f"The control may saturate (|A| reaches {amplitude}), so the residual's formula may fail.")
        jumps = math.ceil((OUTER - 1 - Fraction(H)) / Fraction(H))
        tail = (2 * N / h).gamma_lower(jumps, regularized=1)
        strip, value = amplitude + 1, 1 + (1 + sinc**2 / 2 + arb(1) / 2)
        terms = {"residual": residual, "tail": tail, "exit": (strip + value) * tail, "true_error": error}
        return {name: upper(term) for name, term in (terms | {"bound": residual + terms["exit"]}).items()}


def calibrate(seed: int = 0) -> dict[str, float]:
    """Fit and prove. The keys are bound, residual, exit, tail and true_error, each an upper bound."""
    return prove(fit(seed))

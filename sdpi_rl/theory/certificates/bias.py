"""An estimate of how far the semi-discrete value is from the continuous one."""

from __future__ import annotations

import math

import torch

from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.integrator import default_dt
from sdpi_rl.theory.certificates.candidate import Candidate

_MOST_PATHS, _MOST_NUMBERS, _FEWEST_STEPS = 64, 1024, 40  # small, since only the size of the bias is wanted


@torch.no_grad()
def viscosity_bias(candidate: Candidate, seed: int) -> float:
    """The largest integral of the viscosity term along a few closed-loop trajectories; NaN if they all diverge.

    That integral is the first-order effect of the term on the value. It is an estimate, not a bound.
    """
    equation, problem = candidate.equation, candidate.equation.problem
    generator = torch.Generator(equation.N.device).manual_seed(seed)
    starts = problem.sample_starts(max(2, min(_MOST_PATHS, _MOST_NUMBERS // problem.dim)), generator)
    starts[0] = problem.domain.center.to(starts)
    dt, terms = min(problem.horizon / _FEWEST_STEPS, 4 * default_dt(problem)), []

    def policy(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        stencil = candidate.stencil(problem.horizon - t, x, equation.h)
        terms.append(equation.viscosity(stencil))
        return candidate.minimiser(problem, t, x, stencil.gradient.nan_to_num(0.0, 0.0, 0.0))

    run = rollout(problem, policy, starts, dt)
    integrals = (run.times.diff() @ torch.stack(terms))[~run.diverged]
    return float(integrals.abs().max()) if len(integrals) else math.nan

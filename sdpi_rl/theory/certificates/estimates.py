"""Two sizes that put a bound in proportion, each from a few rough episodes. They are estimates, not bounds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.simulation.closed_loop import Controller, Policy, Rollout, rollout
from sdpi_rl.theory.certificates.candidate import Candidate

_MOST_PATHS, _MOST_NUMBERS, _FEWEST_STEPS = 64, 1024, 40  # small, since only the size is wanted


def _episodes(candidate: Candidate, policy: Policy | Controller, seed: int) -> Rollout:
    """From the domain's centre and the same few starts, whatever the policy."""
    problem = candidate.equation.problem
    generator = torch.Generator(candidate.equation.N.device).manual_seed(seed)
    starts = problem.sample_starts(max(2, min(_MOST_PATHS, _MOST_NUMBERS // problem.dim)), generator)
    starts[0] = problem.domain.center.to(starts)
    return rollout(problem, policy, starts, min(problem.horizon / _FEWEST_STEPS, 4 * candidate.actor.dt))


@torch.no_grad()
def viscosity_bias(candidate: Candidate, seed: int) -> float:
    """The largest integral of the viscosity term along the episodes; NaN if they all diverge.

    That integral is the first-order distance from the semi-discrete value to the continuous one.
    """
    equation = candidate.equation
    problem = candidate.equation.problem
    terms = []
    law = candidate.actor.policy
    assert not isinstance(law, Controller)  # there is no bound on a plant

    def policy(t: Tensor, x: Tensor) -> Tensor:
        terms.append(equation.viscosity(candidate.stencil(problem.horizon - t, x, equation.h)))
        return law(t, x)

    run = _episodes(candidate, policy, seed)
    integrals = (run.times.diff() @ torch.stack(terms))[~run.diverged]
    return float(integrals.abs().max()) if len(integrals) else math.nan


def saving(candidate: Candidate, seed: int) -> float:
    """How much less the policy costs than the control nearest zero, on average. No constant in a cost changes it."""
    idle, acting = (
        _episodes(candidate, policy, seed).costs[1:]
        for policy in (lambda t, x: candidate.rest.expand(len(x), -1), candidate.actor.policy)
    )
    return float((idle - acting).mean().nan_to_num(0.0, math.inf).clamp(min=0))

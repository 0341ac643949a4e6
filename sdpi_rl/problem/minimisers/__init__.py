"""Greedy improvement. The form of the Hamiltonian is found by probing the user's functions."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem.minimisers.coupled import Coupled
from sdpi_rl.problem.minimisers.hamiltonian import Hamiltonian, Minimiser
from sdpi_rl.problem.minimisers.search import Enumeration, Numerical
from sdpi_rl.problem.minimisers.separable import Isotropic, Kinked, Separable
from sdpi_rl.problem.problem import Problem
from sdpi_rl.problem.sets import Box
from sdpi_rl.randomness import normal

__all__ = ["MINIMISERS", "Hamiltonian", "Minimiser", "choose_minimiser", "minimiser_gap"]

# In order of preference.
MINIMISERS: dict[str, type[Minimiser]] = {
    kind.kind: kind for kind in (Enumeration, Separable, Isotropic, Kinked, Coupled, Numerical)
}


@torch.no_grad()
def choose_minimiser(problem: Problem, region: Box) -> Minimiser:
    """The first minimiser whose assumed form matches both f and L at random points of `region`."""
    generator = torch.Generator().manual_seed(0)
    count = max(4, min(128, 4096 // problem.dim))
    t, x, u = problem.probe(count, region, generator)
    trials = problem.controls.sample(8 * count, generator).view(8, count, -1)
    p = normal(tuple(x.shape), generator) / problem.dynamics(t, x, u).abs().mean(0).clamp(min=1e-100)
    # Apart, so that neither term hides the other.
    parts = Hamiltonian(problem, t, x, p, with_cost=False), Hamiltonian(problem, t, x, 0 * p)
    candidates = (kind(problem) for kind in MINIMISERS.values())
    return next(each for each in candidates if all(each.fits(part, trials) for part in parts))


def minimiser_gap(hamiltonian: Hamiltonian, u: Tensor, generator: torch.Generator) -> Tensor:
    """How far H(u) lies above the best of 48 other controls, near and far: (B,), and never negative."""
    controls = hamiltonian.problem.controls
    others = controls.sample(16 * len(u), generator).view(16, *u.shape)
    trials = torch.cat([u[None], *(controls.project(u + share * (others - u)) for share in (1, 0.1, 0.01))])
    values = hamiltonian(trials)
    return values[0] - values.amin(0)

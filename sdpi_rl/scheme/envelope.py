"""The monotonicity envelope |f_i| <= 2 N_i, and the bounded extension of the drift that keeps to it."""

from __future__ import annotations

import functools
import itertools

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem.functions import checked_together
from sdpi_rl.problem.problem import Problem
from sdpi_rl.problem.sets import Ball, Box, Finite
from sdpi_rl.randomness import uniform

_MOST_LINEARISED = 16


@functools.cache
def _lattice(levels: tuple[float, ...], dim: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(list(itertools.product(levels, repeat=dim)), dtype=torch.float64)


def drift_range(problem: Problem, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest f_i(t, x, u) over the controls, each (B, d).

    Exact for `Finite` controls, and for control-affine dynamics with up to 16 controls or one per site.
    Otherwise it is a range over sampled controls.
    """
    controls = problem.typical_controls
    dim = problem.controls.dim

    def drifts(u: Tensor) -> Tensor:
        return torch.stack([problem.dynamics(t, x, row.expand(len(x), dim).clone()) for row in u])

    if isinstance(controls, Finite):
        values = drifts(beside(controls.points, x))
    elif dim == 1 or (dim <= 3 and isinstance(controls, Box)):
        levels = (-1, -0.5, 0, 0.5, 1) if dim == 1 else (-1, 0, 1)
        values = drifts(controls.from_action(beside(_lattice(levels, dim), x)))
    elif dim <= _MOST_LINEARISED and problem.structure is None:
        axes = torch.eye(dim, dtype=x.dtype, device=x.device)
        values = drifts(controls.from_action(torch.cat([0 * axes[:1], axes, -axes])))
        gains = (values[1 : dim + 1] - values[dim + 1 :]) / 2
        reach = gains.norm(dim=0) if isinstance(controls, Ball) else gains.abs().sum(0)
        values = torch.cat([values, (values[0] + reach)[None], (values[0] - reach)[None]])
    else:
        index = torch.arange(dim, device=x.device)
        signs = torch.stack([1 - 2 * (index & bit).bool().to(x) for bit in (0, 1, 2)])
        values = drifts(controls.bounds.from_action(torch.cat([signs, -signs])))
    return values.amin(0), values.amax(0)


@torch.no_grad()
@checked_together()
def largest_speeds(problem: Problem, region: Box, generator: torch.Generator) -> Tensor:
    """The largest |f_i| found over times, controls, and the interior, faces and corners of `region`: (d,).

    It is a sampled maximum, over the points where f is defined. Sites of a chain share one value.
    """
    count = max(16, min(2048, 32768 // problem.dim))
    unit = uniform((count, problem.dim + 1), generator)
    snap = uniform((count, problem.dim + 1), generator) < 2 * uniform((count, 1), generator)
    unit = torch.where(snap, unit.round(), unit)
    low, high = drift_range(problem, problem.duration * unit[:, 0], region.from_action(2 * unit[:, 1:] - 1))
    return shared_by_sites(problem, torch.maximum(-low, high).nan_to_num(0.0, 0.0, 0.0).amax(0))


def shared_by_sites(problem: Problem, values: Tensor) -> Tensor:
    """Per-coordinate `values` (d,) raised to their maximum over the sites of a chain."""
    if problem.structure is None:
        return values
    by_site = values.view(-1, problem.structure.states_per_site)
    return by_site.amax(0).repeat(len(by_site))


def require_monotone(problem: Problem, N: Tensor) -> None:
    """Refuse an N (d,) that breaks |f_i| <= 2 N_i on the domain, and give the smallest that works."""
    needed = largest_speeds(problem, problem.domain, torch.Generator().manual_seed(0)) / 2
    short = needed > N.cpu() * (1 + 1e-9)
    if short.any():
        i = int((needed * short).argmax())
        least = float(needed.max())
        shown = float(f"{least:.4g}")
        shown = shown if shown >= least * (1 - 1e-9) else float(f"{least * 1.0005:.4g}")
        raise ValueError(
            f"N={N[i]:g} is too small for a monotone scheme: |f_{i}| reaches {2 * needed[i]:.4g} on the domain, "
            f"and must not exceed 2N. The smallest N that works is {shown:g}. Or leave N out, to have it chosen."
        )


def extension_shift(problem: Problem, t: Tensor, x: Tensor, N: Tensor) -> Tensor:
    """What the bounded extension adds to f, (B, d): the least shift that brings its whole range within 2N.

    The shift does not depend on the control, so the control term, and with it the minimiser, is kept.
    """
    low, high = drift_range(problem, t, x)
    return (-2 * N - low).clamp(min=0) - (high - 2 * N).clamp(min=0)


def scheme_drift(problem: Problem, x: Tensor, drift: Tensor, N: Tensor) -> Tensor:
    """A shifted `drift` (B, d) as the scheme uses it: within 2N, and stopped at the state limits."""
    drift = drift.clamp(-2 * N, 2 * N)
    if (walls := problem.state_limits) is None:
        return drift
    return drift * ~(((x <= beside(walls.low, x)) & (drift < 0)) | ((x >= beside(walls.high, x)) & (drift > 0)))

"""A first look at a problem: the units of its states, costs and time."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.envelope import largest_speeds
from sdpi_rl.problem.locality import count_sites
from sdpi_rl.problem.sets import normal
from sdpi_rl.values.base import Frame


def first_region(problem: Problem, generator: torch.Generator) -> Box:
    """The domain with a margin. A narrow domain is widened by how far the state moves in a short while."""
    domain = problem.domain
    moment = min(problem.horizon, 1 / max(problem._fastest_rate, 1e-300))
    half_width = 1.1 * domain.half_width
    # Twice, so that a coordinate at rest in the domain is widened by the ones that drive it.
    for _ in range(2):
        box = problem._confine(domain.center - half_width, domain.center + half_width)
        half_width = torch.maximum(half_width, 0.05 * moment * largest_speeds(problem, box, generator).cpu())
    half_width = half_width.where(half_width > 0, 0.01 * (1 + domain.center.abs()))
    return problem._confine(domain.center - half_width, domain.center + half_width)


def site_units(region: Box, width: int) -> dict[str, tuple[float, ...]]:
    """A frame's `center` and `half_width` for the first `width` coordinates of `region`."""
    half_width = region.half_width[:width]
    half_width = half_width.where(half_width > 0, 1.0)
    return {"center": tuple(region.center[:width].tolist()), "half_width": tuple(half_width.tolist())}


def spread(values: Tensor) -> float:
    """A positive measure of how much `values` vary."""
    return float(values.std()) or 1.0


def first_frame(problem: Problem, region: Box, generator: torch.Generator, per_site: bool) -> Frame:
    """Units from uniform samples of `region`."""
    sites = count_sites(problem) if per_site else 1
    t, x, u = problem._probe(1024 if problem.dim < 256 else 64, region, generator)
    terminal, running = problem.terminal_cost(x) / sites, problem.running_cost(t, x, u) / sites
    crossing = (largest_speeds(problem, region, generator).cpu() / region.half_width).nan_to_num(0.0, 0.0).median()
    time_scale = max(problem.horizon / 50, 1 / max(problem._fastest_rate, float(crossing) / 4, 1 / problem.horizon))
    gain = float((running - running.min()).mean() * time_scale + terminal.std() / 2)
    return Frame(
        **site_units(region, problem.dim // sites),
        gain=gain or 1.0,
        terminal_center=float(terminal.mean()),
        terminal_spread=3 * spread(terminal),
        offset=float(running.min()),
        time_scale=time_scale,
    )


def is_linear_quadratic(problem: Problem, generator: torch.Generator) -> bool:
    """Whether f is affine, and L and g are quadratic, along random lines in (x, u)."""
    t, x, u = problem._probe(8, problem.domain, generator)
    _, other_x, other_u = problem._probe(8, problem.domain, generator)
    line = [(t, x.lerp(other_x, k / 3), u.lerp(other_u, k / 3)) for k in range(4)]
    along = [
        (torch.stack([problem.dynamics(*point) for point in line]), 2),
        (torch.stack([problem.running_cost(*point) for point in line]), 3),
        (torch.stack([problem.terminal_cost(point[1]) for point in line]), 3),
    ]
    return all(values.diff(order, dim=0).abs().max() <= 1e-10 * values.abs().max() for values, order in along)


def random_fields(count: int, sites: int, width: int, generator: torch.Generator) -> Tensor:
    """States of a chain in [-1, 1], (count, sites x width), from white noise to nearly constant."""
    noise = normal((count, sites, width), generator)
    memory = torch.sigmoid(0.5 + 2.5 * normal((count, 1), generator))
    field = [noise[:, 0]]
    for site in range(1, sites):
        field.append(memory * field[-1] + (1 - memory**2).sqrt() * noise[:, site])
    return torch.erf(torch.stack(field, dim=1).flatten(1) / 2**0.5)

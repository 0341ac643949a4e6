"""The units of a problem's states, costs and time: at first look, and as rollouts reveal them."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.definition import spectral_radius
from sdpi_rl.problem.locality import count_sites
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.scheme.envelope import largest_speeds
from sdpi_rl.solver.realised_costs import Visits
from sdpi_rl.values.base import Frame, ValueModel


def first_region(problem: Problem, generator: torch.Generator) -> Box:
    """The domain with a margin. Where it has no width, it gets the distance the state moves in a short while."""
    domain = problem.domain
    moment = min(problem.duration, 1 / max(problem.fastest_rate, 1e-300))
    half_width, is_flat = 1.1 * domain.half_width, domain.half_width == 0
    # Several times, so that a coordinate at rest in the domain is widened by the ones that drive it.
    for _ in range(min(8, int(is_flat.sum()))):
        box = problem.confine(domain.center - half_width, domain.center + half_width)
        moved = 0.05 * moment * largest_speeds(problem, box, generator).cpu()
        half_width = half_width.where(~is_flat, moved.maximum(half_width))
    half_width = half_width.where(half_width > 0, 0.01 * (1 + domain.center.abs()))
    return problem.confine(domain.center - half_width, domain.center + half_width)


def _site_units(region: Box, width: int) -> dict[str, Any]:
    """A frame's `center` and `half_width` for the first `width` coordinates of `region`."""
    half_width = region.half_width[:width]
    half_width = half_width.where(half_width > 0, 1.0)
    return {"center": tuple(region.center[:width].tolist()), "half_width": tuple(half_width.tolist())}


def _spread(values: Tensor) -> float:
    """A positive measure of how much `values` vary."""
    return float(values.std()) or 1.0


def first_frame(problem: Problem, region: Box, generator: torch.Generator, per_site: bool) -> Frame:
    """Units from uniform samples of `region`."""
    sites = count_sites(problem) if per_site else 1
    t, x, u = problem.probe(1024 if problem.dim < 256 else 64, region, generator)
    terminal, running = problem.terminal_cost(x) / sites, problem.running_cost(t, x, u) / sites
    crossing = (largest_speeds(problem, region, generator).cpu() / region.half_width).nan_to_num(0.0, 0.0).max()
    time_scale = max(problem.duration / 50, 1 / max(problem.fastest_rate, float(crossing) / 4, 1 / problem.duration))
    minimiser = choose_minimiser(problem, region)

    def greedy_flow(z: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = z.clone().requires_grad_()
            slope = torch.autograd.grad(problem.terminal_cost(leaf).sum() + 0 * leaf.sum(), leaf)[0].nan_to_num()
        return problem.dynamics(end, z, minimiser(problem, end, z, slope))

    # Cheap controls and a heavy terminal cost make V fall within a thin layer next to the horizon.
    end = torch.full_like(t[:32], problem.duration)
    settling = spectral_radius(greedy_flow, x[:32], region.half_width.to(x).clamp(min=1e-30), generator)
    gain = float((running - running.min()).mean() * time_scale + terminal.std() / 2)
    return Frame(
        **_site_units(region, problem.dim // sites),
        gain=gain or 1.0,
        terminal_center=float(terminal.mean()),
        terminal_spread=3 * _spread(terminal),
        offset=0.0 if problem.is_endless or problem.discount else float(running.min()),
        time_scale=time_scale,
        layer=min(time_scale, max(problem.duration / 1000, 1 / max(settling, 1e-300))),
    )


def is_linear_quadratic(problem: Problem, generator: torch.Generator) -> bool:
    """Whether f is affine, and L and g are quadratic, along random lines in (x, u)."""
    t, x, u = problem.probe(8, problem.domain, generator)
    _, other_x, other_u = problem.probe(8, problem.domain, generator)
    line = [(t, x.lerp(other_x, k / 3), u.lerp(other_u, k / 3)) for k in range(4)]
    along = [
        (torch.stack([problem.dynamics(*point) for point in line]), 2),
        (torch.stack([problem.running_cost(*point) for point in line]), 3),
        (torch.stack([problem.terminal_cost(point[1]) for point in line]), 3),
    ]
    return all(values.diff(order, dim=0).abs().max() <= 1e-10 * values.abs().max() for values, order in along)


def fitted_frame(model: ValueModel, region: Box, visits: Visits, polishes: bool) -> Frame:
    """The model's frame, moved to the states and values that rollouts show."""
    tau, x, frame = visits.tau[:1024], visits.x[:1024], model.frame
    g, gate = model.problem.terminal_cost(x), model.clock.read(tau)[0].clamp(min=1e-3)
    learned = (model.values(tau, x) - g - frame.offset * model.sites * tau) / gate
    # A large gain lets the output layer move freely, which a rough fit needs. A small one ends more accurate.
    gain = max(float(learned.square().mean().sqrt()), (0.3 if polishes else 3) * visits.scale)
    return dataclasses.replace(
        frame, **_site_units(region, len(frame.center)), gain=gain, terminal_spread=3 * _spread(g)
    )

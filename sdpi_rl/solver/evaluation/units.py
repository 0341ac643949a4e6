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
from sdpi_rl.solver.evaluation.fits import Visits
from sdpi_rl.values.base import Frame, ValueModel

_MARGIN = 1.1  # times the domain, so that stencils on its faces are fitted too
_MOMENT = 0.05  # of the fastest mode's time: the motion in it gives a width to a coordinate that has none
_MOST_WIDENINGS = 8  # the longest chain of integrators that is followed
_AT_REST = 0.01  # of its size: the width of a coordinate that nothing moves
_SAMPLES = 1024  # for a few digits of a scale
_FEW_SAMPLES = 64  # on a long chain, whose sites average
_LONG = 256  # states, from which a chain counts as long
_SETTLING_SAMPLES = 32  # each takes a minimisation and a backward pass in every round of the power iteration
_FINEST_SCALE = 0.02  # of the duration: a network resolves nothing shorter
_THINNEST_LAYER = 0.001  # likewise
_CROSSING = 0.25  # of the largest speed, as a typical one
_DEVIATIONS = 3  # of g, to bring its feature within about [-1, 1]
_LEAST_GATE = 1e-3  # next to the horizon V - g is too small to show the size of the learned part
ROUGH_GAIN = 3  # of V's scale. A large gain lets the output layer move freely, which a first fit needs.
_FINE_GAIN = 0.3  # a small one ends finer


def first_region(problem: Problem, generator: torch.Generator) -> Box:
    """The domain with a margin. Where it has no width, it gets the distance the state moves in a short while."""
    domain = problem.domain
    moment = min(problem.duration, 1 / max(problem.fastest_rate, 1e-300))
    half_width = _MARGIN * domain.half_width
    is_flat = domain.half_width == 0
    # Several times, so that a coordinate at rest in the domain is widened by the ones that drive it.
    for _ in range(min(_MOST_WIDENINGS, int(is_flat.sum()))):
        box = problem.confine(domain.center - half_width, domain.center + half_width)
        moved = _MOMENT * moment * largest_speeds(problem, box, generator).cpu()
        half_width = half_width.where(~is_flat, moved.maximum(half_width))
    half_width = half_width.where(half_width > 0, _AT_REST * (1 + domain.center.abs()))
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
    t, x, u = problem.probe(_SAMPLES if problem.dim < _LONG else _FEW_SAMPLES, region, generator)
    terminal = problem.terminal_cost(x) / sites
    running = problem.running_cost(t, x, u) / sites
    is_defined = (terminal + running + problem.dynamics(t, x, u).sum(1)).isfinite()
    t, x, terminal, running = (each[is_defined] for each in (t, x, terminal, running))
    crossing = (largest_speeds(problem, region, generator).cpu() / region.half_width).nan_to_num(0.0, 0.0).max()
    rate = max(problem.fastest_rate, _CROSSING * float(crossing), 1 / problem.duration)
    time_scale = max(_FINEST_SCALE * problem.duration, 1 / rate)
    minimiser = choose_minimiser(problem, region)

    def greedy_flow(z: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = z.clone().requires_grad_()
            slope = torch.autograd.grad(problem.terminal_cost(leaf).sum() + 0 * leaf.sum(), leaf)[0].nan_to_num()
        return problem.dynamics(end, z, minimiser(problem, end, z, slope))

    # Cheap controls and a heavy terminal cost make V fall within a thin layer next to the horizon.
    end = torch.full_like(t[:_SETTLING_SAMPLES], problem.duration)
    settling = spectral_radius(greedy_flow, x[:_SETTLING_SAMPLES], region.half_width.to(x).clamp(min=1e-30), generator)
    gain = float((running - running.min()).mean() * time_scale + terminal.std() / 2)
    return Frame(
        **_site_units(region, problem.dim // sites),
        gain=gain or 1.0,
        terminal_center=float(terminal.mean()),
        terminal_spread=_DEVIATIONS * _spread(terminal),
        offset=0.0 if problem.is_endless or problem.discount else float(running.min()),
        time_scale=time_scale,
        layer=min(time_scale, max(_THINNEST_LAYER * problem.duration, 1 / max(settling, 1e-300))),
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


def fitted_frame(model: ValueModel, region: Box, visits: Visits, refines: bool) -> Frame:
    """The model's frame, moved to the states and values that rollouts show."""
    tau = visits.tau[:_SAMPLES]
    x = visits.x[:_SAMPLES]
    frame = model.frame
    g = model.problem.terminal_cost(x)
    gate = model.clock.read(tau)[0].clamp(min=_LEAST_GATE)
    learned = (model.values(tau, x) - g - frame.offset * model.sites * tau) / gate
    gain = max(float(learned.square().mean().sqrt()), (_FINE_GAIN if refines else ROUGH_GAIN) * visits.scale)
    return dataclasses.replace(
        frame, **_site_units(region, len(frame.center)), gain=gain, terminal_spread=_DEVIATIONS * _spread(g)
    )

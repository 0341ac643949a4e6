"""What a declared structure allows: shorter copies of a problem. And the checks that the declaration is true."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from sdpi_rl.problem.definition import Definition
from sdpi_rl.problem.frozen import require_unchanged
from sdpi_rl.problem.sets import Box

_Problem = TypeVar("_Problem", bound=Definition)


def count_sites(problem: Definition) -> int:
    """The number of sites of a structured problem."""
    assert problem.structure is not None
    return problem.dim // problem.structure.states_per_site


def controls_per_actuator(problem: Definition) -> int:
    """The number of controls on each actuated site."""
    assert problem.structure is not None
    return problem.controls.dim // problem.structure.actuators(count_sites(problem))


def resized(problem: _Problem, sites: int) -> _Problem:
    """The same chain with another number of sites."""
    structure = problem.structure
    assert structure is not None
    if sites == count_sites(problem):
        return problem
    require_unchanged(problem, at_any_length=True)
    width = structure.states_per_site

    def tiled(box: Box, block: int, count: int) -> Box:
        return Box(box.low[:block].repeat(count), box.high[:block].repeat(count))

    on_site = [i for i in problem.periodic if i < width]
    controls = tiled(problem.controls.bounds, controls_per_actuator(problem), structure.actuators(sites))
    short = problem.replace(
        controls=controls,
        domain=tiled(problem.domain, width, sites),
        state_limits=problem.state_limits and tiled(problem.state_limits, width, sites),
        periodic=[site * width + i for site in range(sites) for i in on_site],
        structure=None,
    ).altered(structure=structure, typical_controls=controls)  # afterwards: it has been checked at full length
    return short.strict() if problem.dynamics.strict else short


def shortest(problem: Definition, least: int) -> int:
    """The fewest sites, at least `least`, that end on the same actuator phase as the full chain."""
    assert problem.structure is not None
    sites = count_sites(problem)
    return min(sites, least + (sites - least) % problem.structure.actuator_period)


def check_layout(problem: Definition) -> None:
    """Refuse sets that do not repeat site by site."""
    structure = problem.structure
    assert structure is not None
    width = structure.states_per_site
    sites = problem.dim // width
    if problem.dim % width:
        raise ValueError(f"{structure} needs a multiple of {width} states, but the domain has {problem.dim}.")
    if structure.closed and sites % structure.actuator_period:
        raise ValueError(f"{structure} needs a multiple of its actuator_period in sites, but has {sites}.")
    if not isinstance(problem.controls, Box) or problem.controls.dim % structure.actuators(sites):
        raise ValueError(
            f"{structure} has {structure.actuators(sites)} actuators on {sites} sites and needs a Box with the "
            f"same number of controls for each, got {problem.controls.dim} controls in {problem.controls}."
        )
    repeating = [("periodic", problem.is_periodic, width)]
    for name, block in (
        ("domain", width),
        ("state_limits", width),
        ("controls", controls_per_actuator(problem)),
    ):
        if (box := getattr(problem, name)) is not None:
            repeating += [(name, box.low, block), (name, box.high, block)]
    for name, values, block in repeating:
        if (values.view(-1, block) != values[:block]).any():
            raise ValueError(f"{structure} needs the same {name} at every site.")


def _local_view(problem: Definition, t: Tensor, x: Tensor, u: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """What each function does at each site and at each actuator, as (B, sites, .) and (B, actuators, .)."""
    assert problem.structure is not None
    sites = count_sites(problem)
    x = x.clone().requires_grad_()
    u = u.clone().requires_grad_()

    def slopes(cost: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            in_x, in_u = torch.autograd.grad(cost().sum() + 0 * (x.sum() + u.sum()), (x, u))
        return in_x.view(len(x), sites, -1), in_u.view(len(x), -1, controls_per_actuator(problem))

    running = slopes(lambda: problem.running_cost(t, x, u))
    return {
        "dynamics": (problem.dynamics(t, x, u).detach().reshape(len(x), sites, -1), 0 * running[1]),
        "running_cost": running,
        "terminal_cost": slopes(lambda: problem.terminal_cost(x)),
    }


def check_locality(problem: Definition) -> None:
    """Refuse a declaration that the functions contradict.

    Pieces cut from the full chain must behave as a short chain does, at every site whose neighbours came
    along. That tests the range, the period, the ends and the independence of the length at once.
    """
    structure = problem.structure
    assert structure is not None
    sites = count_sites(problem)
    period = structure.actuator_period
    reach = structure.interaction_range
    length = shortest(problem, 4 * reach + 2 * period + 2)
    try:
        short = resized(problem, length)
    except ValueError as error:
        raise ValueError(
            f"{structure} needs functions that work for any number of sites (use slices, roll and "
            f"x.shape[1]), but with {length} sites: {error}"
        ) from error
    generator = torch.Generator().manual_seed(0)
    t, x, u = problem.probe(3, problem.domain, generator)
    full = _local_view(problem, t, x, u)
    states = x.view(3, sites, -1)
    controls = u.view(3, structure.actuators(sites), -1)

    def compare(other: Definition, site: Tensor, x: Tensor, u: Tensor, kept: Tensor) -> None:
        actuator = site[::period] // period
        for name, (at_site, at_actuator) in _local_view(other, t, x.flatten(1), u.flatten(1)).items():
            gap = (at_site - full[name][0][:, site]).abs().amax((0, 2))
            gap[::period] += (at_actuator - full[name][1][:, actuator]).abs().amax((0, 2))
            wrong = kept & (gap > 1e-9 * max(float(part.abs().max()) for part in full[name]))
            if wrong.any():
                raise ValueError(
                    f"{structure} does not describe {name}: at site {int(site[wrong][0])} it depends on "
                    f"something other than the states and controls within {reach} site(s). Check "
                    "interaction_range, actuator_period, Chain against Ring, and that all sites are alike."
                )

    # Redraw everything beyond the declared range of one site: nothing may change there.
    everywhere = torch.arange(sites)
    for centre in sorted({*range(min(sites, period + reach + 1)), sites // 2, sites - 1}):
        distance = (everywhere - centre).abs()
        far = (torch.minimum(distance, sites - distance) if structure.closed else distance) > reach
        _, other_x, other_u = problem.probe(3, problem.domain, generator)
        mixed_x = torch.where(far[:, None], other_x.view_as(states), states)
        mixed_u = torch.where(far[::period, None], other_u.view_as(controls), controls)
        compare(problem, everywhere, mixed_x, mixed_u, everywhere == centre)

    place = torch.arange(length)
    last = sites - period if structure.closed else sites - length
    stride = period * max(1, (length - 2 * reach) // period, sites // (256 * period))
    for start in sorted({*range(0, last + 1, stride), min(period, last), last}):
        site = (start + place) % sites
        left_end, right_end = (not structure.closed and start == end for end in (0, last))
        kept = ((place >= reach) | left_end) & ((place < length - reach) | right_end)
        compare(short, site, states[:, site], controls[:, site[::period] // period], kept)

"""The kinds of term that a value may be given, and the coordinates that each reads.

The first correction to the Riccati value is the integral, along the linear closed loop, of what the linearisation left
out. So a term reads where that flow takes a few states, and the costate that it finds there.
"""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.randomness import uniform
from sdpi_rl.solver.large.couplings import Couplings
from sdpi_rl.solver.large.first_value import Linearised
from sdpi_rl.trajectories.regulator.steadying import closed_loop
from sdpi_rl.trajectories.scales import state_scale
from sdpi_rl.values.terms import Family

_SOONEST = 0.05  # of the time scale: when the flow is first read
_LATER = (10,)  # each reading is so many times later than the last
_MOST_INPUTS = 10  # of a term
_REDUNDANT = 1e-4  # the variance of a direction that is dropped, as a share of the largest
_ALIKE = 0.02  # a label that varies by less than this share of its size tells nothing
_MOST_SAMPLES = 200_000  # of a term's inputs
_REMAINDERS = 2048  # points at which the size of the nonlinearity is measured


def _family(readout: Tensor, pairs: Tensor, labels: Tensor, y: Tensor) -> Family:
    """The one that reads the leading combinations of these coordinates, of size about 1 at the points y."""
    labels = labels[:, (labels - labels.mean(0)).abs().mean(0) > _ALIKE * labels.abs().mean(0)]
    labels = (labels - labels.mean(0)) / labels.square().mean(0).sqrt()
    z = Family(readout, pairs, labels)(y[: max(16, _MOST_SAMPLES // len(labels))]).flatten(0, 1)
    sizes = z.square().mean(0).sqrt()
    sizes = sizes.where(sizes > 0, 1.0)
    variances, directions = torch.linalg.eigh((z / sizes).T @ (z / sizes) / len(z))
    is_kept = variances > _REDUNDANT * variances[-1]
    is_kept[:-_MOST_INPUTS] = False
    # Half way to white: a weak direction is within the fit's reach, but its errors are not magnified in the slope.
    stretch = (variances[is_kept] * variances[-1]) ** -0.25
    return Family(readout @ (directions[:, is_kept] * stretch / sizes[:, None]), pairs, labels)


def _balanced(P: Tensor, y: Tensor) -> Tensor:
    """The directions that hold most of the quadratic at the points y, as a readout (d + 1, 1, r)."""
    y = torch.nn.functional.pad(y[:1024, :-1], (0, 1))
    images = torch.nn.functional.pad((y @ P)[:, :-1], (0, 1))
    energies, mixes = torch.linalg.eigh(images @ y.T)
    count = int((energies > 1e-8 * energies[-1]).sum().clamp(1, _MOST_INPUTS))
    return (images.T @ mixes[:, -count:])[:, None]


def _nonlinearity(problem: Problem, origin: Tensor, units: Tensor, generator: torch.Generator) -> Tensor:
    """The size of each rate's nonlinear part, (d,), or 1 for all where the dynamics are linear."""
    t, _, u = problem.probe(_REMAINDERS, problem.domain, generator)
    shifts = units * (2 * uniform((_REMAINDERS, problem.dim), generator) - 1)
    shifts[:, problem.moving :] = 0
    remainders = []
    for time, shift, held in zip(t.split(256), shifts.split(256), u.split(256)):
        still, near, far = (problem.dynamics(time, origin + share * shift, held) for share in (0, 0.5, 1))
        remainders.append(far - 2 * near + still)
    sizes = torch.cat(remainders).nan_to_num(0.0, 0.0, 0.0).abs().mean(0)
    return sizes if sizes.max() > 1e-9 * (far - still).abs().nan_to_num(0.0, 0.0).max() else torch.ones_like(sizes)


def candidate_families(
    problem: Problem, linear: Linearised, time_scale: float, y: Tensor, generator: torch.Generator
) -> dict[str, Family]:
    """By name. y (B, d + 1) are states that the first policy visits, as the quadratic takes them."""
    origin = linear.quadratic.origin
    P = linear.quadratic.matrix(problem.duration)
    units = state_scale(problem).to(origin)
    couplings = Couplings.of(problem, (y @ P)[:, :-1].square().mean(0).sqrt(), generator)
    sites = couplings.sites()
    driven = couplings.driven()[sites]
    strengths = _nonlinearity(problem, origin, units, generator)[driven]

    flows = [torch.linalg.matrix_exp(_SOONEST * time_scale * closed_loop(linear.model, linear.gain))]
    for factor in _LATER:
        flows.append(torch.linalg.matrix_power(flows[-1], factor))
    states = torch.cat([flow[sites] for flow in flows], 1).permute(2, 0, 1)
    costates = torch.cat([strengths[:, :, None] * (P[driven] @ flow) for flow in flows], 1).permute(2, 0, 1)
    both = torch.cat([states, costates], 2)

    places = origin[sites].where(origin[sites].abs() > _ALIKE * units[sites], 0.0)
    edges = couplings.edges(sites)
    alone = edges[:, :0]
    families = {
        "flowed": _family(both, alone, torch.cat([places, P.diagonal()[driven]], 1), y),
        "balanced": _family(_balanced(P, y), alone, places[:1, :0], y),
    }
    if edges.shape[1]:
        families["pairs"] = _family(both, edges, places[edges[0]] - places[edges[1]], y)
    return {name: family for name, family in families.items() if family.readout.shape[2]}

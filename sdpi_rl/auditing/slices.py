"""Cuts through a policy and its value, for the page. They are taken where the control varies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Policy, Rollout
from sdpi_rl.trajectories.scales import control_scale, state_scale

VALUE = "cost to go"
FEW_STATES = 16  # with more, one coordinate says little
_LINE, _SQUARE, _COARSE_SQUARE = 201, 41, 15  # points along an axis
_SCAN = 9  # points along each direction, to see how the control varies
_MOMENTS = (0.0, 0.1, 0.3, 0.6)  # shares of the episode, at which its states are tried
_ZOOMS = (1.0, 0.25, 0.0625)
_MOST_FLAT = 0.7  # the share of a slice that may sit at the control's two extremes before it is magnified
_BATCH = 256  # states asked about at once, to bound the memory

Function = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Slices:
    """Functions of one or two directions of the state."""

    axes: dict[str, np.ndarray]
    surfaces: dict[str, np.ndarray]  # title -> values, with one array axis for each of `axes`
    place: str  # the time and the rest of the state, in words


@dataclass(frozen=True)
class _Cut:
    """A point, the directions and the control that vary most there, and by how much."""

    t: Tensor
    x: Tensor
    directions: list[int]
    control: int
    variation: float


def _directions(problem: Problem, run: Rollout) -> Tensor:
    """(k, d): each coordinate's half range; or, with many, the two patterns in which the episodes differ most."""
    if problem.moving <= FEW_STATES:
        return state_scale(problem).diag()[: max(2, problem.moving)]
    states = run.states[:: max(1, len(run.states) // 4), :_BATCH][:, ~run.diverged[:_BATCH]].flatten(0, 1)
    spread = torch.cat([states - states.mean(0), state_scale(problem)[None] * torch.eye(2, problem.dim) * 1e-3])
    patterns = torch.linalg.svd(spread, full_matrices=False).Vh[:2]
    return patterns * (spread @ patterns.T).abs().amax(0)[:, None]


def _evaluate(problem: Problem, function: Function, t: Tensor, x: Tensor) -> Tensor:
    return torch.cat([function(t.repeat(len(part)), part) for part in problem.admit(x).split(_BATCH)])


def _cut_at(problem: Problem, law: Policy, directions: Tensor, t: Tensor, x: Tensor) -> _Cut:
    lines = x + torch.linspace(-1, 1, _SCAN).to(x)[:, None] * directions[:, None]
    controls = _evaluate(problem, law, t, lines.flatten(0, 1)).unflatten(0, lines.shape[:2])
    variations = (controls / control_scale(problem)).nan_to_num(0.0).std(1)  # (directions, m)
    largest = variations.topk(min(2, len(directions)), dim=0)
    control = int(largest.values.sum(0).argmax())
    return _Cut(t, x, sorted(largest.indices[:, control].tolist()), control, float(largest.values[:, control].sum()))


def _is_flat(u: Tensor) -> bool:
    at_an_end = torch.minimum(u - u.min(), u.max() - u) <= 1e-3 * (u.max() - u.min())
    return bool(at_an_end.double().mean() > _MOST_FLAT)


@torch.no_grad()
def take_slices(problem: Problem, law: Policy, value: Function | None, run: Rollout, shown: int) -> Slices:
    """Around the domain's centre at t = 0, unless the control varies much more around a state of episode `shown`."""
    directions = _directions(problem, run)
    last = int((run.times < run.ends[shown]).sum())
    steps = [int(share * last) for share in _MOMENTS]
    central = _cut_at(problem, law, directions, run.times[0], problem.domain.center)
    visited = [_cut_at(problem, law, directions, run.times[k], run.states[k, shown]) for k in steps]
    cut = max(visited, key=lambda each: each.variation)
    cut = cut if cut.variation > 2 * central.variation else central

    is_small = problem.moving <= FEW_STATES
    count = _LINE if len(cut.directions) == 1 else _SQUARE if is_small else _COARSE_SQUARE
    ticks = torch.linspace(-1, 1, count, dtype=torch.float64)
    offsets = torch.cartesian_prod(*[ticks] * len(cut.directions)).view(-1, len(cut.directions))
    offsets = offsets @ directions[cut.directions]
    tried = ((zoom, _evaluate(problem, law, cut.t, cut.x + zoom * offsets)[:, cut.control]) for zoom in _ZOOMS)
    widest = next(tried)
    # A bang-bang control is at its extremes however closely one looks, and then the widest view is the best.
    zoom, u = widest if not _is_flat(widest[1]) else next((each for each in tried if not _is_flat(each[1])), widest)

    surfaces = {} if value is None else {VALUE: _evaluate(problem, value, cut.t, cut.x + zoom * offsets)}
    surfaces[problem.control_names[cut.control]] = u
    point = "the centre of the domain" if cut is central else f"the state of episode {shown} at that time"
    place = f"at t = {float(cut.t):.3g}, around {point}"
    if is_small:
        axes = {problem.state_names[i]: cut.x[i] + zoom * directions[i, i] * ticks for i in cut.directions}
    else:
        axes = {f"pattern {i + 1}": zoom * ticks for i in cut.directions}
        place += ", along the two patterns in which the episodes' states differ most. 1 is the most that they reach"
    return Slices(
        {name: axis.numpy() for name, axis in axes.items()},
        {title: values.reshape([count] * len(axes)).numpy() for title, values in surfaces.items()},
        place,
    )

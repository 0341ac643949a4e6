"""How large a control is worth trying, when its limits are infinite or only stand in for that."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem.definition import Definition
from sdpi_rl.problem.sets import Ball, Box, ControlSet, Finite

_STEPS = 200  # a control is too large if one step of it, out of this many, costs as much as resting throughout
_LOOSE = 10  # a limit this far beyond such a control is taken to mean none
_SIZES = 2.0 ** torch.arange(-40, 60, dtype=torch.float64)
_POINTS = 8
_MOST_CONTROLS = 16  # each is probed on its own, so many would make a problem slow to build
_FEWEST_PROBED = 4
_MOST_NUMBERS = 2**14  # controls probed, times the states and controls


def finite_stand_in(controls: ControlSet) -> ControlSet:
    """`controls`, with each infinite limit brought in to a plausible place: enough to call the functions on."""
    if not isinstance(controls, Box) or controls.is_bounded:
        return controls
    rest = controls.project(torch.zeros_like(controls.low))
    ends = zip((controls.low, controls.high), (-1, 1))
    return Box(*(end.where(end.isfinite(), rest + sign * rest.abs().clamp(min=1)) for end, sign in ends))


@torch.no_grad()
def typical_controls(problem: Definition) -> ControlSet:
    """The control set, cut where the cost makes its limits meaningless."""
    controls = problem.controls
    bounds = problem.controls.bounds
    if isinstance(controls, Finite) or (bounds.dim > _MOST_CONTROLS and bounds.is_bounded):
        return controls
    rest = bounds.project(torch.zeros_like(bounds.low))
    ends = torch.stack([bounds.low, bounds.high])
    cut = ends.clone()
    probed = _probed(problem)
    for j in probed:
        for side, sign in enumerate((-1, 1)):
            room = float((ends[side, j] - rest[j]).abs())
            size = _too_large(problem, rest, sign * (torch.arange(bounds.dim) == j), _SIZES[room > _LOOSE * _SIZES])
            if size is not None:
                cut[side, j] = rest[j] + sign * size
            elif room == torch.inf:
                raise ValueError(
                    f"{problem.control_names[j]} has no {('lower', 'upper')[side]} limit, and running_cost does not "
                    "grow with it, so the best control may be infinite. Give it finite bounds, or a cost."
                )
    if len(probed) < bounds.dim:
        widest = (cut - rest)[:, probed].abs().max()
        cut = cut.where(cut.isfinite(), bounds.project(rest + widest * ends.sign()))
    if torch.equal(cut, ends):
        return controls
    return Ball(float(cut.abs().max()), bounds.dim) if isinstance(controls, Ball) else Box(*cut)


def _probed(problem: Definition) -> list[int]:
    """All the controls, or in a large problem some with no limit, which then stand for the others."""
    bounds = problem.controls.bounds
    count = max(_FEWEST_PROBED, _MOST_NUMBERS // (problem.dim + bounds.dim))
    if count >= bounds.dim:
        return list(range(bounds.dim))
    unlimited = (~bounds.half_width.isfinite()).nonzero()[:, 0]
    return unlimited[torch.randperm(len(unlimited), generator=torch.Generator().manual_seed(0))[:count]].tolist()


def _too_large(problem: Definition, rest: Tensor, direction: Tensor, sizes: Tensor) -> float | None:
    """The least of `sizes` from which on a push along `direction` (m,) costs more than it could save."""
    if not len(sizes):
        return None
    t, x, _ = problem.probe(_POINTS, problem.domain, torch.Generator().manual_seed(0))
    pushes = torch.cat([rest[None], rest + sizes[:, None] * direction])
    point = t.repeat(len(pushes)), x.repeat(len(pushes), 1), pushes.repeat_interleave(_POINTS, 0)
    costs = problem.running_cost(*point).view(-1, _POINTS)
    rise = (costs[1:] - costs[0]).nan_to_num(torch.inf).amin(1)
    stake = costs[0].abs().max() + problem.terminal_cost(x).abs().max() / problem.duration
    too_large = rise > _STEPS * stake
    if stake == 0 or problem.is_constrained:
        # What is at stake is not in the costs. A push must then also move the state by its own size in one step.
        drifts = problem.dynamics(*point).view(len(pushes), _POINTS, -1)
        unit = (problem.domain.half_width + problem.domain.center.abs()).clamp(min=1)
        too_large &= ((drifts[1:] - drifts[0]).abs() * problem.duration / _STEPS > unit).any(2).any(1)
    from_here_on = too_large.flip(0).cumprod(0).flip(0).bool()
    return float(sizes[from_here_on][0]) if from_here_on.any() else None

"""How a long state is laid out, read off the problem's functions. It only decides how the state is drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sdpi_rl.problem import Problem
from sdpi_rl.randomness import uniform
from sdpi_rl.trajectories.scales import state_scale

_MOST_QUANTITIES = 6  # for each agent or site, as a position and a velocity in space
_FEWEST_SITES = 3
_PROBED_SITES = 9
_WEAKEST_COUPLING = 0.01  # between rows of a grid, as a share of that along a row


@dataclass(frozen=True)
class Layout:
    """The state as a few quantities, such as position and speed, at each of many sites or agents."""

    quantities: list[np.ndarray]  # the indices of each one's states, site by site
    width: int | None = None  # of a row, if the sites form a grid in two dimensions


class _Pieces(TorchFunctionMode):
    """Notes each piece that is cut from a state whose entries all differ, as an array of their indices."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self._sorted, self._indices = x[0].sort()
        self._batch = len(x)
        self.found: list[np.ndarray] = []

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        for piece in result if isinstance(result, list | tuple) else [result]:
            if isinstance(piece, Tensor) and piece.shape[:1] == (self._batch,) and piece.dtype == self._sorted.dtype:
                self._note(piece[0].squeeze().contiguous())
        return result

    def _note(self, values: Tensor) -> None:
        if _FEWEST_SITES <= values.numel() <= len(self._sorted):
            places = torch.searchsorted(self._sorted, values).clamp(max=len(self._sorted) - 1)
            if torch.equal(self._sorted[places], values) and len(places.unique()) == values.numel():
                self.found.append(self._indices[places].numpy())


def _columns(piece: np.ndarray) -> list[np.ndarray]:
    """A piece of shape (agents, 2) or (2, agents) holds two quantities. Any other holds one."""
    if piece.ndim > 1 and min(piece.shape) <= _MOST_QUANTITIES:
        return [part for each in np.moveaxis(piece, int(np.argmin(piece.shape)), 0) for part in _columns(each)]
    return [piece.ravel()]


def _quantities(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> list[np.ndarray]:
    """The finest split of the state into equal parts that the functions make, by slicing or reshaping it."""
    if problem.structure is not None:
        return list(np.arange(problem.moving).reshape(-1, problem.structure.states_per_site).T)
    with _Pieces(x) as pieces:
        for function in problem.functions.values():
            function(*function.own(t, x, u))
    parts = [part for piece in pieces.found for part in _columns(piece) if part.max() < problem.moving]
    for count in range(_MOST_QUANTITIES, 1, -1):
        chosen: list[np.ndarray] = []
        for part in parts:
            if len(part) * count == problem.moving and not np.isin(part, chosen).any():
                chosen.append(part)
        if len(chosen) == count:
            return sorted(chosen, key=np.min)
    return [np.arange(problem.moving)]


def _grid_width(problem: Problem, t: Tensor, x: Tensor, u: Tensor, sites: np.ndarray) -> int | None:
    """On a grid, a site moves the next one and the one a whole row on, but hardly those in between."""
    count = len(sites)
    probed = torch.linspace(count // 3, 2 * count // 3 - 1, _PROBED_SITES).long()
    nudged = x[:1].repeat(_PROBED_SITES, 1)
    nudged[range(_PROBED_SITES), sites[probed]] += 1e-4 * state_scale(problem)[sites[probed]]
    drifts = problem.dynamics(t[:1].repeat(len(nudged)), nudged, u[:1].repeat(len(nudged), 1))
    effects = (drifts - problem.dynamics(t, x, u)[0])[:, sites].abs()
    distances = torch.arange(count // 3 + 1)
    both_ways = effects.gather(1, probed[:, None] + distances) + effects.gather(1, probed[:, None] - distances)
    coupling = both_ways.median(0).values
    for width in range(4, len(coupling)):
        is_strong = coupling[width] > _WEAKEST_COUPLING * coupling[1] > 0
        if count % width == 0 and is_strong and coupling[width] > 3 * coupling[2 : width - 1].median():
            return width
    return None


@torch.no_grad()
def find_layout(problem: Problem) -> Layout:
    """The layout of a joined problem's moving states."""
    generator = torch.Generator().manual_seed(0)
    t, _, u = problem.probe(2, problem.domain, generator)
    x = problem.admit(problem.domain.center + state_scale(problem) * (uniform((2, problem.dim), generator) - 0.5))
    quantities = _quantities(problem, t, x, u)
    widths = (_grid_width(problem, t, x, u, sites) for sites in quantities if len(sites) >= _PROBED_SITES)
    return Layout(quantities, next(filter(None, widths), None))

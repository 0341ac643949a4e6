"""Transitions as a regression problem.

Over a step, (x1 - x0) / dt is the mean of f along the path. Simpson's rule gives that mean from the two ends
and the middle, and a model of f places the middle: (x0 + x1) / 2 + dt (f0 - f1) / 8. The error is of order
dt^4, for uneven steps too, and the mean stays linear in a library's coefficients. For coarse steps, what
error remains is measured on the model's own flow and taken off the targets.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.coverage import wrapped
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.noise import Weighting, likeliest_ratios
from sdpi_rl.dynamics.transitions import Transitions

Regressor = Callable[[Tensor], Tensor]
"""Variables (V, n) -> outputs (k, n)."""

_CHUNK = 20_000  # samples evaluated at once, which bounds memory
_COARSE = 0.15  # steps over which f changes by this share are also integrated
_SUBSTEPS = 4  # their error is then 1/256 of the one being measured


@dataclass(frozen=True)
class Samples:
    """n targets, each the mean of an unknown function over one node (a label) or three (a step)."""

    nodes: list[Tensor]  # each (V, n)
    targets: np.ndarray  # (k, n)
    dt: np.ndarray  # (n,), in units of the median step
    linked: np.ndarray  # (n,): whether the row continues the one before

    def mean_of(self, function: Regressor) -> np.ndarray:
        """The function's mean over each sample, (outputs, n)."""
        weights = [1.0] if len(self.nodes) == 1 else [1 / 6, 4 / 6, 1 / 6]
        parts = []
        for chunks in zip(*(node.split(_CHUNK, dim=1) for node in self.nodes)):
            parts.append(sum(weight * function(z).numpy() for weight, z in zip(weights, chunks)))
        return np.concatenate(parts, axis=1)

    def errors(self, regressor: Regressor) -> np.ndarray:
        """Targets minus predictions, (k, n)."""
        return self.targets - self.mean_of(regressor)

    @property
    def middle(self) -> Tensor:
        """The variables halfway through each sample, (V, n)."""
        return self.nodes[len(self.nodes) // 2]

    def weightings(self, regressor: Regressor | None) -> list[tuple[np.ndarray, Weighting]]:
        """Outputs grouped by how much of the regressor's error is measurement noise, each with its weighting."""
        ratios = np.zeros(len(self.targets))
        if regressor is not None:
            ratios = likeliest_ratios(self.errors(regressor), self.dt, self.linked)
        return [(np.flatnonzero(ratios == r), Weighting(self.dt, self.linked, r)) for r in np.unique(ratios)]

    def take(self, rows: np.ndarray) -> Samples:
        """The samples at these increasing indices."""
        linked = self.linked[rows] & (np.diff(rows, prepend=-2) == 1)
        return Samples([z[:, rows] for z in self.nodes], self.targets[:, rows], self.dt[rows], linked)


def stretches(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` indices, in unbroken stretches spread over all of them."""
    if count <= most:
        return np.arange(count)
    length = max(1, min(250, most // 16))
    # Drawn at random, because an even stride could land on the same phase of every run.
    starts = np.sort(np.random.default_rng(0).choice(count // length, most // length, replace=False))
    return (length * starts[:, None] + np.arange(length)).ravel()


def _simpson_error(rate: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
    """By how much the mean of `rate` along its own flow exceeds Simpson's estimate, (n, d)."""
    end = x
    part = dt / _SUBSTEPS
    for k in range(_SUBSTEPS):
        slopes = [rate(t + k * part, end)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(rate(t + (k + share) * part, end + share * part[:, None] * slopes[-1]))
        end = end + part[:, None] / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
    first, last = rate(t, x), rate(t + dt, end)
    middle = rate(t + dt / 2, (x + end) / 2 + dt[:, None] / 8 * (first - last))
    return (end - x) / dt[:, None] - (first + 4 * middle + last) / 6


@dataclass(frozen=True)
class Source:
    """Transitions, to be made into `Samples` at some `sites` of a chain (all by default)."""

    data: Transitions
    layout: Layout
    sites: np.ndarray | None = None

    def limited(self, most: int) -> Source:
        """A part that gives about `most` samples. Of a chain it keeps both ends and runs of sites between."""
        structure = self.layout.structure
        count = self.data.states.shape[1] // self.layout.width
        sites = np.arange(count)
        if structure is not None:
            run = structure.actuator_period + structure.interaction_range
            starts = np.linspace(0, max(0, count - run), max(3, most // (run * len(self.data)))).astype(int)
            sites = np.unique(np.minimum(starts[:, None] + np.arange(run), count - 1))
        rows = stretches(len(self.data), max(64, most // len(sites)))
        return replace(self, data=self.data.take(rows), sites=sites)

    def samples(self, regressor: Regressor | None) -> Samples:
        """The samples, site after site, with the middle of each step placed by `regressor`."""
        data = self.data
        layout = self.layout
        count = len(data)
        all_sites = data.states.shape[1] // layout.width
        sites = np.arange(all_sites) if self.sites is None else self.sites
        t, x, u, p, dt = (torch.tensor(z) for z in (data.times, data.states, data.controls, data.parameters, data.dt))
        linked = np.zeros(count, dtype=bool)
        steps = np.ones(count)

        def at_sites(table: Tensor) -> Tensor:
            return table if len(sites) == all_sites else table.view(-1, all_sites, count)[:, sites].flatten(1)

        def rate(t: Tensor, x: Tensor) -> Tensor:
            assert regressor is not None
            return layout.gather(torch.cat([regressor(z) for z in layout(t, x, u, p).split(_CHUNK, dim=1)], dim=1), x)

        if data.rates is not None:
            nodes = [at_sites(layout(t, x, u, p))]
            rates = data.rates
        else:
            change = torch.from_numpy(wrapped(data.next_states - data.states, np.tile(layout.periods, all_sites)))
            middle = x + change / 2
            quotient = change / dt[:, None]
            if regressor is not None:
                bend = rate(t, x) - rate(t + dt, x + change)
                middle += dt[:, None] / 8 * bend
                if (bend.norm(dim=0) > _COARSE * quotient.norm(dim=0)).any():
                    # Limited, since a poor model may blow up within the step.
                    most = bend.abs().amax(0) / 8
                    quotient -= _simpson_error(rate, t, x, dt).nan_to_num(0.0).clamp(-most, most)
            points = (t, x), (t + dt / 2, middle), (t + dt, x + change)
            nodes = [at_sites(layout(*point, u, p)) for point in points]
            rates = quotient.numpy()
            steps = data.dt / np.median(data.dt)
            linked = data.linked
        targets = rates.reshape(count, all_sites, -1)[:, sites].transpose(2, 1, 0).reshape(-1, len(sites) * count)
        return Samples(nodes, targets, np.tile(steps, len(sites)), np.tile(linked, len(sites)))


def split(data: Transitions, layout: Layout) -> tuple[Source, Source]:
    """Training and held-out data. Every fifth stretch is held out, since neighbouring steps are near copies."""
    held = np.arange(len(data)) // min(max(1, len(data) // 25), 251) % 5 == 2
    return Source(data.take(~held), layout), Source(data.take(held), layout)

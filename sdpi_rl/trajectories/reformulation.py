"""A version of a problem that gradient methods can solve: no `Finite` controls, and no L1 kink at u = 0."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Box, Finite, Problem
from sdpi_rl.simulation.integrator import stable_substeps
from sdpi_rl.trajectories.paths import Paths, Transcription


def _l1_weights(problem: Problem) -> Tensor:
    """The weight of |u_j| in the running cost, (m,): half the jump of its slope at zero, or 0 without one."""
    box = problem.controls.bounds
    t, x, u = problem.probe(9, problem.domain, torch.Generator().manual_seed(0))

    def slope(at: Tensor) -> Tensor:
        with torch.enable_grad():
            at = box.project(at).expand_as(u).clone().requires_grad_()
            return torch.autograd.grad(problem.running_cost(t, x, at).sum() + 0 * at[0, 0], at)[0]

    # One coordinate at a time would cost m calls. A norm that couples them fails the second test instead.
    tiny = 1e-12 * box.half_width
    weight, uneven = ((slope(shift) - slope(-shift)).median(0).values / 2 for shift in (tiny, tiny * u[0].abs()))
    kinked = (box.low < 0) & (box.high > 0) & (weight > 1e-6 * slope(u).abs().amax(0))
    return weight.where(kinked & torch.isclose(weight, uneven, rtol=1e-4, atol=0.0), 0.0)


class Smoothed:
    """`problem`, with a box around `Finite` controls, and each L1-priced control split into two signed parts."""

    def __init__(self, original: Problem) -> None:
        self.problem, self._original, self._split = original, original, torch.zeros(0, dtype=torch.long)
        if isinstance(original.controls, Finite):
            try:
                self.problem = original.replace(controls=original.controls.bounds)
            except ValueError as error:
                raise NotApplicable(f"the functions are undefined between the Finite controls: {error}") from error
        elif isinstance(box := original.controls, Box) and (weights := _l1_weights(original)).any():
            self._split = split = weights.nonzero()[:, 0]

            def running_cost(t: Tensor, x: Tensor, parts: Tensor) -> Tensor:
                overlap = torch.minimum(parts[:, split], parts[:, box.dim :])
                return original.running_cost(t, x, self._merge(parts)) + 2 * overlap @ weights[split].to(parts)

            self.problem = original.replace(
                dynamics=lambda t, x, parts: original.dynamics(t, x, self._merge(parts)),
                running_cost=running_cost,
                controls=Box(
                    torch.cat([box.low.index_fill(0, split, 0.0), 0 * box.low[split]]),
                    torch.cat([box.high, -box.low[split]]),
                ),
                structure=None,
            )

    def grid(self, times: list[float]) -> Transcription:
        """`problem` on `times`, integrated exactly as the original is."""
        grid = Transcription(self.problem, times)
        grid.substeps = stable_substeps(self._original, grid.dt)
        return grid

    def _merge(self, parts: Tensor) -> Tensor:
        u, negative = parts.tensor_split([parts.shape[-1] - len(self._split)], -1)
        return u.index_add(-1, self._split.to(u.device), -negative)

    def encode(self, u: Tensor) -> Tensor:
        """The original problem's controls (..., m) as controls of `problem`."""
        negative = (-u[..., self._split]).clamp(min=0)
        return torch.cat([u.index_add(-1, self._split.to(u.device), negative), negative], -1)

    def decode(self, paths: Paths) -> Paths:
        """Paths of `problem` with the original controls. Their costs are exact where no two parts overlap."""
        return Paths(paths.states, self._merge(paths.controls), paths.costs)

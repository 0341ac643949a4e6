"""A batch of planned trajectories, as tensors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.trajectories.collocation.model import Model
from sdpi_rl.trajectories.plan import Plan


@dataclass(frozen=True)
class Plans:
    """B plans of n intervals. One that has fewer repeats its first knot, so its first intervals have no length.

    Infeasible and failed plans still hold the best trajectory that was reached.
    """

    times: Tensor  # (n + 1, B)
    states: Tensor  # (n + 1, B, d), periodic coordinates unwrapped
    controls: Tensor  # (n, B, m); for `Finite` controls, the mean of the blend
    cost_to_go: Tensor  # (n + 1, B), in present terms
    costs: Tensor  # (B,)
    solved: Tensor  # (B,) booleans: IPOPT converged, and the constraints and the target are kept
    infeasible: Tensor  # (B,) booleans: IPOPT converged to a least violation that is not zero
    rows: tuple[Plan, ...]
    model: Model

    @staticmethod
    def of(model: Model, plans: Iterable[Plan]) -> Plans:
        """The batch of these plans."""
        rows = tuple(plans)
        n = max((len(plan.decisions) for plan in rows), default=1)
        times, to_go = np.zeros((2, n + 1, len(rows)))
        states = np.zeros((n + 1, len(rows), model.problem.dim))
        controls = np.zeros((n, len(rows), model.problem.controls.dim))
        for i, plan in enumerate(rows):
            k = (np.arange(n + 1) - (n - len(plan.decisions))).clip(0)
            interest = np.exp(model.problem.discount * (plan.times - plan.times[0]))
            times[:, i] = plan.times[k]
            to_go[:, i] = (interest * plan.costs[::-1].cumsum()[::-1])[k]
            states[:, i, : model.moving] = plan.states[k * plan.degree]
            states[:, i, model.moving :] = plan.parameters
            controls[:, i] = model.controls(plan.decisions[k[:-1]])
        converged = torch.tensor([plan.converged for plan in rows], dtype=torch.bool)
        kept = torch.tensor([plan.solved for plan in rows], dtype=torch.bool)
        t, x, u, value = (torch.from_numpy(array) for array in (times, states, controls, to_go))
        return Plans(t, x, u, value, value[0], kept, converged & ~kept, rows, model)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Tensor | slice | list[int]) -> Plans:
        """Some rows, chosen by a mask, by indices or by a slice."""
        return Plans.of(self.model, (self.rows[i] for i in torch.arange(len(self))[rows].tolist()))

    def __add__(self, other: Plans) -> Plans:
        """The rows of both."""
        return Plans.of(self.model, self.rows + other.rows)

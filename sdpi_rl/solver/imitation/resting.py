"""Making a fitted policy exact where an endless run comes to rest, since an error there is an offset for ever."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.trajectories.optimiser import Optimiser

_POINTS = 48  # values of the parameters
_STRETCH = 1.2  # so that some of them lie on the edges of their box
_CLEAR = 0.01  # of a range. A state that rests on a constraint or a limit is held there, and needs its margin instead.
_OTHERS, _OTHERS_WEIGHT = 1024, 0.02  # states at which the policy should stay as it is, and how much that counts
_RIDGE = 0.01
_STEPS = 3


@dataclass(frozen=True)
class RestingPoints:
    """The optimal steady states x (n, d), for many parameters, and the controls u (n, m) that hold them."""

    x: Tensor
    u: Tensor

    @staticmethod
    def of(optimiser: Optimiser, generator: torch.Generator) -> RestingPoints | None:
        """None if the problem's episodes end, or nothing can rest."""
        problem, domain = optimiser.problem, optimiser.problem.domain
        if optimiser.equilibria is None:
            return None
        drawn = domain.sample(_POINTS if problem.moving < problem.dim else 1, generator).cpu()
        values = (
            domain.project(torch.lerp(domain.center, drawn, _STRETCH))[:, problem.moving :].unique(dim=0)
            if len(drawn) > 1
            else drawn[:, :0]
        )
        found = [(rest, p) for p in values.numpy() if (rest := optimiser.equilibria.at(p)).found]
        if not found:
            return None
        x = np.stack([np.append(rest.state, p) for rest, p in found])
        u = optimiser.model.controls(np.stack([rest.decision for rest, _ in found]))
        return RestingPoints(*(torch.tensor(z, device=generator.device) for z in (x, u)))

    def pinned(self, policy: FittedPolicy, others: Tensor) -> FittedPolicy:
        """`policy`, changed as little as possible at the states `others` (N, d) so that it holds these points."""
        problem, t, m = policy.problem, 0 * self.x[:, 0], len(policy.unit)
        is_free = ((self.u[:, None] - policy.limits).abs().amin(1) > _CLEAR * policy.unit) & (policy.dead_zone == 0)
        if problem.constraints is not None:
            is_free &= (problem.constraints(t, self.x, self.u) < -_CLEAR * policy.ranges).all(1, keepdim=True)
        x = torch.cat([self.x, others[:: max(1, len(others) // _OTHERS)]])
        rest = x.new_full((len(x) - len(t), m), _OTHERS_WEIGHT / (len(x) - len(t)) ** 0.5)
        weights, now = torch.cat([is_free / len(t) ** 0.5, rest]), 0 * x[:, 0]
        wanted = torch.cat([self.u / policy.unit, policy.output(policy.features(now, x))[len(t) :]])
        inputs = policy.features(now, x).inputs[:, None]
        for _ in range(_STEPS):
            jacobian = policy.jacobian(inputs, weights.diag_embed()[:, :, None]).flatten(0, 1).double()
            normal = jacobian.T @ jacobian
            normal.diagonal().add_(_RIDGE * _OTHERS_WEIGHT**2)
            residual = (weights * (policy.output(policy.features(now, x)) - wanted)).flatten()
            policy = policy.with_theta(policy.theta - torch.linalg.solve(normal, residual @ jacobian))
        return policy

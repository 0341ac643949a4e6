"""Making a fitted policy exact where an endless run comes to rest, since an error there is an offset for ever."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.solver.imitation.examples import ON_LIMIT, right_outputs
from sdpi_rl.trajectories.optimiser import Optimiser

_POINTS = 128  # values of the parameters; and eight times as many states at which the policy should stay as it is
_OTHERS_WEIGHT = 0.005  # how much that counts
_RIDGE = 1e-3
_STEPS = 8


@dataclass(frozen=True)
class SteadyStates:
    """The optimal steady states x (N, d), for many parameters, and the controls u (N, m) that hold them."""

    x: Tensor
    u: Tensor

    @staticmethod
    def of(optimiser: Optimiser, generator: torch.Generator) -> SteadyStates | None:
        """None if the problem's episodes end, or nothing can rest."""
        if optimiser.equilibria is None:
            return None
        domain = optimiser.problem.domain
        drawn = domain.project(torch.lerp(domain.center, domain.sample(_POINTS, generator).cpu(), 1.2))  # edges too
        parameters = np.unique(drawn[:, optimiser.problem.moving :].numpy(), axis=0)
        found = [(rest, p) for p in parameters if (rest := optimiser.equilibria.at(p)).found]
        if not found:
            return None
        x = np.stack([np.append(rest.state, p) for rest, p in found])
        u = optimiser.model.controls(np.stack([rest.decision for rest, _ in found]))
        return SteadyStates(*(torch.tensor(z, device=generator.device) for z in (x, u)))

    def pinned(self, policy: FittedPolicy, others: Tensor) -> FittedPolicy:
        """`policy`, changed as little as possible at the states `others` (., d) so that it holds these states."""
        count = len(self.x)
        x = torch.cat([self.x, others[:: max(1, len(others) // (8 * _POINTS))]])
        t = torch.zeros_like(x[:, 0])
        features = policy.features(t, x)
        least, most = right_outputs(policy, self.u)
        # A state that rests on a constraint or a limit is held there, and needs its margin instead.
        is_free = least == most
        if (constraints := policy.problem.constraints) is not None:
            is_free &= (constraints(t[:count], self.x, self.u) < -ON_LIMIT * policy.ranges).all(1, keepdim=True)
        wanted = policy.output(features)
        wanted[:count] = least.where(is_free, wanted[:count])
        weights = torch.full_like(wanted, _OTHERS_WEIGHT / (len(x) - count) ** 0.5)
        weights[:count] = is_free.to(x) / count**0.5
        seeds = weights.diag_embed()[:, :, None]
        for _ in range(_STEPS):
            jacobian = policy.jacobian(features.inputs[:, None], seeds).flatten(0, 1).double()
            normal = jacobian.T @ jacobian
            normal.diagonal().add_(_RIDGE * _OTHERS_WEIGHT**2)
            slope = (weights * (policy.output(features) - wanted)).flatten() @ jacobian
            policy = policy.with_theta(policy.theta - torch.linalg.solve(normal, slope))
        return policy

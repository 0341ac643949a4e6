"""The cheapest state at which a problem can rest, found in torch, so for functions of any kind and size."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.randomness import uniform
from sdpi_rl.trajectories.scales import control_scale, state_scale


def find_equilibrium(problem: Problem) -> tuple[Tensor, Tensor]:
    """x (d,) and u (m,) that minimise L + g / T subject to f = 0, at mid-horizon and mid-range parameters.

    An augmented Lagrangian, from the domain's centre and a few random points. Where nothing can rest, as for a
    car at constant speed, the answer is a point of least drift.
    """
    from scipy.optimize import Bounds, minimize

    d = problem.dim
    bounds = problem.controls.bounds
    count = 4 if problem.dim <= 16 else 1
    centre = torch.cat([problem.domain.center, problem.typical_controls.bounds.center])
    scale = torch.cat([state_scale(problem), control_scale(problem)])
    samples = 2 * uniform((64, len(scale)), torch.Generator().manual_seed(0)) - 1
    samples[:, d:] *= bounds.half_width > 0
    samples[:, problem.moving : d] = 0.0

    def evaluate(z: Tensor) -> tuple[Tensor, Tensor]:
        x, u = (centre + scale * z).tensor_split([d], 1)
        t = z.new_full((len(z),), problem.duration / 2)
        cost = problem.running_cost(t, x, u) + problem.terminal_cost(x) / problem.duration
        return cost, problem.dynamics(t, x, u)

    costs, drifts = (part.detach().nan_to_num(0.0, 0.0, 0.0) for part in evaluate(samples))
    cost_scale = (costs - costs.median()).abs().quantile(0.75)
    drift_scale = drifts.abs().quantile(0.75, 0)
    cost_scale = cost_scale.where(cost_scale > 0, 1.0)
    drift_scale = drift_scale.where(drift_scale > 0, scale[:d] / problem.duration)
    multiplier = torch.zeros(count, d, dtype=torch.float64)

    def objective(flat: np.ndarray, penalty: float) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            z = torch.tensor(flat).view(count, -1).requires_grad_()
            cost, drift = evaluate(z)
            drift = drift / drift_scale
            total = (cost - costs.median()).sum() / cost_scale + (drift * (multiplier + penalty / 2 * drift)).sum()
            slope = torch.autograd.grad(total, z)[0]
        return float(total.detach().nan_to_num(1e100)), slope.nan_to_num(0.0, 0.0, 0.0).flatten().numpy()

    # A cost may fall without end along the resting states, so the search stays near the domain.
    low, high = centre[:d] - 100 * scale[:d], centre[:d] + 100 * scale[:d]
    if problem.state_limits is not None:
        low, high = problem.state_limits.project(low), problem.state_limits.project(high)
    low[problem.moving :] = high[problem.moving :] = centre[problem.moving : d]
    ends = (torch.cat([low, bounds.low]), torch.cat([high, bounds.high]))
    limits = Bounds(*(((end - centre) / scale).repeat(count).numpy() for end in ends))
    z = torch.cat([0 * samples[:1], samples[costs.argsort()[: count - 1]]])
    for penalty in (1.0, 10.0, 100.0, 1e3, 1e3):
        options = {"maxfun": 80, "ftol": 1e-14, "gtol": 1e-8}
        found = minimize(objective, z.flatten().numpy(), (penalty,), "L-BFGS-B", True, bounds=limits, options=options)
        z = torch.tensor(found.x).view(count, -1)
        cost, drift = (part.detach() for part in evaluate(z))
        multiplier = multiplier + penalty * drift / drift_scale
        if (drift / drift_scale).abs().max() < 1e-7:
            break
    # Among equals, the point that started from the centre wins.
    score = cost / cost_scale + 10 * (drift / drift_scale).norm(dim=1) + 1e-3 * (torch.arange(count) > 0)
    x, u = (centre + scale * z[score.nan_to_num(1e100).argmin()]).tensor_split([d])
    return x, bounds.project(u)

"""Which states and unknown parameters the sensors cannot reveal."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from sdpi_rl.estimation.belief import flow
from sdpi_rl.estimation.kalman import KalmanFilter
from sdpi_rl.simulation.integrator import stable_substeps
from sdpi_rl.simulation.sampled_plant import SampledPlant

_EPISODES = 8
_MOST_STEPS = 200
_HELD = 10  # steps for which each random control lasts
_FAR = 10.0  # units from the domain's centre, beyond which an episode has run away and tells nothing
_FINEST = 1e-4  # of a reading's range: a change below this is not taken to reveal anything
_HIDDEN = 0.2  # of a coordinate's first variance, left after a whole episode of readings


@torch.no_grad()
def unobservable(plant: SampledPlant) -> list[str]:
    """The names of those whose first value no episode under random controls revealed, even with exact sensors."""
    if not {"sensors", "unknown"} & set(plant.plant.faults):
        return []
    problem = plant.problem
    kalman = KalmanFilter(SampledPlant(problem, dataclasses.replace(plant.plant, gain=0.0, bias=0.0), plant.dt))
    information = _gramian(kalman) / _FINEST**2
    left = torch.linalg.inv(information + torch.eye(len(kalman.units))).diagonal(dim1=1, dim2=2).amin(0)
    is_hidden = (left > _HIDDEN) & (problem.domain.half_width[kalman.estimated] > 0)
    return [problem.state_names[index] for index in kalman.estimated[is_hidden].tolist()]


def _gramian(kalman: KalmanFilter) -> Tensor:
    """The mean of S' S over an episode, (B, n, n), where S holds the readings' slopes in the first state."""
    problem = kalman.problem
    dt = kalman.plant.dt
    generator = torch.Generator().manual_seed(0)
    x = problem.domain.sample(_EPISODES, generator)
    no_fault = x.new_zeros(_EPISODES, 2 * problem.controls.dim)
    growth = torch.eye(len(kalman.units), dtype=x.dtype).expand(_EPISODES, -1, -1)
    narrow = torch.zeros_like(x[:, : problem.moving])
    is_near = torch.ones(_EPISODES, dtype=torch.bool)
    gramian = torch.zeros_like(growth)
    steps = min(_MOST_STEPS, max(len(kalman.units), round(problem.duration / dt)))
    for k in range(steps):
        if k % _HELD == 0:
            u = problem.typical_controls.sample(_EPISODES, generator)
        t = x.new_full((_EPISODES,), min(k * dt, problem.horizon))
        mean = torch.cat([x, no_fault], 1)
        slopes = kalman.sensors.linearised(x, narrow)[1] @ growth[:, : problem.moving] / kalman.sensors.units[:, None]
        slopes = slopes / slopes.norm(dim=2, keepdim=True).clamp(min=1)  # or an unstable mode would drown the others
        gramian += (slopes.mT @ slopes).nan_to_num(0.0, 0.0, 0.0) * is_near[:, None, None]
        growth = kalman.transition(t, mean, u) @ growth
        x = flow(problem, t, x, u, dt, stable_substeps(problem, dt))
        is_near &= ((x - problem.domain.center)[:, kalman.estimated].abs() <= _FAR * kalman.units).all(1)
    return gramian / steps

"""Episodes for policy gradient on drawn plants, with the whole controller in the loop.

A filter and a predictor know the controls that were sent, so a change of those leaves their errors as they were. Each
episode is therefore differentiated as one of the model, in which the law sees the state with those errors added.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.policies.controller import Feedback
from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.simulation.compiled import quickened
from sdpi_rl.solver.policy_gradient.episodes import parts, side_by_side


class PlantEpisodes:
    """With each policy as the law of `controller`. The policies of one call meet the same plants."""

    most_weight = 5e-3  # noise asks for wide margins

    def __init__(self, controller: Feedback, generator: torch.Generator) -> None:
        self.controller = controller.quickened()
        self.plant = controller.plant
        self.generator = generator
        self.lag = round(self.plant.plant.delay / self.plant.dt)

    def starts(self, count: int) -> Tensor:
        return self.plant.problem.sample_starts(count, self.generator)

    def simulate(self, policies: Sequence[FittedPolicy], starts: Tensor) -> list[Rollout]:
        """Each step of the result holds the control that acted in it, and the state from which the law chose that."""
        count = len(policies)
        law = side_by_side([quickened(policy, self.plant.problem) for policy in policies])
        seen = []

        def watched(t: Tensor, x: Tensor) -> Tensor:
            seen.append(x.clone())
            return law(t, x)

        draws = self.plant.draw(len(starts), self.generator)
        draws = draws.rows(torch.arange(len(starts), device=starts.device).repeat(count))
        controller = self.controller.around(watched)
        run = rollout(self.plant.problem, controller, starts.repeat(count, 1), self.plant.dt, plant=draws)
        steps = len(run.controls)
        sent = torch.cat([draws.at_rest().transpose(0, 1)[: self.lag], run.controls])[:steps]
        estimates = torch.cat([run.states[: self.lag], torch.stack(seen), run.states[len(seen) :]])[:steps]
        return parts(replace(run, controls=(1 + draws.gain) * sent + draws.bias, estimates=estimates), count)

    def acting(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """Nothing that the law asks for acts before the delay has passed."""
        has_arrived = t[:, None] > (self.lag - 0.5) * self.plant.dt
        return self.controller.enforcement(t, x, u).where(has_arrived, beside(self.plant.idle, u))

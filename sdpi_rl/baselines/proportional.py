"""Proportional feedback on the states that the controls drive directly."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.baselines.derivatives import gradient
from sdpi_rl.baselines.linear import LinearFeedback, Windows, regulated
from sdpi_rl.baselines.progress import validation_starts
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.trajectories.scales import control_scale, state_scale
from sdpi_rl.trajectories.steady_state.resting import find_equilibrium


class Proportional(LinearFeedback):
    """u = u* - gain B^+ (x - x*), clipped, where (x*, u*) is the cheapest equilibrium and B = df/du there.

    `gain`, a rate, is chosen by its violations, and then its mean cost, on validation states that no audit uses.
    """

    name = "proportional"

    def __init__(self, problem: Problem, dt: float, seed: int = 0) -> None:
        if problem.moving < problem.dim:
            raise NotApplicable("it holds one equilibrium, and this problem has parameters")
        windows = Windows(problem, 2 * problem.structure.interaction_range + 2 if problem.structure else 0)
        piece = windows.piece
        x_scale = state_scale(windows.piece)
        u_scale = control_scale(windows.piece)
        state, control = find_equilibrium(regulated(piece))
        t = state.new_full((len(state),), problem.duration / 2)
        x = state.expand(len(state), -1)
        effect = gradient(lambda u: piece.dynamics(t, x, u).diagonal(), control.expand(len(state), -1))
        if not effect.any():
            raise NotApplicable("the controls have no first-order effect at the equilibrium")
        inverse = torch.linalg.pinv(effect * u_scale / x_scale[:, None], rtol=1e-6)
        unit = torch.nn.functional.pad(-u_scale[:, None] * inverse / x_scale, (1, 0))
        super().__init__(problem, dt, windows, state, control, unit[None])

        steps = len(time_grid(problem.duration, dt)) - 1
        starts = validation_starts(problem, seed)

        def best(gains: Tensor) -> Tensor:
            each = gains.repeat_interleave(len(starts))[:, None]

            def law(t: Tensor, x: Tensor) -> Tensor:
                return problem.controls.project((self.resting_control + each * self._correction(0, x)).nan_to_num())

            run = rollout(problem, law, starts.repeat(len(gains), 1), dt)
            broken, costs = (
                part.view(len(gains), -1).clamp(max=1e100).mean(1).tolist()
                for part in (run.breaches.clamp(min=1), run.costs)
            )
            return gains[min(range(len(gains)), key=lambda i: (broken[i], costs[i]))]

        # From far slower than the horizon up to one step, then twice more finely around the winner.
        gain = best(torch.logspace(-1, torch.tensor(steps).log10().item(), 7).double() / problem.duration)
        for span in (0.4, 0.1):
            gain = best(gain * torch.logspace(-span, span, 5).double())
        self.gain = float(gain)
        self._gains = self.gain * self._gains

"""Proportional feedback on the states that the controls drive directly."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.baselines.equilibrium import find_equilibrium
from sdpi_rl.baselines.linear import LinearFeedback, Windows
from sdpi_rl.baselines.progress import validation_starts
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.trajectories.derivatives import gradient
from sdpi_rl.trajectories.paths import Transcription


class Proportional(LinearFeedback):
    """u = u* - gain B^+ (x - x*), clipped, where (x*, u*) is the cheapest equilibrium and B = df/du there.

    `gain`, a rate, is chosen by its mean cost on validation states that no audit uses.
    """

    name = "proportional"

    def __init__(self, problem: Problem, dt: float, seed: int = 0) -> None:
        windows = Windows(problem, 2 * problem.structure.interaction_range + 2 if problem.structure else 0)
        piece = Transcription(windows.piece, [0.0, dt])
        state, control = find_equilibrium(piece.problem)
        t, x = state.new_full((len(state),), problem.horizon / 2), state.expand(len(state), -1)
        effect = gradient(lambda u: piece.problem.dynamics(t, x, u).diagonal(), control.expand(len(state), -1))
        if not effect.any():
            raise NotApplicable("the controls have no first-order effect at the equilibrium")
        inverse = torch.linalg.pinv(effect * piece.u_scale / piece.x_scale[:, None], rtol=1e-6)
        unit = torch.nn.functional.pad(-piece.u_scale[:, None] * inverse / piece.x_scale, (1, 0))
        super().__init__(problem, dt, windows, state, control, unit[None])

        grid = Transcription(problem, time_grid(problem.horizon, dt))
        starts = validation_starts(problem, seed)

        def best(gains: Tensor) -> Tensor:
            each = gains.repeat_interleave(len(starts))[:, None]
            paths = grid.simulate(
                starts.repeat(len(gains), 1), lambda k, x: self.resting_control + each * self._correction(0, x)
            )
            return gains[paths.costs.view(len(gains), -1).clamp(max=1e100).mean(1).argmin()]

        # From far slower than the horizon up to one step, then twice more finely around the winner.
        gain = best(torch.logspace(-1, torch.tensor(grid.steps).log10().item(), 7).double() / problem.horizon)
        for span in (0.4, 0.1):
            gain = best(gain * torch.logspace(-span, span, 5).double())
        self.gain = float(gain)
        self._gains = self.gain * self._gains

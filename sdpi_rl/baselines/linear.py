"""Clipped linear feedback. On a long chain, the gains of a short piece are applied window by window."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.agents.base import Agent
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.problem.locality import controls_per_actuator, count_sites, resized, shortest
from sdpi_rl.trajectories.penalties import penalised

PENALTY = 1e3  # enough to put the state of rest inside the constraints and the target
_MARGIN = 0.01


def regulated(problem: Problem) -> Problem:
    """The problem, with costs only, whose cheapest equilibrium a regulator holds."""
    return penalised(problem, PENALTY, _MARGIN)


class Windows:
    """For each control, the stretch of the chain around it that looks like the short problem `piece`.

    Control j acts as control `controls[j]` of the piece would on the states `states[j]`. It sees at least
    `radius` sites either way, or up to the chain's end. Without a structure the piece is the whole problem.
    """

    def __init__(self, problem: Problem, radius: int) -> None:
        self.piece = problem
        self.is_partial = False
        self.controls = torch.arange(problem.controls.dim)
        if (structure := problem.structure) is None:
            return
        period = structure.actuator_period
        total = count_sites(problem)
        before = -(-radius // period) * period
        sites = shortest(problem, before + radius + 1)
        if sites == total:
            return
        try:
            self.piece = resized(problem, sites)
            self.is_partial = True
        except ValueError as error:  # functions that were saved with an agent hold one length
            if problem.dim > limits.MAX_DENSE_DIM:
                raise NotApplicable("the saved functions hold one length; pass the original environment") from error
            return
        each = controls_per_actuator(problem)
        width = structure.states_per_site
        site = self.controls // each * period
        start = site - before if structure.closed else (site - before).clamp(0, total - sites)
        self.controls = (site - start) // period * each + self.controls % each
        self.states = (start[:, None] * width + torch.arange(self.piece.dim)) % problem.dim
        # The middle actuator's controls and the first site's states, to see what a window leaves out.
        self.farthest = slice(before // period * each, (before // period + 1) * each), slice(0, width)


class LinearFeedback(Agent):
    """u = control + gains[k] (1, x - state) during step k, clipped. All three belong to `windows.piece`."""

    def __init__(
        self, problem: Problem, dt: float, windows: Windows, state: Tensor, control: Tensor, gains: Tensor
    ) -> None:
        self.problem = problem
        self._dt = dt
        self._windows = windows
        self._state = state
        self._gains = gains
        self.resting_control = control[windows.controls]

    def _correction(self, k: int, x: Tensor) -> Tensor:
        windows = self._windows
        gain = self._gains[k].to(x)
        if not windows.is_partial:
            return gain[:, 0] + self.problem.difference(x, self._state.to(x)) @ gain[:, 1:].T
        gap = windows.piece.difference(x[:, windows.states.to(x.device)], self._state.to(x))
        gain = gain[windows.controls]
        return gain[:, 0] + torch.einsum("bmd,md->bm", gap, gain[:, 1:])

    def act(self, t: Tensor, x: Tensor) -> Tensor:
        # The slack keeps a time that passed through float32 in its own step.
        index = (t / self._dt + 1e-3).clamp(max=len(self._gains) - 1).long()
        u = self.resting_control.to(x).repeat(len(x), 1)
        for k in index.unique().tolist():
            u[index == k] += self._correction(k, x[index == k])
        return self.problem.controls.project(u)

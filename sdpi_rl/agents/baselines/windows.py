"""A long chain seen through a short piece of it."""

from __future__ import annotations

import torch

from sdpi_rl.problem import Problem
from sdpi_rl.problem.locality import controls_per_actuator, count_sites, resized, shortest


class Windows:
    """For each control, the stretch of the chain around it that looks like the short problem `piece`.

    Control j acts as control `controls[j]` of the piece would on the states `states[j]`. It sees at least
    `radius` sites either way, or up to the chain's end. Without a structure the piece is the whole problem.
    """

    def __init__(self, problem: Problem, radius: int) -> None:
        self.radius, self.piece, self.is_partial = radius, problem, False
        self.controls = torch.arange(problem.controls.dim)
        if (structure := problem.structure) is None:
            return
        period, total = structure.actuator_period, count_sites(problem)
        before = -(-radius // period) * period
        self.sites = shortest(problem, before + radius + 1)
        if self.sites == total:
            return
        self.piece, self.is_partial = resized(problem, self.sites), True
        each, width = controls_per_actuator(problem), structure.states_per_site
        site = self.controls // each * period
        start = site - before if structure.closed else (site - before).clamp(0, total - self.sites)
        self.controls = (site - start) // period * each + self.controls % each
        self.states = (start[:, None] * width + torch.arange(self.piece.dim)) % problem.dim
        # The middle actuator's controls and the first site's states, to see what a window leaves out.
        self.farthest = slice(before // period * each, (before // period + 1) * each), slice(0, width)

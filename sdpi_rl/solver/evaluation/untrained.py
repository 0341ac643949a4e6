"""A value model that is ready to be fitted."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.solver.evaluation import schedule
from sdpi_rl.solver.evaluation.envelopes import Asked, asked_envelope
from sdpi_rl.solver.evaluation.fits import Visits
from sdpi_rl.solver.evaluation.stages import Stage, new_model
from sdpi_rl.solver.evaluation.units import ROUGH_GAIN, first_frame, first_region
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.task import Task

_MARGIN = 0.05  # of the region, beyond the visited states


def untrained(task: Task, problem: Problem, stage: Stage, visits: Visits | None = None) -> Solution:
    """The model of `stage`, for the states and in the units that `visits` show, or else about the domain."""
    generator = task.generator
    region = first_region(problem, generator) if visits is None else _region(problem, visits.extent)
    frame = first_frame(problem, region, generator, per_site=False)
    if visits is not None:
        learned = visits.cost_to_go - problem.terminal_cost(visits.x) - frame.offset * visits.tau
        frame = replace(frame, gain=max(float(learned.square().mean().sqrt()), ROUGH_GAIN * visits.scale))
    error = 0.0 if task.model_error is None else task.model_error
    asked = Asked(None, asked_envelope(problem, problem, task.settings), error, task.noise)
    equation, _ = asked.equation(problem, region, generator)
    shift = schedule.final_shift(region, equation.N, frame.time_scale)
    equation = equation.with_shifts(torch.full_like(equation.N, shift), region)
    model = new_model(stage, problem, frame, task.settings, generator)
    return Solution(equation, model, region, choose_minimiser(problem, region))


def _region(problem: Problem, x: Tensor) -> Box:
    low = x.amin(0).cpu().minimum(problem.domain.low)
    high = x.amax(0).cpu().maximum(problem.domain.high)
    margin = _MARGIN * (high - low)
    margin[problem.moving :] = 0.0
    return problem.confine(low - margin, high + margin)

"""Which states a stage must cover, and the h and N that were asked for there."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.randomness import uniform
from sdpi_rl.scheme.tube_training import certifiable_region, certifiable_sampler, sufficient_envelope
from sdpi_rl.solver.chain_lengths import tiled, tiled_box
from sdpi_rl.solver.evaluation import schedule
from sdpi_rl.solver.evaluation.envelopes import Asked, asked_envelope
from sdpi_rl.solver.evaluation.stages import Stage
from sdpi_rl.solver.evaluation.units import first_region
from sdpi_rl.solver.policy_iteration.initial_states import Starts
from sdpi_rl.solver.policy_iteration.reachable_states import scout
from sdpi_rl.solver.policy_iteration.sampling import Mixture, Points, Sampler
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.task import Task

_FOCUSED = 0.3  # the share of a batch that comes from `Settings.focus`
_IN_DOMAIN = 0.1  # of a batch
_CHASED = 0.1  # chasing more residuals starves the smooth part, and doubles the error
_IN_REGION = (3, 0.2), (5, 0.1)  # by the most states: in more, a box is nearly all corners, which no path visits
_CHASED_IN_A_BOX = 0.3  # without rollouts the largest residual is all there is to judge by
_WARM_ROOM = 0.2  # a new model needs wide starts to learn any slope, and a trained one does not
_TUBE_GUESS = 1.4  # times the region: about how far a certificate's tube reaches, for a first N


def _mixture(problem: Problem, stage: Stage, settings: Settings) -> Mixture:
    adapts = settings.sampling == "adaptive" and not stage.is_local
    extra = 0.0
    source = None
    if settings.focus is not None:
        focus = tiled_box(settings.focus, problem)
        extra = _FOCUSED

        def source(count: int, generator: torch.Generator) -> Points:
            return problem.duration * uniform((count,), generator), focus.sample(count, generator)

    if settings.region is not None or stage.kind == "spectral":
        return Mixture(hard=_CHASED_IN_A_BOX * adapts, extra=extra, source=source)
    region = next((share for most, share in _IN_REGION if problem.dim <= most), 0.0)
    hard = _CHASED if region else 0.0
    # The largest errors that refining is for are those at the initial states.
    domain, region = (2 * _IN_DOMAIN, region / 2) if stage.refines else (_IN_DOMAIN, region)
    return Mixture(stage.paths, domain, region, hard * adapts, extra, source)


def cover(task: Task, problem: Problem, full: Problem, stage: Stage, is_warm: bool) -> tuple[Sampler, Asked]:
    """The sampler for `problem`, a copy of `full`, and h and N where they are fixed."""
    settings = task.settings
    generator = task.generator
    for name in ("region", "focus", "policy_box"):
        if (box := getattr(settings, name)) is not None and box.dim != full.dim:
            raise ValueError(f"{name} has {box.dim} coordinates, but the problem has {full.dim}.")
    error = 0.0 if task.model_error is None else tiled(task.model_error, problem)
    asked = Asked(settings.h or full.h, asked_envelope(problem, full, settings), error, task.noise)
    mixture = _mixture(problem, stage, settings)
    if settings.region is not None:
        region = problem.around(tiled_box(settings.region, problem), 1)
    else:
        # A quadratic is fixed by its values on any box, and the domain is where the limits are least active.
        region = problem.domain if stage.kind == "spectral" else first_region(problem, generator)
    if settings.certifiable:
        h, N = _for_certificate(problem, region, asked, generator)
        asked = replace(asked, h=h, N=N)
        region = certifiable_region(problem, h, N)
        source = certifiable_sampler(problem, h, N)
        mixture = Mixture(hard=_CHASED_IN_A_BOX, extra=1 - _CHASED_IN_A_BOX, source=source)
    reachable = scout(problem, generator.device) if mixture.paths and problem.structure is None else None
    starts = Starts(problem, full, generator.device, reachable, _WARM_ROOM if is_warm else 1.0)
    return Sampler.first(starts, region, mixture, generator), asked


def _for_certificate(problem: Problem, region: Box, asked: Asked, generator: torch.Generator) -> tuple[float, Tensor]:
    """h, and an N (d,) that is monotone on the whole tube that a certificate needs."""

    def shift(N: Tensor) -> float:
        return asked.h or schedule.final_shift(region, N, problem.duration)

    N = asked.N
    if N is None:
        N = asked.needed(problem, problem.around(region, _TUBE_GUESS), generator).cpu()
        found = sufficient_envelope(problem, N, shift, asked.model_error)
        N = N if found is None else found  # where no N suffices, the certificate says so
    return shift(N), N

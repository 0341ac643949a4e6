"""The stages of a run: which models are trained, at what size and for how long."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import torch
from torch import nn

from sdpi_rl import limits
from sdpi_rl.problem import Problem
from sdpi_rl.problem.locality import count_sites
from sdpi_rl.solver.evaluation.units import is_linear_quadratic
from sdpi_rl.solver.settings import Settings
from sdpi_rl.values import MODELS, ModuleValue, ValueModel
from sdpi_rl.values.base import Frame, Shape
from sdpi_rl.values.module import perceptron

MOST_DENSE = 32  # above this many states the dense model's stencil is too large, and a streamed one takes over
_WIDER_FROM = 100  # steps that were asked for; fewer cannot fit more than the smallest network
_TWO_STAGES = 0.3  # an effort above this runs a second stage
_FEWEST_PATHS = 32  # with fewer, the trial cost is noise
_FEWEST_SITES = 8  # with fewer, a chain has no bulk


@dataclass(frozen=True)
class Stage:
    """One pass of continuation. It starts from the last stage's model, widened, when that is of the same kind."""

    kind: str
    shape: Shape
    batch: int
    steps: int
    paths: int = 256  # rollouts behind the batches
    refines: bool = False  # the fit is good already, so the largest errors count most
    tolerance: float = 2e-3  # no later stage runs once the relative residual is below this

    @property
    def is_local(self) -> bool:
        """Whether the model's parameters serve a chain of any length."""
        return self.kind in ("pairs", "windows", "spectral")

    def sites(self, problem: Problem) -> int:
        """How many sites a short chain needs, to show this model a bulk as well as two ends."""
        assert problem.structure is not None
        reach = max(self.shape.radius, problem.structure.interaction_range)
        return max(
            _FEWEST_SITES, 3 * problem.structure.actuator_period, (2 if self.kind == "spectral" else 4) * reach + 2
        )


def _dense_stages(dim: int) -> list[Stage]:
    """Wider networks in turn. More dimensions need more paths and points, or the network fits the sample alone."""
    # Each row is a width, a batch, steps and paths. Below the tolerance, a wider network stops paying.
    if dim <= 2:
        sizes = [(12, 768, 90, 128), (20, 1280, 140, 256), (26, 2048, 180, 256)]
        tolerance = 7e-4
    elif dim <= 5:
        sizes = [(20, 2560, 240, 768), (28, 4096, 200, 1024)]
        tolerance = 1e-2
    else:
        sizes = [(20, 512 * min(dim, 12), 140, 96 * min(dim, 12)), (28, 8192, 140, 1536)]
        tolerance = 4e-2
    return [
        Stage("dense", Shape((width,) * 3), batch, steps, paths, tolerance=tolerance)
        for width, batch, steps, paths in sizes
    ]


def _module_stages(dim: int, hidden: tuple[int, ...]) -> list[Stage]:
    """One plain network. A stencil costs 2d + 1 passes, so batches and rollouts shrink as d grows."""
    batch = max(16, min(1024, 16384 // dim))
    paths = 32 if dim > 64 else 256
    return [Stage("module", Shape(hidden, terminal_feature=False, dtype="float64"), batch, 300, paths)]


def _chain_stages(problem: Problem, kind: str, certifiable: bool, generator: torch.Generator) -> list[Stage]:
    """The cheapest model that may be exact, then ones that are more general."""
    structure = problem.structure
    sites = count_sites(problem)
    assert structure is not None
    period = structure.actuator_period
    reach = max(1, structure.interaction_range)
    radius = max(2 * reach, min(4, period // 2))
    stages = [
        Stage("spectral", Shape((1,), 11, min(8, sites // 2), False, "float64"), 1024, 80),
        # A proof serves terms between neighbours only.
        Stage("pairs", Shape((8, 8), radius=min(1 if certifiable else reach, sites - 1)), 512, 110, 128),
        Stage("windows", Shape((16, 16), 4, radius), 1024, 110, 256, tolerance=0.15),
        Stage("windows", Shape((24, 24), 4, radius), 2048, 110, 512),
    ]
    if kind != "auto":
        return [stage for stage in stages if stage.kind == kind]
    if period > 1:
        return stages[2:]
    quadratic = structure.closed and not problem.periodic and is_linear_quadratic(problem, generator)
    return stages if quadratic else stages[1:]


def plan(problem: Problem, settings: Settings, effort: float, generator: torch.Generator) -> list[Stage]:
    """The stages to run until one meets the tolerance. An `effort` below 1 runs fewer, and one above longer ones."""
    kind = settings.value_model
    if isinstance(kind, nn.Module) or settings.activation != "tanh":
        stages = _module_stages(problem.dim, (64,) * 3)
    elif problem.structure is not None and kind != "dense":
        stages = _chain_stages(problem, kind, settings.certifiable, generator)
    elif kind not in ("auto", "dense"):
        raise ValueError(f"value_model={kind!r} needs Problem(structure=Chain(...)) or Ring(...).")
    elif problem.dim > MOST_DENSE:
        stages = _module_stages(problem.dim, (32,) * 2)
    elif settings.certifiable and problem.dim <= 2:
        # A bound rests on the largest residual, which one long stage lowers most. A narrower network verifies sooner.
        stages = [Stage("dense", Shape((20,) * 3), 2560, 700)]
    else:
        stages = _dense_stages(problem.dim)

    if settings.hidden or settings.steps or settings.iterations or settings.optimizer == "adam":
        same = [stage for stage in stages if stage.kind == stages[0].kind]
        # One model is trained: the second smallest, unless there are too few steps to fit it.
        stages = [same[min(len(same) - 1, int((settings.steps or _WIDER_FROM) >= _WIDER_FROM))]]
    if effort < 1:
        stages = stages[: 1 + (effort > _TWO_STAGES)]
    else:
        stages = [dataclasses.replace(stage, steps=round(effort * stage.steps)) for stage in stages]
    return [_overridden(stage, problem, settings) for stage in stages]


def _overridden(stage: Stage, problem: Problem, settings: Settings) -> Stage:
    shape = stage.shape
    radius = shape.radius if settings.radius is None else settings.radius
    if problem.structure is not None and problem.structure.closed:  # a window must not meet itself
        radius = min(radius, (count_sites(problem) - 1) // (2 if stage.kind == "windows" else 1))
    shape = dataclasses.replace(
        shape,
        hidden=tuple(settings.hidden or shape.hidden),
        radius=radius,
        terminal_feature=shape.terminal_feature and settings.terminal_feature,
        dtype=shape.dtype if settings.dtype == "auto" else settings.dtype,
    )
    if problem.is_endless:
        shape = dataclasses.replace(shape, polynomials=1, terminal_feature=False)
    batch = settings.batch_size or stage.batch
    steps = settings.steps or stage.steps
    paths = max(_FEWEST_PATHS, min(stage.paths, batch // 2))
    tolerance = settings.tolerance or stage.tolerance
    return Stage(stage.kind, shape, batch, steps, paths, tolerance=tolerance)


def new_model(
    stage: Stage, problem: Problem, frame: Frame, settings: Settings, generator: torch.Generator
) -> ValueModel:
    """An untrained model for `stage`."""
    hidden = stage.shape.hidden
    limits.require_at_most("The widest layer", max(hidden), limits.MAX_WIDTH, "Use narrower layers.")
    if stage.kind != "module":
        return MODELS[stage.kind](problem, stage.shape, frame, generator.device).initialise(generator)
    module = settings.value_model
    if not isinstance(module, nn.Module):
        module = perceptron(problem.dim + len(problem.periodic) + 1, hidden, settings.activation, generator)
    return ModuleValue.of(module, problem, stage.shape, frame, generator.device).initialise(generator)

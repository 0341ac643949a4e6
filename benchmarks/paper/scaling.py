"""The library's local stencil, against all 2d + 1 queries of the same model."""

import functools
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.paper.bench import Bench
from benchmarks.paper.recipe.configurations import problem_of
from benchmarks.paper.rows import Row, near, shown, within
from sdpi_rl.scheme.stencil import shifted_blocks
from sdpi_rl.values import MODELS, ValueModel
from sdpi_rl.values.base import Frame, Shape


def _local(model: ValueModel, tau: Tensor, x: Tensor, h: Tensor) -> Tensor:
    return model.stencil(tau, x, h).gradient


def _queried(model: ValueModel, tau: Tensor, x: Tensor, h: Tensor) -> Tensor:
    blocks = [block for _, block in shifted_blocks(x, h)]
    values = [model.values(tau.repeat(2 * block.shape[1]), block.flatten(0, 2)).view(2, -1, len(x)) for block in blocks]
    up, down = torch.cat(values, dim=1)
    return (up - down).T / (2 * h)


def _timed(work: Callable[[], Tensor], repeats: int) -> tuple[Tensor, float]:
    seconds = []
    for _ in range(repeats):
        started, result = time.process_time(), work()
        seconds.append(time.process_time() - started)
    return result, min(seconds)


@torch.no_grad()
def scaling(bench: Bench, axes) -> list[Row]:
    """Pair terms of radius 4 and width 40, at 8 states. Memory is the total that a stencil allocates."""
    dims, generator, figures = (256, 512, 1024), torch.Generator().manual_seed(0), []
    shape, frame = Shape((40, 40), radius=4, dtype="float64"), Frame((0.0,), (1.0,), 1.0, 0.0, 1.0, 0.0, 0.5, 0.5)
    for dim in dims:
        problem = problem_of("SparseAllenCahn", dim=dim)
        model = MODELS["pairs"](problem, shape, frame, generator.device).initialise(generator)
        tau, x, _ = problem.probe(8, problem.domain, generator)
        arguments = model, tau, x, torch.full_like(x[0], 0.005)
        (local, quick), (queried, slow) = (
            _timed(functools.partial(way, *arguments), repeats) for way, repeats in ((_local, 5), (_queried, 1))
        )
        with torch.profiler.profile(profile_memory=True) as profile:
            _local(*arguments)
        allocated = sum(max(0, event.self_cpu_memory_usage) for event in profile.events())
        figures.append((quick, slow, allocated, float((local - queried).abs().max())))
    quick, slow, allocated, differences = np.transpose(figures)
    axes.loglog(dims, quick, "o-", label="local stencil")
    axes.loglog(dims, slow, "o-", label="all 2d + 1 queries")
    axes.set(xlabel="d", ylabel="seconds")
    local_time, full_time, memory = np.polyfit(np.log(dims), np.log([quick, slow, allocated]).T, 1)[0]
    return [
        within("largest difference of the two gradients: rounding", differences.max(), 0, 1e-10).derived,
        near("exponent in d of the local stencil's memory", memory, 0.968, 0.1),
        near("exponent in d of the time for all queries", full_time, 2.02, 0.2).derived,
        near("speed-up of the local stencil at d = 1024", slow[-1] / quick[-1], 61.7, 30),
        shown("exponent in d of the local stencil's time", local_time, 0.06).derived,
    ]

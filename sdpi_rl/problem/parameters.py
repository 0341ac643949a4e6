"""Parameters as states that never move: the constructor's arguments for going there and back."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.problem.definition import Definition
from sdpi_rl.problem.functions import BatchedFunction
from sdpi_rl.problem.sets import Box


def joined_arguments(problem: Definition) -> dict[str, Any]:
    """For the problem whose state is [x, p]."""
    parameters = problem.parameters
    dim = problem.dim
    assert parameters is not None
    anywhere = Box([-math.inf] * parameters.dim, [math.inf] * parameters.dim)

    def longer(box: Box | None, rest: Box = anywhere) -> Box | None:
        return box and Box(torch.cat([box.low, rest.low]), torch.cat([box.high, rest.high]))

    def joined(function: BatchedFunction) -> Callable[..., Tensor]:
        def call(*arguments: Tensor) -> Tensor:
            x, p = arguments[function.state_index].split_with_sizes([dim, parameters.dim], 1)
            result = function.unwrapped(*arguments[: function.state_index], x, *arguments[2:], p)
            return torch.cat([result, torch.zeros_like(p)], 1) if function.name == "dynamics" else result

        return call

    def starts(count: int, dim: int, generator: torch.Generator) -> Tensor:
        return torch.cat([problem.sample_starts(count, generator), parameters.sample(count, generator)], 1)

    boxes = {"constraints": longer(problem.constraint_box), "target": longer(problem.target_box)}
    return {name: boxes.get(name) or joined(function) for name, function in problem.functions.items()} | {
        "parameters": None,
        "domain": longer(problem.domain, parameters),
        "state_limits": longer(problem.state_limits),
        "starts": problem.starts and starts,
        "state_names": (*problem.state_names, *(f"p[{i}]" for i in range(parameters.dim))),
    }


def posed_arguments(problem: Definition) -> dict[str, Any]:
    """For the problem whose functions take p apart."""
    dim = problem.moving

    def shorter(box: Box | None) -> Box | None:
        return box and Box(box.low[:dim], box.high[:dim])

    def posed(function: BatchedFunction) -> Callable[..., Tensor]:
        def call(*arguments: Tensor) -> Tensor:
            x = torch.cat([arguments[function.state_index], arguments[-1]], 1)
            result = function.unwrapped(*arguments[: function.state_index], x, *arguments[2:-1])
            return result[:, :dim] if function.name == "dynamics" else result

        return call

    def starts(count: int, dim: int, generator: torch.Generator) -> Tensor:
        return problem.sample_starts(count, generator)[:, :dim]

    boxes = {"constraints": shorter(problem.constraint_box), "target": shorter(problem.target_box)}
    return {name: boxes.get(name) or posed(function) for name, function in problem.functions.items()} | {
        "parameters": Box(problem.domain.low[dim:], problem.domain.high[dim:]),
        "domain": shorter(problem.domain),
        "state_limits": shorter(problem.state_limits),
        "starts": problem.starts and starts,
        "state_names": problem.state_names[:dim],
    }

"""A trained solution as data."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import MINIMISERS
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.solver.solution import Solution
from sdpi_rl.storage.problems import box_tensor
from sdpi_rl.values import MODELS
from sdpi_rl.values.base import Frame, Shape


def solution_record(solution: Solution) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """JSON and tensors for everything but the problem."""
    model, tensors = solution.model.record()
    record = {"model": model, "minimiser": solution.minimiser.kind, "extends": solution.equation.extends}
    return record, tensors | {"h": solution.equation.h, "N": solution.equation.N, "region": box_tensor(solution.region)}


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in record.items()}


def solution_from_record(
    record: dict[str, Any], tensors: dict[str, Tensor], problem: Problem, device: torch.device
) -> Solution:
    """The inverse of `solution_record`."""
    description = record["model"]
    shape, frame = Shape(**_with_tuples(description["shape"])), Frame(**_with_tuples(description["frame"]))
    largest = max(*shape.hidden, len(shape.hidden), shape.polynomials, shape.radius)
    limits.require_at_most("The value model's width", largest, limits.MAX_WIDTH, "No such model was trained.")
    model = MODELS[description["kind"]](problem, shape, frame, device)
    model.restore(description, tensors)
    h, N = (tensors[name].to(device).view(problem.dim) for name in "hN")
    equation = Equation(problem, h, N, record["extends"])
    return Solution(equation, model, Box(*tensors["region"]), MINIMISERS[record["minimiser"]](problem))

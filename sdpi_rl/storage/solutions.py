"""A trained solution as data."""

from __future__ import annotations

import itertools
from typing import Any

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.policies import Law, policy_from_tensors
from sdpi_rl.policies.projection import Projection
from sdpi_rl.problem import Ball, Problem
from sdpi_rl.problem.minimisers import MINIMISERS
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.solver.solution import Solution
from sdpi_rl.storage.problems import box_from_tensor, box_tensor
from sdpi_rl.values import MODELS
from sdpi_rl.values.base import Frame, Shape


def solution_record(solution: Solution, problem: Problem) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """JSON and tensors for everything but the problem."""
    model, tensors = solution.model.record()
    if solution.problem.controls is not problem.controls:
        tensors["working_controls"] = box_tensor(solution.problem.controls.bounds)
    record = {"model": model, "minimiser": solution.minimiser.kind, "extends": solution.equation.extends}
    return record, tensors | {"h": solution.equation.h, "N": solution.equation.N, "region": box_tensor(solution.region)}


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in record.items()}


def _require_plausible(kind: str, shape: Shape, problem: Problem, parameters: int) -> None:
    """Refuse, before anything is allocated, a model that is larger than the parameters saved with it."""
    remedy = "No such model was trained."
    if not isinstance(shape.terminal_feature, bool):  # it is added to a layer's width
        raise ValueError("its value model is damaged")
    limits.require_at_most("The value model's width", max(*shape.hidden, len(shape.hidden)), limits.MAX_WIDTH, remedy)
    limits.require_at_most("The number of polynomials in time", shape.polynomials, limits.MAX_POLYNOMIALS, remedy)
    if kind in ("pairs", "windows"):
        reach = (1 + shape.radius) * problem.dim
        limits.require_at_most("The radius times the number of states", reach, limits.MAX_WINDOW_VALUES, remedy)
    if kind in ("dense", "pairs", "windows"):
        width = problem.dim if kind == "dense" or problem.structure is None else problem.structure.states_per_site
        seen = width * (1 + shape.radius * (kind == "windows"))
        least = sum(a * b for a, b in itertools.pairwise((seen, *shape.hidden))) + shape.polynomials * seen**2 // 2
        least *= 1 + shape.radius * (kind == "pairs")
    else:
        least = shape.radius * (kind == "spectral")
    limits.require_at_most("The least size of the value model", least, parameters, "The file holds no more parameters.")


def solution_from_record(
    record: dict[str, Any], tensors: dict[str, Tensor], problem: Problem, device: torch.device
) -> Solution:
    """The inverse of `solution_record`."""
    if (ends := tensors.get("working_controls")) is not None:
        is_ball = isinstance(problem.controls, Ball)
        problem = problem.narrowed(Ball(float(ends[1, 0]), problem.controls.dim) if is_ball else box_from_tensor(ends))
    description = record["model"]
    shape = Shape(**_with_tuples(description["shape"]))
    frame = Frame(**_with_tuples(description["frame"]))
    _require_plausible(description["kind"], shape, problem, tensors["theta"].numel())
    model = MODELS[description["kind"]](problem, shape, frame, device)
    model.restore(description, tensors)
    h, N = (tensors[name].to(device).view(problem.dim) for name in "hN")
    equation = Equation(problem, h, N, record["extends"])
    return Solution(equation, model, box_from_tensor(tensors["region"]), MINIMISERS[record["minimiser"]](problem))


def policy_tensors(policy: Law) -> dict[str, Tensor]:
    """What a policy holds besides the solution."""
    return {f"policy.{name}": value for name, value in policy.tensors().items()}


def policy_from_record(kind: str, tensors: dict[str, Tensor], problem: Problem, solution: Solution, dt: float) -> Law:
    """The inverse of `policy_tensors`."""
    own = {name: z.to(solution.model.device, torch.float64) for name, z in _within("policy.", tensors).items()}
    projection = _within("projection.", own)
    own = {name: z for name, z in own.items() if not name.startswith("projection.")}
    policy = policy_from_tensors(kind, own, problem, solution.policy, dt)
    return Projection.from_tensors(problem, dt, projection).around(policy) if projection else policy


def _within(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): z for name, z in tensors.items() if name.startswith(prefix)}

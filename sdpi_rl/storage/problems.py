"""A problem as data. A built-in one is named; a user's functions are recorded as graphs of tensor operations."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.envs import built_in_problem
from sdpi_rl.graphs.graph import Graph, TraceError, trace
from sdpi_rl.problem import Ball, Box, Chain, Finite, Problem, Ring
from sdpi_rl.randomness import choose

_FUNCTIONS = ("dynamics", "running_cost", "terminal_cost")


def box_tensor(box: Box) -> Tensor:
    """(2, n): low and high."""
    return torch.stack([box.low, box.high])


def _fingerprint(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> dict[str, Tensor]:
    return dict(zip(_FUNCTIONS, (problem.dynamics(t, x, u), problem.running_cost(t, x, u), problem.terminal_cost(x))))


@torch.no_grad()
def problem_record(problem: Problem, region: Box) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """JSON and tensors. When a function cannot be recorded, the record's "untraced" says why."""
    generator, controls, structure = torch.Generator().manual_seed(0), problem.controls, problem.structure
    record: dict[str, Any] = {"horizon": problem.horizon, "dim": problem.dim, "control_dim": controls.dim}
    if problem.origin is not None:
        return record | {"id": problem.origin[0], "arguments": problem.origin[1]}, {}

    probe = problem.probe(4, problem.domain, generator)
    tensors = {f"probe.{name}": value for name, value in (*zip("txu", probe), *_fingerprint(problem, *probe).items())}
    tensors["domain"] = box_tensor(problem.domain)
    tensors["controls"] = controls.points if isinstance(controls, Finite) else box_tensor(controls.bounds)
    if problem.state_limits is not None:
        tensors["state_limits"] = box_tensor(problem.state_limits)
    if problem.starts is not None:
        tensors["starts"] = problem.sample_starts(max(16, min(1024, 2**17 // problem.dim)), generator)
    record |= {"controls": type(controls).__name__, "periodic": problem.periodic, "h": problem.h, "N": problem.N}
    record["structure"] = structure and {"closed": structure.closed, **dataclasses.asdict(structure)}
    examples = problem.probe(32, region, generator)
    for name in _FUNCTIONS:
        function = getattr(problem, name)
        try:
            graph = function.function
            if not isinstance(graph, Graph):
                graph = trace(function.unwrapped, examples[1:2] if name == "terminal_cost" else examples)
        except TraceError as error:
            return record | {"untraced": f"{name} cannot be recorded, because {error}"}, tensors
        record[name], constants = graph.to_record(name)
        tensors |= constants
    return record, tensors


def problem_from_record(record: dict[str, Any], tensors: dict[str, Tensor]) -> Problem:
    """The inverse of `problem_record`."""
    if "id" in record:
        return built_in_problem(record["id"], **record["arguments"])
    rows, structure, pool = tensors["controls"], record["structure"], tensors.get("starts")
    controls: Any = {
        "Box": lambda: Box(*rows),
        "Ball": lambda: Ball(float(rows[1, 0]), rows.shape[1]),
        "Finite": lambda: Finite(rows),
    }
    if structure is not None:
        structure = (Ring if structure["closed"] else Chain)(**{k: v for k, v in structure.items() if k != "closed"})

    def starts(count: int, dim: int, generator: torch.Generator) -> Tensor:
        assert pool is not None
        return pool.to(generator.device)[choose(len(pool), count, generator)]

    return Problem(
        *(Graph.from_record(record[name], tensors) for name in _FUNCTIONS),
        controls=controls[record["controls"]](),
        domain=Box(*tensors["domain"]),
        state_limits=Box(*tensors["state_limits"]) if "state_limits" in tensors else None,
        structure=structure,
        starts=None if pool is None else starts,
        **{name: record[name] for name in ("horizon", "periodic", "h", "N")},
    )


@torch.no_grad()
def difference(record: dict[str, Any], tensors: dict[str, Tensor], problem: Problem) -> str | None:
    """How `problem` differs from a recorded one, or None when it behaves the same."""
    for name, value in (("dim", problem.dim), ("control_dim", problem.controls.dim), ("horizon", problem.horizon)):
        if value != record[name]:
            return f"its {name} is {value:g}, not {record[name]:g}"
    if "id" in record:
        saved = problem_from_record(record, tensors)
        probe = saved.probe(4, saved.domain, torch.Generator().manual_seed(0))
        expected, bounds = _fingerprint(saved, *probe), box_tensor(saved.controls.bounds)
    else:
        probe = tensors["probe.t"], tensors["probe.x"], tensors["probe.u"]
        expected = {name: tensors[f"probe.{name}"] for name in _FUNCTIONS}
        bounds = torch.stack(list(tensors["controls"].aminmax(dim=0)))
    if not torch.equal(bounds, box_tensor(problem.controls.bounds)):
        return "its control limits differ"
    for name, values in _fingerprint(problem, *probe).items():
        if (values - expected[name]).abs().max() > 1e-6 * expected[name].abs().max():
            return f"its {name} gives other values"
    return None

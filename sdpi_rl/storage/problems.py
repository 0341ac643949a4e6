"""A problem as data. A built-in one is named; a user's functions are recorded as graphs of tensor operations."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.checks import positive_number
from sdpi_rl.envs import built_in_problem
from sdpi_rl.graphs.graph import Graph, TraceError, trace
from sdpi_rl.problem import Ball, Box, Chain, Finite, Problem, Ring
from sdpi_rl.problem.definition import FUNCTIONS
from sdpi_rl.problem.saved_starts import SavedStarts

_BOXES = ("domain", "state_limits", "constraint_box", "target_box")
_PLAIN = ("periodic", "h", "N", "discount", "stop_at_target")
_NAMES = ("state_names", "control_names")
_STARTS_SEED = 0x7361766564  # no run is likely to have been trained with it
_NUMBERS_IN_STARTS = 2**17  # a megabyte


def box_tensor(box: Box) -> Tensor:
    """(2, n): low and high."""
    return torch.stack([box.low, box.high])


def box_from_tensor(ends: Tensor) -> Box:
    """The inverse of `box_tensor`."""
    if ends.ndim != 2 or len(ends) != 2 or ends.shape[1] > limits.MAX_DIM:
        raise ValueError(f"a box in it has the shape {tuple(ends.shape)}")
    return Box(ends[0], ends[1])


def _saved_starts(problem: Problem) -> SavedStarts:
    """Draws of the problem's own sampler. Those that came from a file are kept: drawing again would repeat some."""
    if isinstance(problem.starts, SavedStarts):
        return problem.starts
    generator = torch.Generator().manual_seed(_STARTS_SEED)
    fitting = max(72, _NUMBERS_IN_STARTS // problem.dim)  # 72 episodes certify 95% of starts, and 4,096 certify 99.9%
    pool = problem.sample_starts(min(1024, fitting), generator)
    return SavedStarts(pool, held_out=problem.sample_starts(min(4096, fitting), generator))


def _fingerprint(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> dict[str, Tensor]:
    return {name: function(*function.own(t, x, u)) for name, function in problem.functions.items()}


@torch.no_grad()
def problem_record(problem: Problem, region: Box) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """JSON and tensors for a joined problem. When a function cannot be recorded, the record's "untraced" says why."""
    generator = torch.Generator().manual_seed(0)
    controls = problem.controls
    structure = problem.structure
    record: dict[str, Any] = {
        "horizon": None if problem.is_endless else problem.horizon,
        "dim": problem.dim,
        "control_dim": controls.dim,
    }
    if problem.origin is not None:
        return record | {"id": problem.origin[0], "arguments": problem.origin[1]}, {}

    probe = problem.probe(4, problem.domain, generator)
    tensors = {f"probe.{name}": value for name, value in (*zip("txu", probe), *_fingerprint(problem, *probe).items())}
    tensors["controls"] = controls.points if isinstance(controls, Finite) else box_tensor(controls.bounds)
    tensors |= {name: box_tensor(box) for name in _BOXES if (box := getattr(problem, name)) is not None}
    if problem.starts is not None:
        starts = _saved_starts(problem)
        tensors |= {"starts": starts.pool, "held_out_starts": starts.held_out}
    record |= {"controls": type(controls).__name__, "moving": problem.moving, "duration": problem.duration}
    record |= {name: getattr(problem, name) for name in _PLAIN}
    record |= {name: getattr(problem, name) for name in _NAMES}
    record["structure"] = structure and {"closed": structure.closed, **dataclasses.asdict(structure)}
    examples = problem.probe(32, region, generator)
    for name, function in problem.functions.items():
        try:
            graph = function.function
            if not isinstance(graph, Graph):
                graph = trace(function.unwrapped, function.own(*examples))
        except TraceError as error:
            return record | {"untraced": f"{name} cannot be recorded, because {error}"}, tensors
        record[name], constants = graph.to_record(name)
        tensors |= constants
    return record, tensors


def problem_from_record(record: dict[str, Any], tensors: dict[str, Tensor]) -> Problem:
    """The inverse of `problem_record`."""
    if "id" in record:
        return built_in_problem(record["id"], **record["arguments"])
    rows = tensors["controls"]
    structure = record["structure"]
    pool = tensors.get("starts")
    controls: Any = {
        "Box": lambda: box_from_tensor(rows),
        "Ball": lambda: Ball(float(rows[1, 0]), rows.shape[1]),
        "Finite": lambda: Finite(rows),
    }
    if structure is not None:
        structure = (Ring if structure["closed"] else Chain)(**{k: v for k, v in structure.items() if k != "closed"})
    boxes = {name: box_from_tensor(tensors[name]) for name in _BOXES if name in tensors}
    functions: dict[str, Any] = {name: Graph.from_record(record[name], tensors) for name in FUNCTIONS if name in record}
    functions |= {name: boxes[box] for name, box in zip(FUNCTIONS[3:], _BOXES[2:]) if box in boxes}
    problem = Problem(
        **functions,
        controls=controls[record["controls"]](),
        domain=boxes["domain"],
        horizon=_horizon(record),
        state_limits=boxes.get("state_limits"),
        structure=structure,
        starts=None if pool is None else SavedStarts(pool, tensors.get("held_out_starts", pool)),
        **{name: record[name] for name in (*_PLAIN, *_NAMES) if name in record},
    )
    if not 0 < (moving := record.get("moving", problem.dim)) <= problem.dim:
        raise ValueError(f"{moving} of its {problem.dim} coordinates are said to move")
    return problem.altered(moving=moving).lasting(positive_number("duration", record.get("duration", 1.0)))


def _horizon(record: dict[str, Any]) -> float:
    return math.inf if record["horizon"] is None else record["horizon"]


@torch.no_grad()
def difference(record: dict[str, Any], tensors: dict[str, Tensor], problem: Problem) -> str | None:
    """How `problem` differs from a recorded one, or None when it behaves the same."""
    known = {"discount": 0.0, "stop_at_target": False} | record | {"horizon": _horizon(record)}
    for name in ("dim", "control_dim", "horizon", "discount", "stop_at_target"):
        if (value := problem.controls.dim if name == "control_dim" else getattr(problem, name)) != known[name]:
            return f"its {name} is {value:g}, not {known[name]:g}"
    if "id" in record:
        saved = problem_from_record(record, tensors)
        probe = saved.probe(4, saved.domain, torch.Generator().manual_seed(0))
        expected = _fingerprint(saved, *probe)
        bounds = box_tensor(saved.controls.bounds)
    else:
        probe = tensors["probe.t"], tensors["probe.x"], tensors["probe.u"]
        expected = {name: tensors[f"probe.{name}"] for name in FUNCTIONS if f"probe.{name}" in tensors}
        bounds = torch.stack(list(tensors["controls"].aminmax(dim=0)))
    if not torch.equal(bounds, box_tensor(problem.controls.bounds)):
        return "its control limits differ"
    if unmatched := set(expected) ^ set(problem.functions):
        return f"only one of the two has {' and '.join(sorted(unmatched))}"
    for name, values in _fingerprint(problem, *probe).items():
        if (
            values.shape != expected[name].shape
            or (values - expected[name]).abs().max() > 1e-6 * expected[name].abs().max()
        ):
            return f"its {name} gives other values"
    return None

"""A plant and a controller's safeguards as data. The plant's functions are recorded as graphs."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from torch import Tensor

from sdpi_rl.graphs.graph import Graph, TraceError
from sdpi_rl.policies.controller import Safeguards
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import SampledPlant


def plant_record(plant: SampledPlant) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """JSON and tensors. When a function cannot be recorded, the record's "untraced" says why."""
    record = {name: getattr(plant.plant, name) for name in plant.plant.faults}
    tensors: dict[str, Tensor] = {}
    for name in [name for name, value in record.items() if callable(value)]:
        try:
            record[name], constants = plant.recorded(name).graph.to_record(f"plant.{name}")
        except TraceError as error:
            return {"untraced": f"the plant's {name} cannot be recorded, because {error}"}, {}
        tensors |= constants
    return record, tensors


def plant_from_record(record: dict[str, Any], tensors: dict[str, Tensor], given: Plant | None = None) -> Plant:
    """The inverse of `plant_record`. `given` stands in for a plant that could not be recorded."""
    if "untraced" not in record:
        graphs = {name: Graph.from_record(value, tensors) for name, value in record.items() if isinstance(value, dict)}
        arguments: dict[str, Any] = record | graphs
        return Plant(**arguments)
    if given is None:
        raise ValueError(f"{record['untraced']}. Pass its environment: SDPI.load(path, env=env)")
    return given


def safeguards_record(safeguards: Safeguards) -> dict[str, Any]:
    """As JSON."""
    return dataclasses.asdict(safeguards)


def safeguards_from_record(record: dict[str, Any]) -> Safeguards:
    """The inverse of `safeguards_record`. An empty record gives the defaults."""
    backoff = tuple(map(float, record.get("backoff", ())))
    hold_time = None if record.get("hold_time") is None else float(record["hold_time"])
    if not all(0 <= number < math.inf for number in (*backoff, hold_time or 0.0)):
        raise ValueError("its controller's safeguards are damaged")
    return Safeguards(backoff, hold_time)

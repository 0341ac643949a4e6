"""A `Plant` joined to its problem and sampled every dt, and the simulator that runs a batch of such plants."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.devices import beside
from sdpi_rl.graphs.graph import TraceError, agree, trace
from sdpi_rl.graphs.replay import Replay
from sdpi_rl.problem import Problem
from sdpi_rl.problem.functions import ANY_WIDTH, BatchedFunction
from sdpi_rl.randomness import normal, uniform
from sdpi_rl.simulation.integrator import Step, advance, time_grid
from sdpi_rl.simulation.plant import Plant

_PROBES = 13  # points at which a plant's functions are checked and compared
_ROUNDING = 1e-6  # of a step: a delay this near to a whole number of steps is that number


def _one_each(name: str, sizes: Any, count: int, what: str) -> Tensor:
    if isinstance(sizes, tuple) and len(sizes) != count:
        raise ValueError(f"{name} must be one number, or {count}: one for each {what}. Got {len(sizes)}: {sizes}.")
    return torch.tensor(sizes or 0.0, dtype=torch.float64).expand(count).clone()


class SampledPlant:
    """A `Plant` checked against a joined problem, whose states (B, d) all the methods take. None is the model."""

    @torch.inference_mode(False)
    def __init__(self, problem: Problem, plant: Plant | None, dt: float) -> None:
        if not isinstance(plant, Plant | None):
            raise TypeError(f"plant must be an sdpi_rl.Plant, got {plant!r}.")
        self.problem = problem
        self.plant = plant = plant or Plant()
        self.dt = dt

        parameters = range(problem.moving, problem.dim)
        if plant.unknown and plant.unknown[-1] >= len(parameters):
            raise ValueError(
                f"unknown names parameter {plant.unknown[-1]}, but the problem has {len(parameters)} parameter(s), "
                "counted from 0. Give the Problem parameters=Box(low, high), with the range of each."
            )
        self.unknown = [parameters[index] for index in plant.unknown]
        self.known = [index for index in parameters if index not in self.unknown]

        t, x, _ = problem.probe(_PROBES, problem.domain, torch.Generator().manual_seed(0))
        self.probe = t, x
        self.sensors = self._checked("sensors", ANY_WIDTH, x=x)
        self.noise = self._checked("noise", problem.moving, t=t, x=x)
        self.readings = self.measure(x).shape[1]
        self._sigma = _one_each("noise", None if self.noise else plant.noise, problem.moving, "state")
        self.sensor_noise = _one_each("sensor_noise", plant.sensor_noise, self.readings, "reading")
        self.gain = _one_each("gain", plant.gain, problem.controls.dim, "control")
        self.bias = _one_each("bias", plant.bias, problem.controls.dim, "control")

        if plant.delay >= problem.duration:
            raise ValueError(f"delay = {plant.delay:g} must be shorter than an episode, of {problem.duration:g}.")
        self.pending = math.ceil(plant.delay / dt - _ROUNDING)
        """How many controls are on their way when the next is sent."""
        fraction = plant.delay - (self.pending - 1) * dt
        self.handover = fraction if self.pending and fraction < dt * (1 - _ROUNDING) else dt
        """The time into a step at which the oldest of them gives way to the next."""
        self.idle = problem.controls.project(torch.zeros(problem.controls.dim, dtype=torch.float64))

    def _checked(self, name: str, width: int, **probe: Tensor) -> BatchedFunction | None:
        if not callable(function := getattr(self.plant, name)):
            return None
        probe["x"] = probe["x"][:, : self.problem.moving]
        return BatchedFunction(name, function, width, torch.as_tensor, probe, {"x": self.problem.state_names})

    @torch.inference_mode(False)
    def recorded(self, name: str) -> Replay:
        """A record of the function "sensors" or "noise". A `TraceError` says why there is none."""
        function: BatchedFunction = getattr(self, name)
        t, x = self.probe
        examples = [t, x[:, : self.problem.moving]][-len(function.arguments) :]
        return Replay(trace(function.unwrapped, examples), examples)

    def frozen(self) -> Plant:
        """The plant with records in place of its functions, so that later edits of those cannot change an agent."""
        records: dict[str, Any] = {}
        for name in ("sensors", "noise"):
            with contextlib.suppress(TraceError):
                if getattr(self, name) is not None:
                    records[name] = self.recorded(name)
        return dataclasses.replace(self.plant, **records)

    def measure(self, x: Tensor) -> Tensor:
        """What exact sensors would read, (B, k)."""
        x = x[:, : self.problem.moving]
        return x if self.sensors is None else self.sensors(x)

    def joined(self, given: Tensor) -> Tensor:
        """The joined state (B, d) from the state and the known parameters. An unknown one is mid-range."""
        columns = list(given.unbind(1))
        for index in self.unknown:
            columns.insert(index, torch.full_like(columns[0], float(self.problem.domain.center[index])))
        return torch.stack(columns, 1)

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        """The size of the process noise, (B, d). It is zero for parameters."""
        moving = self.problem.moving
        sigma = beside(self._sigma, x).expand(len(x), -1) if self.noise is None else self.noise(t, x[:, :moving])
        return torch.cat([sigma, torch.zeros_like(x[:, moving:])], 1)

    def acting(self, line: Tensor) -> list[tuple[Tensor, float]]:
        """The controls (B, m) that act in one step and for how long, of a `line` (B, pending + 1, m), oldest first."""
        if self.handover == self.dt:
            return [(line[:, 0], self.dt)]
        return [(line[:, 0], self.handover), (line[:, 1], self.dt - self.handover)]

    def differences(self, other: SampledPlant) -> list[str]:
        """The names of the arguments of `Plant` in which `other` is another plant."""
        t, x = self.probe
        is_same = {
            "noise": agree(self.sigma(t, x), other.sigma(t, x), 1e-9),
            "unknown": self.unknown == other.unknown,
            "gain": agree(self.gain, other.gain, 1e-9),
            "bias": agree(self.bias, other.bias, 1e-9),
            "delay": math.isclose(self.plant.delay, other.plant.delay),
            "sensors": agree(self.measure(x), other.measure(x), 1e-9),
            "sensor_noise": not (self.sensor_noise.any() or other.sensor_noise.any())
            or agree(self.sensor_noise, other.sensor_noise, 1e-9),
        }
        return [name for name, same in is_same.items() if not same]

    def draw(self, count: int, generator: torch.Generator, steps: int | None = None) -> Draws:
        """`count` of these plants, with their noise for `steps` steps: by default an episode's."""
        problem = self.problem
        faults = self.plant.faults
        steps = steps or len(time_grid(problem.duration, self.dt)) - 1
        states = problem.dim if "noise" in faults else 0
        readings = self.readings if "sensor_noise" in faults else 0
        what = "The size of the noise, steps x episodes x states,"
        size = count * steps * (states + readings)
        limits.require_at_most(what, size, limits.MAX_ROLLOUT_VALUES, "Use fewer episodes or a larger dt.")
        gain, bias = 2 * uniform((2, count, problem.controls.dim), generator) - 1
        return Draws(
            self,
            gain * beside(self.gain, gain),
            bias * beside(self.bias, bias),
            normal((count, steps, states), generator),
            normal((count, steps + 1, readings), generator),
        )


@dataclass(frozen=True)
class Draws:
    """B plants with all of their noise drawn beforehand, so that every controller can meet the same."""

    plant: SampledPlant
    gain: Tensor  # (B, m): a in (1 + a) u + b
    bias: Tensor  # (B, m): b
    process: Tensor  # (B, n, d), standard normal; (B, n, 0) without such noise
    sensor: Tensor  # (B, n + 1, k), likewise

    @property
    def tensors(self) -> dict[str, Tensor]:
        """Everything that was drawn, by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}

    def rows(self, rows: Tensor) -> Draws:
        """Some of the plants, chosen by indices or by a mask."""
        return Draws(self.plant, **{name: drawn[rows] for name, drawn in self.tensors.items()})

    def put(self, rows: Tensor, other: Draws) -> None:
        """Replace the plants at `rows` by `other`'s."""
        for name, drawn in self.tensors.items():
            drawn[rows] = other.tensors[name]

    def scaled(self, share: float) -> Draws:
        """The same plants with this share of each drawn fault."""
        return Draws(self.plant, **{name: share * drawn for name, drawn in self.tensors.items()})

    def at_rest(self) -> Tensor:
        """The controls on their way at the start, (B, pending, m)."""
        return beside(self.plant.idle, self.gain).repeat(len(self.gain), self.plant.pending, 1)

    def observe(self, k: int | Tensor, x: Tensor) -> Tensor:
        """y at step k, an int or (B,): the readings, then the known parameters."""
        readings = self.plant.measure(x)
        if self.sensor.shape[2]:
            readings = readings + beside(self.plant.sensor_noise, x) * _at_step(self.sensor, k)
        return torch.cat([readings, x[:, self.plant.known]], 1)

    def advance(
        self,
        problem: Problem,
        k: int | Tensor,
        t: Tensor,
        x: Tensor,
        line: Tensor,
        dt: Tensor,
        substeps: int = 1,
        checked: bool = True,
    ) -> Step:
        """Step k, of length dt (B,). `line` (B, pending + 1, m) holds the controls sent, oldest first."""
        given = (1 + self.gain[:, None]) * line[:, :2] + self.bias[:, None]
        (first, handover), *later = self.plant.acting(given)
        step = advance(problem, t, x, first, dt.clamp(max=handover) if later else dt, substeps, checked)
        for u, _ in later:
            left = (dt - step.elapsed).where(~step.reached, 0.0)
            step = _joined(step, advance(problem, t + step.elapsed, step.x, u, left, substeps, checked))
        if not self.process.shape[2]:
            return step
        kick = self.plant.sigma(t, x) * dt.sqrt()[:, None] * _at_step(self.process, k)
        moved = step.x + kick.where(~step.reached[:, None], 0.0)
        return step._replace(x=moved if problem.state_limits is None else problem.state_limits.project(moved))


def _at_step(noise: Tensor, k: int | Tensor) -> Tensor:
    return noise[:, k] if isinstance(k, int) else noise[torch.arange(len(k)), k]


def _joined(first: Step, second: Step) -> Step:
    """Two parts of one step."""
    return Step(
        second.x,
        first.cost + second.cost,
        first.violation.maximum(second.violation.where(~first.reached, 0.0)),
        first.breach.maximum(second.breach.where(~first.reached, 0.0)),
        first.elapsed + second.elapsed,
        first.reached | second.reached,
    )

"""A law of the state, made into a controller for a plant."""

from __future__ import annotations

import copy
import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.estimation import Belief, estimator_for, flow
from sdpi_rl.policies.enforcement import Enforcement
from sdpi_rl.simulation.closed_loop import Controller, Policy
from sdpi_rl.simulation.compiled import is_compilable, when_busy
from sdpi_rl.simulation.integrator import stable_substeps
from sdpi_rl.simulation.sampled_plant import SampledPlant


@dataclass(frozen=True)
class Safeguards:
    """What training chose for the controller around a law."""

    backoff: tuple[float, ...] = ()
    """How far inside each of the enforcement's `rate_rows` it aims. Empty for not at all."""
    hold_time: float | None = None
    """The time whose law acts past a finite horizon. None if no stable one is known: that of T / 2 then acts."""


class _Sensed(NamedTuple):
    knowledge: Tensor  # the estimator's memory after the readings
    ahead: Tensor  # (B, d): the state when the next control will start to act


class _Acted(NamedTuple):
    memory: Tensor
    u: Tensor


class Feedback:
    """Estimate the state, predict it over the delay, apply the law there, and enforce the constraints.

    A step at which a reading stops being finite repeats the last control. If the loss lasts, a filter steers on
    without that reading; with no filter the control stays.

    `step` can be recorded as a graph. The memory is flat: the last estimate, the last control, whether the last
    readings were complete, the controls on their way, and the estimator's own.
    """

    def __init__(self, law: Policy, plant: SampledPlant, safeguards: Safeguards | None = None) -> None:
        self.law = law
        self.plant = plant
        self.problem = plant.problem
        self.safeguards = safeguards or Safeguards()
        self.estimator = estimator_for(plant)
        self.enforcement = Enforcement(self.problem, plant.dt, self.safeguards.backoff)
        self._substeps = stable_substeps(self.problem, plant.dt)
        pending = plant.idle.repeat(plant.pending)
        parts = [
            self.problem.domain.center,
            plant.idle,
            torch.ones_like(plant.idle[:1]),
            pending,
            self.estimator.initial,
        ]
        self._sizes = [len(part) for part in parts]
        self.initial = torch.cat(parts)

    def estimate(self, memory: Tensor) -> Tensor:
        """The joined state (B, d), as it was estimated at the last step."""
        return memory[:, : self.problem.dim]

    def step(self, memory: Tensor, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The next memory (B, n) and the control (B, m), from the readings and the known parameters y at time t."""
        sensed = self._sense(memory, t, y)
        return self._act(memory, t, y, *sensed, self.law(self._law_time(t + self.plant.plant.delay), sensed.ahead))

    def around(self, law: Policy) -> Feedback:
        """The same controller with another law."""
        other = copy.copy(self)
        other.law = law
        return other

    def quickened(self) -> Feedback:
        """The same controller, which compiles itself when it gets busy. This one cannot be recorded."""
        other = copy.copy(self)
        names = ["_sense", "_act", *(["law"] if is_compilable(self.law) else [])]
        vars(other).update({name: when_busy(getattr(self, name), self.problem) for name in names})
        return other

    def _pending(self, memory: Tensor) -> list[Tensor]:
        sent = memory.split(self._sizes, 1)[3]
        return list(sent.split(self.problem.controls.dim, 1)) if self.plant.pending else []

    def _sense(self, memory: Tensor, t: Tensor, y: Tensor) -> _Sensed:
        knowledge = self.estimator.correct(memory.split(self._sizes, 1)[-1], y)
        return _Sensed(knowledge, self._after_delay(t, self.estimator.belief(knowledge), self._pending(memory)))

    def _act(self, memory: Tensor, t: Tensor, y: Tensor, knowledge: Tensor, ahead: Tensor, wanted: Tensor) -> _Acted:
        _, last, was_complete, _, _ = memory.split(self._sizes, 1)
        belief = self.estimator.belief(knowledge)
        allowed = self.enforcement((t + self.plant.plant.delay).clamp(max=self.problem.horizon), ahead, wanted)
        u = self.problem.controls.project(belief.command(allowed))
        is_complete = y.isfinite().all(1, keepdim=True)
        u = u.where(is_complete | (self.estimator.usable(y)[:, None] & (was_complete == 0)), last)
        line = [*self._pending(memory), u]
        knowledge = self.estimator.predict(knowledge, t, torch.stack(line, 1))
        return _Acted(torch.cat([belief.x, u, is_complete.to(u.dtype), *line[1:], knowledge], 1), u)

    def _after_delay(self, t: Tensor, belief: Belief, pending: list[Tensor]) -> Tensor:
        """Where the controls on their way will have taken the plant, when the next one starts to act."""
        x = belief.x
        span = self.plant.handover
        for u in pending:
            x = flow(self.problem, t, x, belief.given(u), span, self._substeps)
            t = t + span
            span = self.plant.dt
        return x

    def _law_time(self, t: Tensor) -> Tensor:
        if self.problem.is_endless:
            return torch.zeros_like(t)
        hold_time = self.safeguards.hold_time
        is_within = t < self.problem.horizon - 1e-3 * self.plant.dt
        return t.where(is_within, self.problem.horizon / 2 if hold_time is None else hold_time)


class _Rewired:
    """A controller on a plant that hides parameters which it expects. It gets the middle of their ranges."""

    def __init__(self, controller: Feedback, plant: SampledPlant) -> None:
        own = controller.plant
        self._controller = controller
        self.initial = controller.initial
        self.estimate = controller.estimate
        self._middle = own.problem.domain.center
        given = plant.readings + len(plant.known)
        places = [plant.readings + plant.known.index(i) if i in plant.known else given + i for i in own.known]
        self._columns = [*range(plant.readings), *places]

    def step(self, memory: Tensor, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        y = torch.cat([y, beside(self._middle, y).expand(len(y), -1)], 1)
        return self._controller.step(memory, t, y[:, self._columns])


def wired_to(other: SampledPlant, controller: Feedback) -> Controller:
    """`controller` on another plant: it reads that plant's sensors, and is told nothing else of it."""
    own = controller.plant
    if "sensors" in own.differences(other):
        plant = dataclasses.replace(own.plant, sensors=other.plant.sensors, sensor_noise=other.plant.sensor_noise)
        controller = Feedback(controller.law, SampledPlant(own.problem, plant, own.dt), controller.safeguards)
    controller = controller.quickened()
    return controller if own.known == other.known else _Rewired(controller, other)

"""Faults added to a `Problem`'s plant, with all sizes of all kinds in one batch of rollouts."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.auditing.margins.search import KINDS, MOST_EXTRA_COST, Fault, Outcome
from sdpi_rl.auditing.policies import started
from sdpi_rl.problem import Box
from sdpi_rl.randomness import normal, uniform
from sdpi_rl.simulation.closed_loop import Controller, Law, Policy, Rollout, follow
from sdpi_rl.simulation.integrator import stable_substeps, time_grid
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.trajectories.scales import control_scale, state_scale

_TIMED_STEPS = 5
_MOST_NUMBERS = 30_000_000  # in the states of one batch: 240 MB
_RANGE_SAMPLES = 256


class SimulatedBench:
    """A `Bench` for `controller` on `plant`, from the audit's own starts x (B, d)."""

    def __init__(self, controller: Policy | Controller, plant: SampledPlant, x: Tensor, seed: int) -> None:
        self._controller = controller
        self._plant = plant
        self._problem = problem = plant.problem
        self._x = x
        self._seed = seed
        self._times = time_grid(problem.duration, plant.dt)
        self._scale = state_scale(problem)
        self._clocks: list[float] = []  # when each step of the last batch began
        self.kinds = list(KINDS)
        self.starts = len(x)
        self.dt = plant.dt
        self.steps = len(self._times) - 1

    def _reading_ranges(self) -> Tensor:
        """How much each reading varies over the domain, (k,)."""
        if self._plant.sensors is None:
            return 2 * self._scale[: self._problem.moving]
        centre = self._problem.domain.center
        x = Box(centre - self._scale, centre + self._scale).sample(_RANGE_SAMPLES, torch.Generator().manual_seed(0))
        readings = self._plant.measure(self._problem.admit(x)).nan_to_num(0.0)
        return readings.amax(0) - readings.amin(0)

    def _pushed_out(self, x: Tensor, distances: Tensor, directions: Tensor) -> Tensor:
        """Each start moved away from the domain's centre, until it is its distance (B, 1) outside, in half widths."""
        problem = self._problem
        domain = self._problem.domain
        is_free = ~problem.is_periodic & (torch.arange(problem.dim) < problem.moving)
        offsets = ((x - domain.center) / self._scale).where(x != domain.center, 1e-3 * directions) * is_free
        offsets = offsets / offsets.abs().amax(1, keepdim=True).clamp(min=1e-300)
        moved = domain.center + offsets * (domain.half_width + distances * self._scale)
        return problem.admit(moved.where(is_free & (distances > 0), x))

    def _faulty(self, delays: Tensor, noise: Tensor, numbers: Tensor, deadline: float) -> Law:
        """The controller, with noise (B, k) on what it reads and what it sends delayed by whole steps (B,)."""
        act = started(self._controller, len(numbers))
        generator = torch.Generator().manual_seed(self._seed + 1)
        rows = torch.arange(len(numbers))
        self._clocks = []
        on_their_way = self._plant.idle.repeat(int(delays.max()) + 1, len(numbers), 1)

        def law(k: int, t: Tensor, y: Tensor) -> Tensor:
            self._clocks.append(time.thread_time())
            if self._clocks[-1] > deadline:
                raise TimeoutError
            errors = noise * normal((int(numbers.max()) + 1, noise.shape[1]), generator)[numbers]
            on_their_way[k % len(on_their_way)] = act(
                t, y + torch.nn.functional.pad(errors, (0, len(self._plant.known)))
            )
            return on_their_way[(k - delays) % len(on_their_way), rows]

        return law

    def _follow(self, faults: Sequence[Fault], numbers: Tensor, times: list[float], deadline: float) -> Rollout:
        problem = self._problem
        count = int(numbers.max()) + 1
        sizes = {kind: self._x.new_tensor([[fault.of(kind)] for fault in faults]) for kind in KINDS}
        generator = torch.Generator().manual_seed(self._seed + 2)
        directions = (2 * uniform((count, problem.dim), generator) - 1)[numbers]
        signs = (uniform((count, problem.controls.dim), generator) - 0.5).sign()[numbers]
        signs = signs * signs[:, :1] * self._x.new_tensor([[fault.sign] for fault in faults])
        drawn = self._plant.draw(count, generator, len(times) - 1).rows(numbers)
        gain = (1 + drawn.gain) * (1 + signs * sizes["gain"]) - 1
        bias = drawn.bias + signs * sizes["bias"] * control_scale(problem)
        delays = (sizes["delay"][:, 0] / self.dt).round().long()
        law = self._faulty(delays, sizes["sensor_noise"] * self._reading_ranges(), numbers, deadline)
        x = self._pushed_out(self._x[numbers % self.starts], sizes["outside"], directions)
        plant = dataclasses.replace(drawn, gain=gain, bias=bias)
        return follow(problem, law, x, times, stable_substeps(problem, self.dt), plant=plant)

    @torch.no_grad()
    def seconds(self, episodes: int) -> float:
        """From the first few steps."""
        if episodes * self.steps * self._problem.dim > _MOST_NUMBERS:
            return math.inf
        times = self._times[: _TIMED_STEPS + 1]
        self._follow([Fault()] * episodes, torch.arange(episodes), times, math.inf)
        return float(np.median(np.diff([*self._clocks, time.thread_time()]))) * self.steps

    def _ran_away(self, run: Rollout, is_sound: Tensor) -> Tensor:
        """Which episodes end further out than they began, beyond all that sound ones visit, and cost more for it."""
        problem = self._problem
        visited = run.states[:, is_sound & ~run.diverged].flatten(0, 1)
        visited = torch.cat([visited, problem.domain.low[None], problem.domain.high[None]])
        low, high = visited.aminmax(dim=0)
        first, last = ((torch.maximum(low - x, x - high) / self._scale).amax(1) for x in run.states[[0, -1]])
        worst = run.costs[is_sound].nan_to_num(posinf=-math.inf).max()
        return (last > 2 * first.clamp(min=0) + 1) & (run.costs > worst + MOST_EXTRA_COST * worst.abs())

    @torch.no_grad()
    def run(self, faults: Sequence[Fault], numbers: np.ndarray, deadline: float) -> Outcome:
        """An episode for each fault and number."""
        run = self._follow(faults, torch.from_numpy(numbers), self._times, deadline)
        is_outside = torch.tensor([fault.kind == "outside" for fault in faults])
        failed = run.failed | (is_outside & self._ran_away(run, torch.tensor([not fault.kind for fault in faults])))
        counted = torch.ones_like(failed)
        if (constraints := self._problem.constraints) is not None:  # a start may itself be forbidden
            idle = self._plant.idle.repeat(len(faults), 1)
            counted = ~is_outside | (constraints(torch.zeros_like(run.costs), run.states[0], idle) <= 0).all(1)
        return Outcome(run.costs.numpy(), failed.numpy(), counted.numpy())

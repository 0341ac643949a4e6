"""The closed loop: a controller acts on what it reads, its control is held for a step, and it acts again."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdpi_rl import limits
from sdpi_rl.problem import Problem
from sdpi_rl.simulation import compiled
from sdpi_rl.simulation.integrator import advance, final_cost, stable_substeps, time_grid
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import Draws, SampledPlant
from sdpi_rl.simulation.step_control import Step
from sdpi_rl.simulation.tolerances import missed

Policy = Callable[[Tensor, Tensor], Tensor]
"""Physical time (B,) and state (B, d) -> control (B, m)."""
Law = Callable[[int, Tensor, Tensor], Tensor]
"""The same, with the number of the step first."""
Disturbance = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]
"""A step's t, dt, first state, last state and cost -> the state (B, d) that the next step starts from."""

DIVERGED = 1e30  # a state this large ends its trajectory, before its powers overflow


@runtime_checkable
class Controller(Protocol):
    """Feedback with memory. It reads y: the sensors' readings, then the parameters that it is told."""

    initial: Tensor
    """The memory (n,) at the start of an episode."""

    def step(self, memory: Tensor, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The next memory (B, n) and the control (B, m)."""

    def estimate(self, memory: Tensor) -> Tensor:
        """What it took the joined state (B, d) to be, at the step that gave `memory`."""


@dataclass(frozen=True)
class Rollout:
    """B closed-loop trajectories of n steps."""

    times: Tensor  # (n + 1,), or (n + 1, B) where they differ
    states: Tensor  # (n + 1, B, d), periodic coordinates wrapped; frozen once a trajectory has ended
    controls: Tensor  # (n, B, m), as they were sent
    costs: Tensor  # (B,), the terminal cost included; infinite where diverged
    diverged: Tensor  # (B,) booleans
    violations: Tensor  # (B,), the worst excess over the constraints and the target; 0 if none
    ends: Tensor  # (B,), when each episode ended
    step_costs: Tensor  # (n, B), discounted to t = 0 like `costs`
    breaches: Tensor  # (B,), the worst excess in tolerances: above 1, a constraint was broken or the target missed
    failed: Tensor  # (B,) booleans, the one verdict: it diverged, broke a constraint or missed the target
    estimates: Tensor  # (n, B, d), a controller's; for a law without memory, the states themselves

    def rows(self, rows: Tensor) -> Rollout:
        """Some of the trajectories, chosen by indices or by a mask."""
        parts = {name: z[rows] if z.ndim == 1 else z[:, rows] for name, z in vars(self).items() if name != "times"}
        return Rollout(self.times if self.times.ndim == 1 else self.times[:, rows], **parts)

    def joined(self, other: Rollout) -> Rollout:
        """These trajectories and then those of `other`, which has the same times (n + 1,)."""
        pairs = {name: [z, getattr(other, name)] for name, z in vars(self).items() if name != "times"}
        return Rollout(self.times, **{name: torch.cat(pair, min(1, pair[0].ndim - 1)) for name, pair in pairs.items()})


class _Running:
    """A controller as a `Law`, for one batch of episodes."""

    def __init__(self, controller: Controller, x: Tensor) -> None:
        self.controller = controller
        self.memory = controller.initial.to(x).expand(len(x), -1)
        self.estimates: list[Tensor] = []

    def __call__(self, k: int, t: Tensor, y: Tensor) -> Tensor:
        self.memory, u = self.controller.step(self.memory, t, y)
        self.estimates.append(self.controller.estimate(self.memory).clone())  # a view would keep all of the memory
        return u


def follow(
    problem: Problem,
    law: Law | Controller,
    x: Tensor,
    times: Tensor | Sequence[float],
    substeps: int = 1,
    *,
    plant: Draws | None = None,
    disturb: Disturbance | None = None,
    checked: bool = True,
) -> Rollout:
    """Follow `law` from x (B, d) through `times`, (n + 1,) or (n + 1, B). On a `plant` it gets y in place of x.

    Without `checked` the integrator's error is not controlled, and the result is differentiable.
    """
    times = torch.as_tensor(times, dtype=x.dtype, device=x.device)
    what = "The size of the rollout, steps x episodes x states,"
    remedy = "Use fewer episodes or a larger dt."
    limits.require_at_most(what, len(times) * x.numel(), limits.MAX_ROLLOUT_VALUES, remedy)
    clocks = times.view(len(times), -1).expand(-1, len(x)).contiguous()
    act = _Running(law, x) if isinstance(law, Controller) else law
    pending = x.new_empty(0) if plant is None else plant.at_rest()

    x = problem.wrap(x)
    states = [x]
    controls = []
    steps = []
    taken = []  # whether each step counts
    going = torch.ones_like(x[:, 0], dtype=torch.bool)
    for k, (t, dt) in enumerate(zip(clocks, clocks.diff(dim=0))):
        if plant is None:
            u = act(k, t, x)
            step = advance(problem, t, x, u, dt * going, substeps, checked)
        else:
            u = act(k, t, plant.observe(k, x))
            line = torch.cat([pending, u[:, None]], 1)
            step = plant.advance(problem, k, t, x, line, dt * going, substeps, checked)
            pending = line[:, 1:]
        if disturb is None:
            moved = step.x
            size = moved.abs().amax(1) + 0 * step.cost  # NaN unless the cost is finite
        else:
            moved = disturb(t, dt, x, step.x, step.cost)
            size = moved.abs().amax(1)
        going = going & (size < DIVERGED)
        x = torch.where(going[:, None], problem.wrap(moved), x)
        states.append(x)
        controls.append(u)
        steps.append(step[1:])
        taken.append(going)
        if problem.stop_at_target:
            going = going & ~step.reached
            if not going.any():
                break

    path = _padded(states, len(clocks))
    estimates = _padded(act.estimates, len(clocks) - 1) if isinstance(act, _Running) else path[:-1]
    verdicts = _verdicts(problem, clocks, Step(x, *map(torch.stack, zip(*steps))), torch.stack(taken))
    return Rollout(times, path, _padded(controls, len(clocks) - 1), estimates=estimates, **verdicts)


def _verdicts(problem: Problem, clocks: Tensor, steps: Step, taken: Tensor) -> dict[str, Tensor]:
    """The fields of a `Rollout` that judge it. `steps` has the last state, and the rest stacked like `taken` (k, B)."""
    reached = (steps.reached & taken).any(0)
    step_costs = pad(steps.cost.where(taken, 0.0), (0, 0, 0, len(clocks) - 1 - len(taken)))
    worst = steps.violation.where(taken, 0.0).amax(0)
    breaches = steps.breach.where(taken, 0.0).amax(0)
    ends = clocks[-1]
    if problem.is_constrained:
        ends = (clocks[: len(taken)] + steps.elapsed).where(taken, clocks[0]).amax(0)
    if problem.target is not None:
        miss = missed(problem, steps.x)
        worst = worst.maximum(miss.violation.where(~reached, 0.0))
        breaches = breaches.maximum(miss.breach.where(~reached, 0.0))
    costs = step_costs.sum(0) + final_cost(problem, ends, steps.x)
    diverged = ~(taken[-1] | reached) | ~costs.isfinite()
    if problem.is_constrained:
        worst = worst.where(~diverged & ~worst.isnan(), math.inf)
    breaches = breaches.where(worst.isfinite(), math.inf)
    return {
        "costs": costs.where(~diverged, math.inf),
        "diverged": diverged,
        "violations": worst,
        "ends": ends,
        "step_costs": step_costs,
        "breaches": breaches,
        "failed": diverged | (breaches > 1),
    }


def _padded(rows: list[Tensor], length: int) -> Tensor:
    """`rows` stacked, with the last repeated where every episode ended early."""
    return torch.stack(rows + rows[-1:] * (length - len(rows)))


@torch.no_grad()
def rollout(
    problem: Problem,
    policy: Policy | Controller,
    x: Tensor,
    dt: float,
    refine: int = 1,
    *,
    plant: Plant | Draws | None = None,
    seed: int = 0,
) -> Rollout:
    """Follow `policy` from x (B, d) at t = 0 to the end. `refine` multiplies the Runge-Kutta substeps.

    A `Plant` is drawn from `seed`, so policies with the same seed and the same B meet the same faults and noise.
    """
    times = time_grid(problem.duration, dt)
    substeps = refine * stable_substeps(problem, dt)
    problem = compiled.for_rollout(problem, x, len(times))
    if isinstance(plant, Plant):
        # Not the seed itself, which may have drawn x too: the faults would then follow the initial states.
        generator = torch.Generator(x.device).manual_seed((seed + 0x9E3779B9) % 2**63)
        plant = SampledPlant(problem, plant, dt).draw(len(x), generator)
    law = policy if isinstance(policy, Controller) else as_law(problem, policy, x, len(times))
    return follow(problem, law, x, times, substeps, plant=plant)


def as_law(problem: Problem, policy: Policy, x: Tensor, steps: int) -> Law:
    """`policy` for a rollout from x (B, d). It is compiled if it can be, and that is worthwhile."""
    if compiled.is_compilable(policy) and compiled.is_long(problem, x, steps):
        policy = compiled.quickened(policy, problem)
    return lambda k, t, x: policy(t, x)

"""A running cost learned from rewards, and from where episodes ended early."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.choice import compare_models
from sdpi_rl.dynamics.identification import make_layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.model import Model
from sdpi_rl.dynamics.samples import split, stretches
from sdpi_rl.dynamics.sparse_fit import fit_sparse
from sdpi_rl.dynamics.transitions import Transitions
from sdpi_rl.problem import Box, Problem

Cost = Callable[[Tensor, Tensor, Tensor], Tensor]

_OVERSHOOT = 1.5  # how far a goal's well lies, as a multiple of the way to the goal
_FASTEST_LOOP = 2.5  # its time constant, in steps


@torch.no_grad()
def fit_cost(steps: Transitions, rewards: np.ndarray, angles: int, seed: int) -> tuple[Model, str, bool]:
    """Minus the reward per unit of time as a function of (t, x, u), its description, and whether it depends on x.

    Environments reward either the state before the step or the one after: the better fit says which.
    """
    layout, form, fits = make_layout(steps, range(angles), None), Form(control_degree=2, angle_powers=True), []
    for states in (steps.states, steps.next_states):
        data = replace(steps, states=states, next_states=states, rates=-(rewards / steps.dt)[:, None])
        training, held_out = split(data, layout)
        first = fit_sparse(training, form)
        fits.append((float(held_out.samples(None).errors(first).std()), data, first))
    _, data, first = min(fits, key=lambda fit: fit[0])
    best = compare_models(*split(data, layout), first, form, "auto", seed)[0]
    model, text = Model(best, layout, data), best.regressor.describe(layout.variables, ["L"])
    steps = steps.take(stretches(len(steps), 2_000))
    others = np.random.default_rng(0).permutation(steps.states)
    here, there = (model(steps.times, states, steps.controls) for states in (steps.states, others))
    note = f"{text}\nRelative held-out error of L: {best.errors.max():.2g}."
    return model, note, bool(np.abs(here - there).max() > 1e-6 * np.abs(here).max())


def _embedded(x: Tensor, angles: int) -> Tensor:
    return torch.cat([x[:, :angles].cos(), x[:, :angles].sin(), x[:, angles:]], dim=1)


@dataclass(frozen=True)
class Well:
    """The cost `sum(weights * ((z - centre) / scale) ** power)`, where z is x with angles as cosine and sine.

    An early end is a jump in the value, which gives a smooth solver nothing to follow. A well stands in for it.
    """

    angles: int
    centre: Tensor
    scale: Tensor
    weights: Tensor
    power: int

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        distance = (_embedded(x, self.angles) - self.centre.to(x)) / self.scale.to(x)
        return distance**self.power @ self.weights.to(x)


def failure_well(alive: np.ndarray, failed: np.ndarray, angles: int, stake: float, alone: bool) -> Well:
    """Costs `stake` per unit of time at the edge of the states in which episodes went on.

    When it is `alone` as a cost it is a bowl. Otherwise it is flat inside, and rises only at edges that were crossed.
    """
    inside, outside = (_embedded(torch.tensor(x), angles) for x in (alive, failed))
    low, high = inside.amin(0), inside.amax(0)
    crossed = ((outside < low) | (outside > high)).double().mean(0) > 0.05
    walls = (high > low) & (crossed | alone | ~crossed.any())
    return Well(
        angles, (low + high) / 2, ((high - low) / 2).where(walls, 1.0), stake * walls.double(), 2 if alone else 8
    )


def goal_well(alive: np.ndarray, reached: np.ndarray, angles: int, stake: float) -> Well:
    """Costs `stake` at a typical state and little where episodes ended well, in the coordinates that differ most.

    Its bottom lies past those places. A bowl is flat at its bottom, so a policy would stop just short of it.
    """
    inside, goals = (_embedded(torch.tensor(x), angles) for x in (alive, reached))
    scale, way = inside.std(0).clamp(min=1e-12), _OVERSHOOT * (goals.mean(0) - inside.mean(0))
    apart = (way / scale).square()
    weights = apart.where(apart >= apart.max() / 2, 0.0)
    return Well(angles, inside.mean(0) + way, scale, stake * weights / (weights @ (1 + apart)).clamp(min=1e-12), 2)


def with_effort_priced(problem: Problem, dt: float) -> tuple[Problem, list[str]]:
    """The problem with a quadratic cost added on controls that are nearly free, and a note if there are any.

    A nearly free control asks for a feedback faster than a held action can follow. So each must cost at least
    as much as the displacement that it causes in a few steps, which limits the loop to that speed.
    """
    controls, cost = problem.controls, problem.running_cost.function
    if not isinstance(controls, Box):
        return problem, []
    t, x, _ = problem.probe(256, problem.domain, torch.Generator().manual_seed(0))
    u, shortfalls = controls.center.expand(len(x), -1), []
    for push in controls.half_width.diag():
        shift = _FASTEST_LOOP * dt * (problem.dynamics(t, x, u + push) - problem.dynamics(t, x, u - push)) / 2
        moving = problem.running_cost(t, x + shift, u) + problem.running_cost(t, x - shift, u)
        pushing = problem.running_cost(t, x, u + push) + problem.running_cost(t, x, u - push)
        shortfalls.append((moving - pushing).median().clamp(min=0) / 2)
    prices = torch.stack(shortfalls) / controls.half_width.square().clamp(min=1e-300)
    if not prices.any():
        return problem, []

    def priced(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return cost(t, x, u) + (u - controls.center.to(u)).square() @ prices.to(u)

    amounts = ", ".join(f"{price:.3g}" for price in prices.tolist())
    return problem.replace(running_cost=priced), [f"Added to L, to suit held actions: ({amounts}) times u^2."]

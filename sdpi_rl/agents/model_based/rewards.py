"""A running cost learned from rewards, and from where episodes ended early."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.model_based.endings import boundary, bowl
from sdpi_rl.agents.model_based.stepping import Experience
from sdpi_rl.dynamics.choice import compare_models
from sdpi_rl.dynamics.identification import make_layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.model import Model
from sdpi_rl.dynamics.samples import split, stretches
from sdpi_rl.dynamics.screening import UnidentifiableError, least_transitions
from sdpi_rl.dynamics.sparse_fit import fit_sparse
from sdpi_rl.dynamics.transitions import Transitions

Cost = Callable[[Tensor, Tensor, Tensor], Tensor]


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


@dataclass(frozen=True)
class Task:
    """What the rewards ask for."""

    cost: Cost
    notes: list[str]
    endings: dict[str, Any]
    """The arguments of a `Problem` for the target and the constraint. Empty if no episode ended early."""


def infer_task(
    steps: Transitions, experience: Experience, early: np.ndarray, angles: int, limit: int, seed: int
) -> Task:
    """`early` marks the steps that ended their episode before the time limit of `limit` steps."""
    going_on, dt = ~experience.terminated, float(steps.dt[0])
    rewards, alive = experience.rewards[going_on], np.vstack([steps.states, steps.next_states[going_on]])
    if len(rewards) < least_transitions(steps.states.shape[1], steps.controls.shape[1]):
        raise UnidentifiableError(f"Only {len(rewards)} steps did not end their episode: too few to learn from.")
    fitted: Cost = lambda t, x, u: torch.full_like(t, -rewards[0] / dt)  # noqa: E731
    notes, informative = [], False
    if np.ptp(rewards):
        fitted, note, informative = fit_cost(steps.take(going_on), rewards, angles, seed)
        notes = [note]
    # What an early end gains, per unit of time, over going on for half an episode.
    gain = (experience.rewards / (limit / 2) - rewards.mean()) / dt
    failed, reached = early & (gain < 0), early & (gain > 0)
    if not (informative or failed.any() or reached.any()):
        how = "varied only with the action" if np.ptp(rewards) else f"was always {rewards[0]:g}"
        raise UnidentifiableError(
            f"In {len(steps):,} steps of exploration the reward {how} and no early end gained or lost anything, "
            "so nothing says which states are better. Allow more transitions, give a reward that varies with "
            "the state, or write the cost yourself in a Problem."
        )
    endings: dict[str, Any] = {}
    centring = None
    if reached.any():
        goal, prize = boundary(alive, steps.next_states[reached], angles), experience.rewards[reached].mean()
        endings |= {"target": goal, "stop_at_target": True, "terminal_cost": lambda x: torch.full_like(x[:, 0], -prize)}
        notes.append(f"Episodes that ended well: {reached.sum()}. The target is fitted to where they did.")
    if failed.any():
        safety, stake = boundary(alive, steps.next_states[failed], angles), -gain[failed].mean()
        endings["constraints"] = lambda t, x, u: -safety(x)
        notes.append(f"Episodes that ended badly: {failed.sum()}. The constraint is fitted to where they did.")
        if not (informative or reached.any()):
            centring = bowl(alive, angles, stake)
            notes.append(
                "The reward prefers no safe state to another, so L draws the state to the middle of those seen."
            )
    return Task(lambda t, x, u: fitted(t, x, u).reshape(-1) + (centring(x) if centring else 0), notes, endings)

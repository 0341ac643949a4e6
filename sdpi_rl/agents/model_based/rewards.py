"""A running and a terminal cost learned from rewards, and from where episodes ended early."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.model_based.endings import boundary, bowl
from sdpi_rl.agents.model_based.stepping import Experience
from sdpi_rl.dynamics.choice import Candidate, compare_models
from sdpi_rl.dynamics.fit import Fit
from sdpi_rl.dynamics.identification import make_layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.model import Model
from sdpi_rl.dynamics.samples import Source, split, stretches
from sdpi_rl.dynamics.screening import UnidentifiableError, least_transitions
from sdpi_rl.dynamics.sparse_fit import fit_sparse
from sdpi_rl.dynamics.transitions import Transitions

Cost = Callable[[Tensor, Tensor, Tensor], Tensor]

_BEYOND_ERROR = 4.0  # times the running cost's error: a smaller spread in the last rewards may be only that error
_NEGLIGIBLE = 0.01  # of the spread of an episode's other rewards


@dataclass(frozen=True)
class RunningCost:
    """Minus the reward per unit of time, as a function of (t, x, u)."""

    function: Cost
    at_outcome: bool = False  # whether the env rewards the state after its step, and not the one before
    varies_with_state: bool = False

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.function(t, x, u).reshape(-1)

    def rewards(self, steps: Transitions) -> np.ndarray:
        """What it expects for each of these steps."""
        states = steps.next_states if self.at_outcome else steps.states
        return -steps.dt * self(*map(torch.tensor, (steps.times, states, steps.controls))).numpy()


@dataclass(frozen=True)
class TerminalCost:
    """Minus what an episode's last step pays on top of the running reward, as a function of the last state."""

    mean: float = 0.0
    model: Model | None = None  # None if it does not vary with the state

    def __call__(self, x: Tensor) -> Tensor:
        if self.model is None:
            return torch.full_like(x[:, 0], self.mean)
        return self.model(torch.zeros_like(x[:, 0]), x, torch.zeros_like(x[:, :1]))[:, 0]


def _fit_running_cost(steps: Transitions, rewards: np.ndarray, angles: int, seed: int) -> tuple[RunningCost, list[str]]:
    """The cost and its description. Environments reward the state before the step or the one after: the fit tells."""
    if not np.ptp(rewards):
        rate = float(-rewards[0] / steps.dt[0])
        return RunningCost(lambda t, x, u: torch.full_like(t, rate)), []
    layout = make_layout(steps, range(angles), None)
    form = Form(control_degree=2, angle_powers=True)
    fits = []
    for states in (steps.states, steps.next_states):
        data = replace(steps, states=states, next_states=states, rates=-(rewards / steps.dt)[:, None])
        training, held_out = split(data, layout)
        first = fit_sparse(training, form)
        fits.append((float(held_out.samples(None).errors(first).std()), data, first))
    _, data, first = min(fits, key=lambda fit: fit[0])
    best = compare_models(*split(data, layout), first, form, "auto", seed)[0]
    model = Model(Fit(best, layout, data))
    some = steps.take(stretches(len(steps), 2_000))
    others = np.random.default_rng(0).permutation(some.states)
    here, there = (model(some.times, states, some.controls) for states in (some.states, others))
    varies = bool(np.abs(here - there).max() > 1e-6 * np.abs(here).max())
    notes = [
        best.regressor.describe(layout.variables, ["L"]),
        f"Relative held-out error of L: {best.errors.max():.2g}.",
    ]
    return RunningCost(model, data.states is steps.next_states, varies), notes


def _fit_terminal_cost(
    ends: Transitions, costs: np.ndarray, angles: int, least_spread: float
) -> tuple[TerminalCost, list[str]]:
    """The cost and its description, from the last steps of episodes. It is constant unless `costs` vary enough."""
    if not len(ends):
        return TerminalCost(), []
    if costs.std() <= least_spread:
        return TerminalCost(float(costs.mean())), []
    states = ends.next_states
    data = Transitions.from_labels(states, np.zeros((len(ends), 1)), states)
    data = replace(data, rates=costs[:, None], state_names=ends.state_names)
    layout = make_layout(data, range(angles), None)
    form = Form(angle_powers=True)
    formula = fit_sparse(Source(data, layout), form)
    error = Source(data, layout).samples(None).errors(formula).std(1) / costs.std()
    notes = [
        formula.describe(layout.variables, ["g"]),
        f"Relative error of the terminal cost g, on the {len(ends)} ends that it was fitted to: {error[0]:.2g}.",
    ]
    return TerminalCost(float(costs.mean()), Model(Fit(Candidate(formula, form, error), layout, data))), notes


@dataclass
class Task:
    """What the rewards ask for."""

    running: RunningCost
    notes: list[str]
    at_time_limit: TerminalCost
    at_goal: TerminalCost = field(default_factory=TerminalCost)
    at_failure: float = 0.0
    goal: Callable[[Tensor], Tensor] | None = None  # <= 0 where episodes end well
    safety: Callable[[Tensor], Tensor] | None = None  # < 0 where they end badly
    centring: Callable[[Tensor], Tensor] | None = None  # a running cost that the env does not charge

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        cost = self.running(t, x, u)
        return cost if self.centring is None else cost + self.centring(x)

    def endings(self, has_clock: bool) -> dict[str, Any]:
        """The arguments of a `Problem` for the terminal cost, the target and the constraint."""
        arguments: dict[str, Any] = {}
        if self.goal is not None:
            arguments |= {"target": self.goal, "stop_at_target": True, "terminal_cost": self.at_goal}
        elif has_clock:
            arguments["terminal_cost"] = self.at_time_limit
        if (safety := self.safety) is not None:
            arguments["constraints"] = lambda t, x, u: -safety(x)
        return arguments


@torch.no_grad()
def infer_task(steps: Transitions, experience: Experience, angles: int, limit: int, seed: int) -> Task:
    """The task of an env whose episodes last at most `limit` steps."""
    last = experience.index + 1 == limit
    early = experience.terminated & ~last
    ordinary = ~early & ~last
    rewards = experience.rewards[ordinary]
    if len(rewards) < least_transitions(steps.states.shape[1], steps.controls.shape[1]):
        raise UnidentifiableError(f"Only {len(rewards)} steps did not end their episode: too few to learn from.")
    running, notes = _fit_running_cost(steps.take(ordinary), rewards, angles, seed)
    unexplained = running.rewards(steps) - experience.rewards
    least_spread = max(_BEYOND_ERROR * unexplained[ordinary].std(), _NEGLIGIBLE * limit * rewards.std(), 1e-9)
    at_time_limit, said = _fit_terminal_cost(steps.take(last), unexplained[last], angles, least_spread)
    task = Task(running, notes + said, at_time_limit)

    # What an early end gains, per unit of time, over going on for half an episode and then ending.
    gain = ((experience.rewards + at_time_limit.mean) / (limit / 2) - rewards.mean()) / steps.dt
    failed = early & (gain < 0)
    reached = early & (gain > 0)
    prefers_states = running.varies_with_state or at_time_limit.model is not None or reached.any()
    if not (prefers_states or failed.any()):
        how = "varied only with the action" if np.ptp(rewards) else f"was always {rewards[0]:g}"
        raise UnidentifiableError(
            f"In {len(steps):,} steps of exploration the reward {how} and no early end gained or lost anything, "
            "so nothing says which states are better. Allow more transitions, give a reward that varies with "
            "the state, or write the cost yourself in a Problem."
        )
    alive = np.vstack([steps.states, steps.next_states[~early]])
    if reached.any():
        task.goal = boundary(alive, steps.next_states[reached], angles)
        task.at_goal, said = _fit_terminal_cost(steps.take(reached), unexplained[reached], angles, least_spread)
        task.notes += [f"Episodes that ended well: {reached.sum()}. The target is fitted to where they did.", *said]
    if failed.any():
        task.safety = boundary(alive, steps.next_states[failed], angles)
        task.at_failure = float(unexplained[failed].mean())
        task.notes.append(f"Episodes that ended badly: {failed.sum()}. The constraint is fitted to where they did.")
    if not prefers_states:
        task.centring = bowl(alive, angles, -gain[failed].mean())
        task.notes.append(
            "The reward prefers no safe state to another, so L draws the state to the middle of those seen."
        )
    return task

"""Policies rolled out on a `Problem` from one batch of initial states."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.agents.base import Agent
from sdpi_rl.auditing.margins import Margins, measure_margins
from sdpi_rl.auditing.margins.simulated import SimulatedBench
from sdpi_rl.auditing.policies import WholeController, in_the_loop, started, state_law
from sdpi_rl.auditing.slices import Function, take_slices
from sdpi_rl.auditing.trials import Evidence, Trial, from_rollout, telling_episode, time_per_action
from sdpi_rl.baselines.planner import Planner
from sdpi_rl.baselines.zero import Zero
from sdpi_rl.envs.starts import as_rows, with_parameters, with_state
from sdpi_rl.envs.wrappers import Wrappers
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Controller, Policy, Rollout, rollout
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.trajectories.search import best_known, better, replay

_TYPICAL_STARTS = 32
_OPTIMISED_VALUES = 1_000_000  # controls that are optimised at once; L-BFGS keeps dozens of copies of them
_HIDING = {"sensors", "sensor_noise", "unknown"}  # the faults that leave something to estimate


def initial_states(problem: Problem, dt: float, starts: Any, parameters: Any, episodes: int, seed: int) -> Tensor:
    """Joined states (B, d): the user's `starts` and `parameters`, checked, and drawn where those leave off."""
    widths = {"starts": (problem.moving, problem.dim), "parameters": (problem.dim - problem.moving,)}
    given = {name: rows for name, rows in zip(widths, (starts, parameters)) if rows is not None}
    counts = [len(as_rows(name, rows, widths[name])) for name, rows in given.items() if widths[name][0]]
    # One row of parameters serves every drawn start.
    episodes = episodes if starts is None and counts in ([], [1]) else max(counts)
    size = episodes * problem.dim * len(time_grid(problem.duration, dt))
    limits.require_at_most("Episodes x steps x states", size, limits.MAX_ROLLOUT_VALUES, "Use fewer episodes.")
    x = problem.sample_starts(episodes, torch.Generator().manual_seed(seed))
    x = x if starts is None else with_state(problem, x, "starts", starts)
    return x if parameters is None else with_parameters(problem, x, "parameters", parameters)


@torch.no_grad()
def _value(agent: Any, t: Tensor, x: Tensor) -> Tensor:
    # Not `agent.value`, whose one warning about the trained region belongs to the user.
    return agent.cost_to_go(t.to(agent.device), x.to(agent.device)).cpu()


def _prediction(problem: Problem, value: Function, run: Rollout) -> tuple[np.ndarray, float]:
    """What the value says that each episode costs, and its mean size at the problem's own starts."""
    t = torch.zeros_like(run.costs)
    predicted = value(t, run.states[0])
    if problem.is_endless and not problem.stop_at_target:  # the episode leaves some unpaid
        predicted = predicted - math.exp(-problem.discount * problem.duration) * value(t, run.states[-1])
    drawn = problem.sample_starts(_TYPICAL_STARTS, torch.Generator().manual_seed(0))
    return predicted.numpy(), float(value(0 * drawn[:, 0], drawn).nan_to_num(0.0).abs().mean())


class Contest:
    """Rolls out the audited policy at once, and then each baseline that is asked for. All meet the same noise."""

    def __init__(self, agent: Any, wrappers: Wrappers, plant: SampledPlant, x: Tensor, seed: int) -> None:
        self._wrappers = wrappers
        self._plant = plant
        self._problem = problem = plant.problem
        self._x = x
        self._seed = seed
        self._has_faults = bool(plant.plant.faults)
        # The best and the idle trajectories on the model, which the search for the optimum wants.
        self._best: Rollout | None = None
        self._resting: Rollout | None = None

        is_wrapped = not wrappers.maps_change_nothing()
        controller = in_the_loop(agent, wrappers, plant, is_wrapped)
        clock = time.thread_time()
        run = self._rollout(controller)
        seconds = time.thread_time() - clock
        self._shown = telling_episode(run.costs.numpy(), run.breaches.numpy())
        self.audited = self._trial(agent, controller, run)

        is_own = isinstance(agent, Agent) and not is_wrapped
        self._law = state_law(agent, problem) if is_own else None
        if not (is_own or self._has_faults or isinstance(controller, Controller)):
            self._law = controller
        has_value = isinstance(agent, Agent) and hasattr(agent, "cost_to_go")
        value = functools.partial(_value, agent) if has_value else None
        predicted, typical = (None, 0.0) if value is None else _prediction(problem, value, run)
        slices = None
        margins = Margins({}, "Not measured: a planner would have to optimise hundreds of episodes.")
        if not isinstance(agent, Planner):
            slices = self._law and take_slices(problem, self._law, value, run, self._shown)
            tested = WholeController(agent, plant) if is_own else controller
            margins = measure_margins(SimulatedBench(tested, plant, x, seed), patience=2 * seconds)
        self.evidence = Evidence(
            shown=self._shown,
            problem=problem,
            dt=plant.dt,
            starts=x.numpy(),
            recoding=str(wrappers) if is_wrapped else None,
            predicted=predicted,
            slices=slices,
            typical_value=typical,
            margins=margins,
        )

    def _rollout(self, controller: Policy | Controller, refine: int = 1) -> Rollout:
        plant = self._plant.plant if self._has_faults else None
        return rollout(self._problem, controller, self._x, self._plant.dt, refine, plant=plant, seed=self._seed)

    def trial(self, policy: Any) -> Trial:
        """What a baseline does."""
        controller = in_the_loop(policy, self._wrappers, self._plant)
        return self._trial(policy, controller, self._rollout(controller))

    def _trial(self, policy: Any, controller: Policy | Controller, run: Rollout) -> Trial:
        if not self._has_faults:
            self._best = run if self._best is None else better(self._best, run)
            self._resting = run if isinstance(policy, Zero) else self._resting
        halved: Tensor | None
        if not isinstance(policy, Planner):
            halved = self._rollout(controller, refine=2).costs
        else:
            halved = None if self._has_faults else replay(self._problem, run, 2)
        trial = from_rollout(policy, self._problem, run, self._shown, halved)
        is_estimating = isinstance(controller, Controller) and set(self._plant.plant.faults) & _HIDING
        return dataclasses.replace(
            trial,
            seconds_per_action=time_per_action(started(controller, 1), self._plant, run),
            estimates=run.estimates[: len(trial.controls), self._shown].numpy().copy() if is_estimating else None,
        )

    def optimum(self, seed: int) -> Trial:
        """The best open-loop controls found on the model. There they are never worse than a policy that had a trial."""
        problem = self._problem
        dt = self._plant.dt
        rest = self._resting or rollout(problem, Zero(problem, dt).act, self._x, dt)
        warm = self._best or (rest if self._law is None else better(rest, rollout(problem, self._law, self._x, dt)))
        clock = time.perf_counter()
        run = warm
        unsolved = 0
        for rows in torch.arange(len(self._x)).split(max(1, _OPTIMISED_VALUES // warm.controls[:, 0].numel())):
            found = best_known(problem, self._x[rows], dt, [warm.rows(rows)], seed=seed)
            run = better(run, found.run, rows)
            unsolved += int(found.unsolved.sum())
        seconds = time.perf_counter() - clock
        trial = from_rollout(None, problem, run, self._shown, replay(problem, run, 2))
        resting = rest.costs.where(~rest.failed, math.inf).numpy()
        return dataclasses.replace(trial, training_seconds=seconds, resting_costs=resting, unsolved=unsolved)

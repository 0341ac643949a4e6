"""A batch of episodes of one problem, each on its own clock. Both environments are faces on it."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.checks import positive_number
from sdpi_rl.envs import spaces
from sdpi_rl.envs.starts import with_parameters, with_state
from sdpi_rl.problem import Problem
from sdpi_rl.problem.functions import NonFiniteError
from sdpi_rl.simulation.closed_loop import DIVERGED
from sdpi_rl.simulation.integrator import Step, advance, default_dt, final_cost, stable_substeps, step, time_grid
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.simulation.tolerances import missed
from sdpi_rl.trajectories.settling import settling_time


@torch.inference_mode(False)
def simulated(problem: Problem, dt: float | None = None, episode_time: float | None = None) -> tuple[Problem, float]:
    """The joined problem, lasting as long as an episode, and its step."""
    if not isinstance(problem, Problem):
        raise TypeError(f"The environment needs an sdpi_rl.Problem, got {problem!r}.")
    problem = problem.joined
    if problem.is_endless:
        problem = problem.lasting(
            settling_time(problem) if episode_time is None else positive_number("episode_time", episode_time)
        )
    elif episode_time not in (None, problem.horizon):
        raise ValueError(
            f"episode_time is for an infinite horizon, and this problem ends at horizon = {problem.horizon:g}. "
            "Leave it out, or change the horizon."
        )
    return problem, default_dt(problem) if dt is None else positive_number("dt", dt)


class Episodes:
    """`count` episodes of a joined problem. Methods take `rows`, a mask of those to act on."""

    @torch.inference_mode(False)
    def __init__(self, problem: Problem, dt: float, count: int, keeps_paths: bool, plant: Plant | None = None) -> None:
        self.problem = problem
        self._times = np.array(time_grid(problem.duration, dt))
        self._substeps = stable_substeps(problem, min(dt, problem.duration))
        self.plant = None if plant is None else SampledPlant(problem, plant, dt)
        self._draws = None if self.plant is None else self.plant.draw(count, torch.Generator())
        self._pending = torch.empty(0) if self._draws is None else self._draws.at_rest()
        self.observation_space = spaces.observation_space(problem, self.plant)
        self.action_space = spaces.action_space(problem)
        self.t = np.zeros(count)
        self.x = np.zeros((count, problem.dim))
        self.clocks = np.zeros(count, dtype=int)  # steps since the reset
        self.breaches = np.zeros(count)  # the worst excess since the reset, in tolerances
        self.actions = np.zeros((count, 0))  # the last ones given, by which wrappers are found out
        self.begun, self.terminated, self.truncated = (np.zeros(count, dtype=bool) for _ in range(3))
        self._paths: list[list[tuple[float, np.ndarray]]] | None = [[] for _ in range(count)] if keeps_paths else None

    @property
    def over(self) -> np.ndarray:
        return self.terminated | self.truncated

    @torch.no_grad()
    def observe(self) -> np.ndarray:
        y = self.x
        if self._draws is not None:
            y = self._draws.observe(torch.from_numpy(self.clocks), torch.from_numpy(self.x)).numpy()
        return spaces.observations(self.problem, self.t, y, self.observation_space.dtype)

    @torch.inference_mode(False)
    def reset(self, rows: np.ndarray, random: np.random.Generator, options: dict[str, Any] | None) -> None:
        problem = self.problem
        options = options or {}
        generator = torch.Generator().manual_seed(int(random.integers(2**62)))
        x = problem.sample_starts(len(rows), generator)
        for name, put in (("state", with_state), ("parameters", with_parameters)):
            if options.get(name) is not None:
                x = put(problem, x, f'options["{name}"]', options[name])
        if self._draws is not None:
            fresh = self._draws.plant.draw(int(rows.sum()), generator)
            self._draws.put(torch.from_numpy(rows), fresh)
            self._pending[rows] = fresh.at_rest()
        self.t[rows], self.x[rows], self.clocks[rows] = 0, problem.wrap(x).numpy()[rows], 0
        self.breaches[rows] = 0
        self.begun[rows], self.terminated[rows], self.truncated[rows] = True, False, False
        self._remember(rows)

    @torch.no_grad()
    def advance(self, rows: np.ndarray, actions: Any) -> tuple[np.ndarray, np.ndarray]:
        """Take one step. Returns every episode's reward and violation, which are 0 outside `rows`."""
        if not self.begun.all() or self.over[rows].any():
            raise gym.error.ResetNeeded("There is no episode under way: call reset() before step().")
        problem = self.problem
        (rewards, violations) = np.zeros((2, len(rows)))
        if not rows.any():
            return rewards, violations
        given = np.array(actions, dtype=np.float64)
        if given.size % len(rows) or np.isnan(given := given.reshape(len(rows), -1))[rows].any():
            raise ValueError(f"An action must be in {self.action_space}, one for each episode; got {actions!r}.")
        clocks = self.clocks[rows] + 1
        now = self.t[rows]
        then = self._times[clocks]
        t, x, dt = map(torch.from_numpy, (now, self.x[rows], then - now))
        u = spaces.controls_of(problem, given[rows])
        moved, cost, violation, breach, elapsed, reached = self._step(rows, t, x, u, dt)
        is_last = clocks == len(self._times) - 1
        arrived = reached.numpy()
        if (ended := torch.from_numpy(is_last | arrived)).any():
            cost = cost.index_put((ended,), final_cost(problem, (t + elapsed)[ended], moved[ended]), accumulate=True)
            miss = missed(problem, moved)
            violation = violation.maximum(miss.violation.where(ended & ~reached, 0.0))
            breach = breach.maximum(miss.breach.where(ended & ~reached, 0.0))
        if not (moved.abs().max() < DIVERGED and cost.sum().isfinite()):
            self._explain_failure(t, x, u, dt, moved)
        self.t[rows], self.x[rows] = np.where(arrived, now + elapsed.numpy(), then), problem.wrap(moved).numpy()
        self.terminated[rows] = arrived | (is_last & (not problem.is_endless))
        self.truncated[rows] = is_last & ~self.terminated[rows]
        self.clocks[rows], self.actions = clocks, given
        self.breaches[rows] = np.maximum(self.breaches[rows], breach.numpy())
        self._remember(rows)
        rewards[rows], violations[rows] = -cost.numpy(), violation.numpy()
        return rewards, violations

    def _step(self, rows: np.ndarray, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Step:
        if self._draws is None:
            return advance(self.problem, t, x, u, dt, self._substeps)
        draws = self._draws if rows.all() else self._draws.rows(torch.from_numpy(rows))
        line = torch.cat([self._pending[rows], u[:, None]], 1)
        self._pending[rows] = line[:, 1:]
        return draws.advance(self.problem, torch.from_numpy(self.clocks[rows]), t, x, line, dt, self._substeps)

    def _explain_failure(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, moved: Tensor) -> None:
        if not (moved.abs() > DIVERGED).any():
            strict = self.problem.strict()  # it raises, naming the function and the point
            try:
                strict.terminal_cost(step(strict, t, x, u, dt, self._substeps)[0])
            except NonFiniteError as error:
                if error.largest_state < DIVERGED:
                    raise
        raise FloatingPointError(
            f"The state diverged at t={float((t + dt).max()):g}, or moved too fast to be followed. "
            "Use a smaller dt, or state_limits."
        )

    def _remember(self, rows: np.ndarray) -> None:
        if self._paths is not None:
            for i in np.flatnonzero(rows):
                self._paths[i][self.clocks[i] :] = [(self.t[i], self.x[i].copy())]

    def frames(self) -> tuple[np.ndarray, ...]:
        """A picture of each episode so far."""
        from sdpi_rl.envs.rendering import draw  # Matplotlib is slow to import, and seldom needed

        if self._paths is None or not self.begun.all():
            raise gym.error.ResetNeeded("Give render_mode when making the environment, and reset() before render().")
        return tuple(draw(self.problem, *map(np.array, zip(*path))) for path in self._paths)

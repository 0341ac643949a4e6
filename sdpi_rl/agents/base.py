"""What every agent shares: `control` in physical units, a controller with memory, and Stable-Baselines3's `predict`."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.controller import RunningController, as_array
from sdpi_rl.envs.spaces import action_dtype
from sdpi_rl.policies.controller import Feedback, Safeguards, wired_to
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Controller
from sdpi_rl.simulation.integrator import default_dt
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import SampledPlant

_MOST_FORGOTTEN = 10  # calls of `predict` in a row without a state, after which the caller has surely left it out


class Agent(ABC):
    """A feedback law for `problem`. A subclass gives `act`, on the joined state [x, p]. Input is checked here."""

    problem: Problem
    device = torch.device("cpu")
    training_seconds = 0.0
    env_steps = 0
    """Calls of `env.step` spent on training."""
    plant: Plant | None = None
    """The plant that it was trained for. None is the model itself."""
    observed_plant: Plant | None = None
    """The plant whose observations `predict` reads, where that is another: a baseline is designed on the model."""
    safeguards = Safeguards()
    _feedback: tuple[tuple[Any, ...], SampledPlant, Controller] | None = None
    _forgotten = 0

    @abstractmethod
    def act(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d), float64 on `device` -> admissible control (B, m)."""

    def control(self, t: Any, x: Any, p: Any = None) -> Any:
        """The control at physical time `t` (a float or (B,)) and state `x` ((d,) or (B, d)).

        `p`, (k,) or (B, k), holds the known parameters: an unknown one is taken at the middle of its range. NumPy
        in gives NumPy out, and tensors give tensors.
        """
        return self._query(self.act, t, x, p)

    def controller(self) -> RunningController:
        """A controller for the plant that it was trained for. Call its `step` once every `dt`."""
        return RunningController(self.own_feedback().quickened(), self.device)

    @torch.inference_mode(False)
    def own_feedback(self, dt: float | None = None) -> Feedback:
        """The law with its estimator and its safeguards, acting every `dt`: by default the step that it learned on."""
        problem = self._trained_problem()
        dt = dt or getattr(self, "dt", None) or default_dt(problem)
        return Feedback(self.act, SampledPlant(problem, self.plant, dt), self.safeguards)

    def feedback(self, plant: Plant | None = None, dt: float | None = None) -> Controller:
        """`own_feedback` on any `plant`: it reads that one's sensors, and is not told of its faults."""
        own = self.own_feedback(dt)
        return wired_to(SampledPlant(own.problem, plant, own.plant.dt), own)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The action, in the env's action space, for one observation or a batch of them.

        On a `Plant` the second result is the controller's memory. Pass it back as `state`, with `episode_start`.
        """
        problem = self._trained_problem()
        observed = np.asarray(observation, dtype=np.float64)
        if (plant := self.observed_plant or self.plant) is not None:
            return self._predict_on(plant, observed, state, episode_start)
        moving = problem.moving
        t = _time_of(problem, observed, {"x": moving, "p": problem.dim - moving})
        x = observed[..., :moving]
        p = observed[..., moving : problem.dim] if moving < problem.dim else None
        return self._as_action(self._query(lambda t, x: problem.controls.to_action(self.act(t, x)), t, x, p)), None

    @torch.inference_mode(False)
    @torch.no_grad()
    def _predict_on(self, plant: Plant, observed: np.ndarray, state: Any, episode_start: Any) -> tuple[np.ndarray, Any]:
        problem = self._trained_problem()
        sampled, controller = self._kept_feedback(plant)
        t = _times(problem, _time_of(problem, observed, {"readings": sampled.readings, "p": len(sampled.known)}))
        y = torch.tensor(np.atleast_2d(observed)[:, : sampled.readings + len(sampled.known)], device=self.device)
        memory = torch.tensor(_memory_of(controller, state, episode_start, len(y)), device=self.device)
        self._forgotten = self._forgotten + 1 if state is None and episode_start is None else 0
        if self._forgotten == _MOST_FORGOTTEN and plant.faults != ("noise",):
            warnings.warn(
                "predict is being called without its state, so the controller forgets everything at each step. "
                "Write action, state = agent.predict(observation, state), or use agent.controller().",
                stacklevel=5,
            )
        memory, u = controller.step(memory, torch.tensor(t, device=self.device).expand(len(y)), y)
        action = self._as_action(problem.controls.to_action(u).cpu().numpy())
        return action if observed.ndim == 2 else action[0], (memory.cpu().numpy(),)

    def _kept_feedback(self, plant: Plant) -> tuple[SampledPlant, Controller]:
        """`feedback`, built again only when something that it is made of has been replaced."""
        parts = plant, self.plant, self.problem, self.safeguards
        if self._feedback is None or any(now is not then for now, then in zip(parts, self._feedback[0])):
            own = self.own_feedback()
            sampled = SampledPlant(own.problem, plant, own.plant.dt)
            self._feedback = parts, sampled, wired_to(sampled, own)
        return self._feedback[1:]

    def _as_action(self, action: np.ndarray) -> np.ndarray:
        return action.astype(action_dtype(self.problem))

    def _trained_problem(self) -> Problem:
        if not hasattr(self, "problem"):
            raise RuntimeError("The agent has not been trained: call learn(env) first.")
        return self.problem.joined

    def _inspect(self, x: np.ndarray) -> None:  # noqa: B027
        """A hook that sees the joined states (B, d) a user asks about, to warn of ones the agent does not know."""

    def _query(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, x: Any, p: Any = None) -> Any:
        """Check a user's (t, x, p), call `function` on them as batches, and answer in the user's own type."""
        problem = self._trained_problem()
        times = _times(problem, t)
        states = _states(problem, x, p, self.plant.unknown if self.plant else ())
        if times.ndim > 1 or (times.size != 1 and states.ndim == 2 and len(times) != len(states)):
            raise ValueError(f"t must be a number or one time per state, got shape {times.shape}.")
        rows = np.empty((len(states) if states.ndim == 2 else times.size, problem.dim + 1))
        rows[:, 0], rows[:, 1:] = times, states
        self._inspect(rows[:, 1:])
        with torch.inference_mode(False), torch.no_grad():
            batch = torch.from_numpy(rows).to(self.device)
            result = function(batch[:, 0], batch[:, 1:])
        result = result[0] if states.ndim == 1 and times.size == 1 else result
        if isinstance(x, Tensor):
            return result.to(x.device, x.dtype if x.is_floating_point() else result.dtype)
        return result.cpu().numpy()[()]


def _time_of(problem: Problem, observed: np.ndarray, sizes: dict[str, int]) -> Any:
    """The time that an observation shows, whose parts before the clock have `sizes`."""
    sizes = sizes if problem.is_endless else sizes | {"tau / T": 1}
    size = sum(sizes.values())
    if observed.ndim not in (1, 2) or observed.shape[-1] != size:
        parts = ", ".join(name for name, count in sizes.items() if count)
        raise ValueError(f"An observation is [{parts}], of shape ({size},) or (B, {size}); got shape {observed.shape}.")
    return 0.0 if problem.is_endless else problem.horizon * (1 - observed[..., -1])


def _memory_of(controller: Controller, state: Any, episode_start: Any, count: int) -> np.ndarray:
    """The memory (B, n) in Stable-Baselines3's `state`, made new where an episode starts."""
    initial = np.tile(controller.initial.numpy(), (count, 1))
    starts = np.asarray(False if episode_start is None else episode_start, dtype=bool).reshape(-1, 1)
    if len(starts) not in (1, count):
        raise ValueError(f"episode_start must hold one flag for each of {count} observation(s), got {len(starts)}.")
    if state is None or starts.all():
        return initial
    if np.shape(state) != (1, *initial.shape):
        raise ValueError(
            f"state must be what predict returned for the same {count} episode(s), or None at their start; "
            f"got shape {np.shape(state)}."
        )
    return np.where(starts, initial, state[0])


def _times(problem: Problem, t: Any) -> np.ndarray:
    times = as_array(t)
    horizon = problem.horizon
    slack = 1e-6 * problem.duration  # lets a float32 copy of T pass
    if not ((times >= -slack) & (times <= horizon + slack)).all():
        raise ValueError(f"t must lie in [0, T] = [0, {horizon:g}], got {times}.")
    return np.zeros_like(times) if problem.is_endless else times.clip(0.0, horizon)


def _states(problem: Problem, x: Any, p: Any, unknown: tuple[int, ...]) -> np.ndarray:
    """[x, p], (d,) or (B, d). The parameters numbered `unknown` are not in `p`, and get the middle of their range."""
    count = problem.dim - problem.moving - len(unknown)
    if (p is None) != (count == 0):
        kind = "known parameter" if unknown else "parameter"
        raise TypeError(f"This problem has {count} {kind}(s), so pass p." if count else f"This problem has no {kind}s.")
    parts = {"x": (as_array(x), problem.moving)} | ({"p": (np.atleast_1d(as_array(p)), count)} if count else {})
    for name, (values, size) in parts.items():
        if values.ndim not in (1, 2) or values.shape[-1] != size:
            raise ValueError(f"{name} must have shape ({size},) or (B, {size}), got {values.shape}.")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, but holds NaN or infinity: {values}.")
    if problem.dim == problem.moving:
        return parts["x"][0]
    batches = {values.shape[:-1] for values, _ in parts.values()} - {()}
    if len(batches) > 1:
        raise ValueError(
            f"p must be one row, or one for each state; got {len(parts['p'][0])} for {len(parts['x'][0])}."
        )
    batch = batches.pop() if batches else ()
    joined = np.concatenate([np.broadcast_to(values, (*batch, size)) for values, size in parts.values()], -1)
    for index in unknown:
        joined = np.insert(joined, problem.moving + index, float(problem.domain.center[problem.moving + index]), -1)
    return joined

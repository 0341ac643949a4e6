"""The SDPI agent: the solver behind Stable-Baselines3's interface."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.base import Agent
from sdpi_rl.agents.hardware import choose_device, training_threads
from sdpi_rl.agents.model_based import Adapter, ForeignSystem, System, learn_from_steps
from sdpi_rl.agents.monitoring import Monitor, as_vec_env, make_logger, new_log_folder
from sdpi_rl.checks import require_known, whole_number
from sdpi_rl.dynamics.report import ModelReport
from sdpi_rl.envs.unwrapping import find_plant, find_problem, require_plain_spaces
from sdpi_rl.estimation.observability import unobservable
from sdpi_rl.export import export, to_casadi
from sdpi_rl.policies.controller import Safeguards
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.frozen import require_unchanged, unsaveable
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.solver.methods import methods_for
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.robust.holding import can_go_on
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solve import Solver
from sdpi_rl.solver.task import Task
from sdpi_rl.storage import agents as storage

if TYPE_CHECKING:  # Stable-Baselines3 is slow to import
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import VecEnv

_MOST_UNSEEN = 0.1  # of the time, spent where a learned model had no data


class ConvergenceWarning(UserWarning):
    """Training ended without a policy that can be trusted."""


class _Stopped(Exception):
    """A callback asked to stop."""


def _limitation(problem: Problem) -> str | None:
    """What an agent for `problem` will not be able to do, to be said before the time is spent."""
    if (warning := unsaveable(problem)) is not None or problem.is_constrained:
        return warning
    minimiser = choose_minimiser(problem.narrowed(), problem.domain)
    if minimiser.exportable:
        return None
    return f"A greedy policy here cannot be exported: its {minimiser.kind} minimiser iterates until it converges."


def _checked_plant(plant: SampledPlant) -> Plant:
    """The agent's own copy of a plant. What its sensors cannot reveal is said before the time is spent."""
    if hidden := unobservable(plant):
        warnings.warn(
            f"The sensors cannot reveal {', '.join(hidden)}: it is unobservable, so the controller has only the model "
            "and the middle of the domain to go by. Add a sensor, unless it does not matter to the cost.",
            stacklevel=4,
        )
    return plant.frozen()


class SDPI(Agent):
    """Semi-discrete policy iteration.

    Args:
        h, N: the shift and the envelope of the equation to solve. By default both are chosen, and h is made so
            small that the continuous problem is solved.
        seed: the same seed gives the same agent on one machine, unless `max_seconds` cuts the schedule.
        tensorboard_log: a folder for TensorBoard curves. Each call of `learn` makes a subfolder.
        device: "auto", "cpu" or "cuda".
        dynamics: "known", or "learned" to see f only through `env.step`. An env with no `Problem` is always learned.
        transitions: the most `env.step` calls to spend on learning the dynamics.
        **settings: the fields of `Settings`, such as `target_gap`, `max_seconds`, `certifiable` and `value_model`.

    After `learn`, `gap` says how far the policy is from the best trajectories found, `converged`
    whether the run can be trusted, and `diagnosis` why not.
    """

    def __init__(
        self,
        h: float | None = None,
        N: float | Sequence[float] | None = None,
        *,
        seed: int | None = None,
        tensorboard_log: str | os.PathLike[str] | None = None,
        device: str | torch.device = "auto",
        dynamics: str = "known",
        transitions: int = 10_000,
        **settings: Any,
    ) -> None:
        own = ("seed", "tensorboard_log", "device", "dynamics", "transitions")
        require_known("setting", settings, (*own, *(field.name for field in dataclasses.fields(Settings))))
        require_known("dynamics", [dynamics], ("known", "learned"))
        self._settings = Settings.from_record({"h": h, "N": N, **settings})
        self.seed = (
            int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else whole_number("seed", seed, 0)
        )
        self.tensorboard_log = tensorboard_log
        self.device = choose_device(device)
        self._dynamics = dynamics
        self._transitions = whole_number("transitions", transitions)
        self.num_timesteps = 0
        """Collocation points seen: the x-axis of TensorBoard's curves."""
        self._result: Result | None = None
        self._solver: Solver | None = None
        self._adapter: Adapter | None = None
        self._env: gym.Env | gym.vector.VectorEnv | VecEnv | Problem | None = None
        self._logger: Logger | None = None
        self._warned_of_region = False

    @torch.inference_mode(False)
    def learn(self, env: Any, callback: Any = None, progress_bar: bool | None = None) -> Self:
        """Train on `env`, which may be wrapped or vectorised, and return the agent. A second call goes on from there.

        `callback` takes Stable-Baselines3 callbacks, called once per optimiser step. The progress bar shows by
        default on a terminal. After Ctrl-C the agent holds its best checkpoint.
        """
        found = find_problem(env)
        if found is None and not hasattr(env, "step"):
            raise TypeError(
                f"learn needs a Gymnasium environment, such as gym.make(id) or ControlEnv(problem); got {env!r}."
            )
        require_plain_spaces(env, learned=self._dynamics == "learned")
        if found is not None and self._dynamics == "known" and (warning := _limitation(found[0])):
            warnings.warn(warning, stacklevel=3)
        plant = find_plant(env) if self._dynamics == "known" else None
        self.plant = None if found is None or plant is None else _checked_plant(SampledPlant(found[0], plant, found[1]))
        self._env = env
        self._monitor = Monitor(self, callback, progress_bar)
        self._learning_since = time.perf_counter()
        if self.tensorboard_log is not None:
            self._logger = make_logger(new_log_folder(self.tensorboard_log, "SDPI"))
        try:
            with contextlib.suppress(_Stopped), training_threads(self._settings.optimizer):
                if found is None or self._dynamics == "learned":
                    self._learn_from_steps(env)
                else:
                    settings = self._time_shared(1.0)
                    self._train(
                        Task(*found, settings, self._generator(), plant=self.plant, previous=self._result), None
                    )
        finally:
            self.training_seconds += time.perf_counter() - self._learning_since
            self._monitor.close()
            del self._monitor
            if self._logger is not None:
                self._logger.close()
                self._logger = None
        if self.result.unseen_share > _MOST_UNSEEN:
            warnings.warn(
                f"The policy spends {self.result.unseen_share:.0%} of its time where the learned model had no data. "
                "Collect transitions there, or narrow the domain.",
                stacklevel=3,
            )
        if self.plant is not None and self.safeguards.hold_time is None and can_go_on(self.result.problem):
            warnings.warn(
                "No law was found that is stable past the horizon. Reset the controller there, or make it infinite.",
                stacklevel=3,
            )
        if not self.converged:
            warnings.warn(f"SDPI did not converge: {self.diagnosis}.", ConvergenceWarning, stacklevel=3)
        return self

    def _learn_from_steps(self, env: Any) -> None:
        steps_before = self.env_steps

        @torch.no_grad()
        def train(problem: Problem, system: System, effort: float, spent: int) -> Policy:
            self.env_steps = steps_before + spent
            settings = self._time_shared(effort)
            # Each model has its own domain and units, so none goes on from the last.
            is_foreign = isinstance(system, ForeignSystem)
            if effort < 1:  # a policy that only gathers data may be rough, and needs guides only if it must
                guides = settings.guides and bool(problem.features())
                settings = dataclasses.replace(settings, target_gap=None, guides=guides)
            is_formula = not isinstance(system, ForeignSystem) or system.is_formula
            generator = self._generator()
            task = Task(
                problem, system.dt, settings, generator, effort=effort, looks_ahead=is_foreign, is_formula=is_formula
            )
            policy = self._train(task, system.adapter).policy
            return lambda t, x: policy(t.to(self.device), x.to(self.device)).to(x.device)

        spent, fault = learn_from_steps(env, self._transitions, self.seed, train)
        self.env_steps = steps_before + spent
        self._result = dataclasses.replace(self.result, diagnosis="; ".join(filter(None, [self.diagnosis, fault])))

    def _time_shared(self, effort: float) -> Settings:
        """The settings, with this share of what is left of `max_seconds`."""
        if (seconds := self._settings.max_seconds) is None:
            return self._settings
        left = seconds - (time.perf_counter() - self._learning_since)
        return dataclasses.replace(self._settings, max_seconds=effort * max(left, 0.1 * seconds))

    def _generator(self) -> torch.Generator:
        return torch.Generator(self.device).manual_seed((self.seed + self.num_timesteps) % 2**63)

    @torch.no_grad()
    def _train(self, task: Task, adapter: Adapter | None) -> Result:
        self._solver = solver = Solver(task, methods_for(task))
        self._adapter = adapter
        self._warned_of_region = True  # a callback's rollouts go where they like
        try:
            for phase, step in solver:
                self._monitor.start()
                self.num_timesteps += step.points
                if not self._monitor.on_step(phase, step):
                    break
            if task.effort == 1:  # a policy that only gathers data needs no verdict
                solver.judge()
            self._monitor.on_result(self.result)
            if not solver.has_ended:
                raise _Stopped
            return self.result
        finally:
            self._result = self._latest
            self._solver = None
            self._warned_of_region = False

    @property
    def _latest(self) -> Result | None:
        return self._result if self._solver is None else self._solver.result or self._result

    @property
    def result(self) -> Result:
        """Everything that training produced. During training, its best checkpoint."""
        if self._latest is None:
            raise RuntimeError("The agent has not been trained: call learn(env), or SDPI.load(path).")
        return self._latest

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        """The problem that was solved."""
        if self._latest is None:
            raise AttributeError("The agent has no problem until it is trained.")
        return self._latest.problem.posed

    @property
    def dt(self) -> float:
        """The step of the environment that it learned on."""
        return self.result.dt

    @property
    def safeguards(self) -> Safeguards:  # type: ignore[override]
        """What training chose for the controller around the policy."""
        return self.result.safeguards

    @property
    def model_report(self) -> ModelReport | None:
        """The errors of the learned dynamics, if they were learned."""
        return None if self._latest is None else self._latest.model_report

    @property
    def diagnosis(self) -> str:
        """Why the run cannot be trusted. Empty when it can."""
        return "it has not been trained" if self._latest is None else self._latest.diagnosis

    @property
    def converged(self) -> bool:
        """Whether training finished with a policy that keeps its constraints, predicts its cost and has a small gap."""
        return not self.diagnosis

    @property
    def gap(self) -> float | None:
        """0.01 is 1% above the best trajectories found, on fresh starts. None if it was not measured."""
        return None if self._latest is None else self._latest.gap

    @property
    def gap_note(self) -> str:
        """How the gap was measured, or why it was not."""
        return "it has not been trained" if self._latest is None else self._latest.gap_note

    @property
    def policy_kind(self) -> str:
        """What acts: "greedy" for the value, "fitted" to optimised trajectories, or "lookahead" by a whole step."""
        return self.result.policy.kind

    @property
    def h(self) -> float | None:
        """The shift that was used. Before training, the one asked for."""
        return float(self.result.solution.equation.h.min()) if hasattr(self, "problem") else self._settings.h

    @property
    def N(self) -> Any:
        """The envelope that was used: a float, or an array when it differs by coordinate."""
        if not hasattr(self, "problem"):
            return self._settings.N
        N = self.result.solution.equation.N.cpu().numpy().copy()
        return float(N[0]) if (N[0] == N).all() else N

    @property
    def region(self) -> Box:
        """The box in which the value was trained."""
        return self.result.solution.region

    def value(self, t: Any, x: Any, p: Any = None) -> Any:
        """The cost to go from physical time `t` and state `x`, with the shapes and types of `control`."""
        return self._query(self.cost_to_go, t, x, p)

    def cost_to_go(self, t: Tensor, x: Tensor) -> Tensor:
        require_unchanged(self.result.problem)
        return self.result.value(t, x)

    def act(self, t: Tensor, x: Tensor) -> Tensor:
        return self.result.quick_control(t, x)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The action for one observation or a batch, in the spaces of the env it learned on."""
        if self._adapter is not None:
            value = None if self.policy_kind == "lookahead" else self.cost_to_go
            return self._adapter.predict(self.act, observation, self.result.problem, value, self.device), None
        if self.plant is not None:
            return super().predict(observation, state, episode_start)
        result = self.result
        observed = np.array(observation, dtype=np.float64)
        problem = result.problem
        if observed.shape != (problem.dim + (not problem.is_endless),) or not np.isfinite(observed).all():
            return super().predict(observed)  # a batch, or an error to explain
        x = observed[: problem.dim]
        clock = 1.0 if problem.is_endless else observed[-1]
        if not 0 <= clock <= 1:
            return super().predict(observed)
        self._inspect(x[None])
        return self._as_action(result.action.one(problem.duration * (1 - clock), x)), None

    def _inspect(self, x: np.ndarray) -> None:
        if self._warned_of_region:
            return
        low, high = self.result.known_states
        if (outside := (x < low) | (x > high)).any():
            self._warned_of_region = True
            row, i = np.argwhere(outside)[0]
            warnings.warn(
                f"{self.result.problem.state_names[i]} = {x[row, i]:g} is outside the trained region "
                f"[{low[i]:g}, {high[i]:g}]. The control is admissible but may be poor: train with a wider domain. "
                "This is said only once.",
                stacklevel=4,
            )

    @torch.inference_mode(False)
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one zip file, atomically. ".zip" is added when the name lacks it."""
        require_unchanged(self.result.problem)
        arguments = {"seed": self.seed, "dynamics": self._dynamics, "transitions": self._transitions}
        counters = {name: getattr(self, name) for name in storage.COUNTERS}
        adapter = None if self._adapter is None else self._adapter.to_record()
        arguments |= self._settings.to_record()
        storage.save(storage.SavedAgent(self.result, arguments, counters, adapter, self.plant), path)

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: str | os.PathLike[str], env: Any = None, device: str | torch.device = "auto") -> Self:
        """Read a saved agent or a run folder. `env` is needed only if `save` warned that it would be."""
        found = None if env is None else find_problem(env)
        saved = storage.load(path, found and found[0], choose_device(device), find_plant(env))
        with storage.explaining(path):
            return cls(**saved.arguments, device=device, tensorboard_log=None)._restored(saved, env)  # noqa: SLF001

    def _restored(self, saved: storage.SavedAgent, env: Any) -> Self:
        self._result = saved.result
        self._env = env
        self.plant = saved.plant
        self._adapter = None if saved.adapter is None else Adapter.from_record(saved.adapter)
        self.num_timesteps, self.training_seconds, self.env_steps = (saved.counters[name] for name in storage.COUNTERS)
        return self

    def export(self, path: str | os.PathLike[str], precision: str = "float64") -> None:
        """Write the law and its controller as C99 if `path` ends in ".c", and otherwise the law as ONNX.

        `precision` may be "float32" for C.
        """
        export(self._exportable(), path, precision, self.own_feedback())

    def to_casadi(self) -> tuple[Any, Any]:
        """The control and the value as CasADi functions of (t, x), or of (t, x, p)."""
        return to_casadi(self._exportable(), self.own_feedback().plant.unknown)

    def _exportable(self) -> Result:
        if self._adapter is not None:
            raise ValueError(
                "This policy cannot be exported: on an environment with no Problem it encodes the observation and "
                "looks ahead on its model. Deploy agent.predict instead."
            )
        require_unchanged(self.result.problem)
        return self.result

    # What Stable-Baselines3's callbacks ask of a model.

    @property
    def logger(self) -> Any:
        """The Stable-Baselines3 logger behind the TensorBoard curves."""
        self._logger = self._logger or make_logger(None)
        return self._logger

    def dump_logs(self) -> None:
        """Write what callbacks have recorded."""
        self.logger.dump(self.num_timesteps)

    def get_env(self) -> Any:
        """The training environment as a Stable-Baselines3 `VecEnv`, or None."""
        return None if self._env is None else as_vec_env(self._env)

    def get_vec_normalize_env(self) -> None:
        """None: SDPI reads raw observations."""

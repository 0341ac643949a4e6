"""What a user sees during training: a progress bar, TensorBoard curves, and Stable-Baselines3 callbacks."""

from __future__ import annotations

import itertools
import os
import time
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from tqdm.auto import tqdm

from sdpi_rl.solver.diagnosis import fresh_rollout
from sdpi_rl.solver.method import Step
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.solution import Solution

_ROLLOUT_TIME = 0.05  # the share of the training time that rollouts for TensorBoard may take


class Learner(Protocol):
    """What a monitor reads of an agent."""

    tensorboard_log: str | os.PathLike[str] | None
    num_timesteps: int

    @property
    def logger(self) -> Any: ...

    @property
    def result(self) -> Result: ...


def new_log_folder(root: str | os.PathLike[str], name: str) -> Path:
    """`root/name_1`, or the first later number that is free, as Stable-Baselines3 numbers its runs."""
    folder = next(path for n in itertools.count(1) if not (path := Path(root) / f"{name}_{n}").exists())
    folder.mkdir(parents=True)
    return folder


def make_logger(folder: Path | None) -> Any:
    """A Stable-Baselines3 logger that writes TensorBoard events to `folder`, or nothing."""
    from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

    return Logger(None, []) if folder is None else Logger(str(folder), [TensorBoardOutputFormat(str(folder))])


def as_vec_env(env: Any) -> Any:
    """`env` as Stable-Baselines3 callbacks expect to find it."""
    import gymnasium as gym
    from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

    from sdpi_rl.envs.unwrapping import find_base_env, find_plant, find_problem, plain_env

    if isinstance(env, VecEnv):
        return env
    if not isinstance(env, gym.Env):
        found = find_problem(env)
        env = find_base_env(env) if found is None else plain_env(*found, find_plant(env))
    return DummyVecEnv([lambda: env])


@torch.no_grad()
def value_slice(solution: Solution, size: int) -> np.ndarray:
    """V at t = 0 over the first two coordinates (over x and tau in one dimension), as an RGB image."""
    from matplotlib import colormaps

    problem = solution.problem
    region = solution.region
    device = solution.model.device
    line = torch.linspace(-1, 1, size, dtype=torch.float64, device=device)
    up, across = torch.cartesian_prod(-line, line).unbind(1)
    unit = torch.nn.functional.pad(torch.stack([across, up], dim=1), (0, problem.dim - 2))
    tau = problem.duration * ((up + 1) / 2 if problem.dim == 1 else torch.ones_like(up))
    values = solution.model.values(tau, region.from_action(unit)).view(size, size).cpu().numpy()
    shades = (values - values.min()) / max(np.ptp(values), 1e-300)
    return colormaps["viridis"](shades, bytes=True)[..., :3].repeat(192 // size, 0).repeat(192 // size, 1)


class Monitor:
    """Reports one call of `learn`. It only reads the agent, so logging never changes what is learned."""

    def __init__(self, agent: Learner, callback: Any, progress_bar: bool | None) -> None:
        self.agent = agent
        self.started = time.perf_counter()
        self.spent = 0.0
        self.callback = _as_callback(callback)
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self.bar = tqdm(total=1.0, bar_format=layout, disable=None if progress_bar is None else not progress_bar)
        self.is_running = False

    def start(self) -> None:
        """Called once the agent can act."""
        if self.callback is not None and not self.is_running:
            self.callback.init_callback(self.agent)
            self.callback.on_training_start({"self": self.agent}, {})
        self.is_running = True

    def on_step(self, phase: str, step: Step) -> bool:
        """Returns False when a callback asks to stop."""
        self.bar.set_description_str(phase, refresh=False)
        self.bar.update(step.progress - self.bar.n)
        if step.metrics:
            shown = {"residual": "train/residual_rms", "h": "train/h", "gap": "rollout/gap"}
            self.bar.set_postfix(
                {name: f"{step.metrics[tag]:.1e}" for name, tag in shown.items() if tag in step.metrics}
            )
            self._log(step.metrics, is_last=False)
        return self.callback is None or not step.points or bool(self.callback.on_step())

    def on_result(self, result: Result) -> None:
        """Log what the finished run measured."""
        self._log({} if result.gap is None else {"rollout/gap": result.gap}, is_last=True)

    def _log(self, metrics: dict[str, float], is_last: bool) -> None:
        agent = self.agent
        now = time.perf_counter()
        if agent.tensorboard_log is None:
            return
        from stable_baselines3.common.logger import Image

        for tag, value in (metrics | {"time/seconds": now - self.started}).items():
            agent.logger.record(tag, value)
        if (report := agent.result.model_report) is not None:
            agent.logger.record("model/componentwise_error", float(max(report.componentwise_error)))
            agent.logger.record("model/euclidean_error", float(report.euclidean_error))
        if report is not None and "train/monotonicity_margin" in metrics:
            agent.logger.record("model/robust_margin", metrics["train/monotonicity_margin"])
        if is_last or self.spent <= _ROLLOUT_TIME * (now - self.started):
            solution = agent.result.solution
            run = fresh_rollout(agent.result, 32)
            agent.logger.record("rollout/cost", float(run.costs.mean()))
            if solution.problem.is_constrained:
                agent.logger.record("rollout/violation", float(run.violations.max()))
            picture = value_slice(solution, 48 if solution.problem.dim <= 64 else 12)
            agent.logger.record("value/slice", Image(picture, "HWC"), exclude=("stdout", "log", "json", "csv"))
            self.spent += time.perf_counter() - now
        agent.logger.dump(agent.num_timesteps)

    def close(self) -> None:
        self.bar.close()
        if self.callback is not None and self.is_running:
            self.callback.on_training_end()


def _as_callback(callback: Any) -> Any:
    if callback is None:
        return None
    from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ConvertCallback

    if isinstance(callback, list | tuple):
        return CallbackList([_as_callback(each) for each in callback])
    if not isinstance(callback, BaseCallback) and not callable(callback):
        raise TypeError(f"callback must be a Stable-Baselines3 callback, a function or a list, got {callback!r}.")
    return callback if isinstance(callback, BaseCallback) else ConvertCallback(callback)

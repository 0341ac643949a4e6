"""PPO, SAC and TD3, trained by Stable-Baselines3. Only the deterministic actor is kept."""

from __future__ import annotations

import copy
import inspect
import math
import os
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from sdpi_rl.baselines.episodes import play, single_env
from sdpi_rl.baselines.isolation import own_generators, single_precision
from sdpi_rl.baselines.neural import ACTIVATIONS, Features, GymPolicy, NeuralPolicy, reach
from sdpi_rl.baselines.progress import VALIDATION_STREAM, Progress, coarse_stride, require_only, validation_starts
from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.envs.unwrapping import find_measured_problem, find_plant
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import rollout
from sdpi_rl.simulation.plant import Plant

# For a `Problem`. Other settings are the algorithm's own, and keep Stable-Baselines3's defaults.
_SHARED = {"gamma": 1.0, "net_arch": [64, 64], "checkpoints": 20, "decisions": 20}
_OFF_POLICY = {"total_timesteps": 100_000, "n_envs": 64, "learning_starts": 1280, "batch_size": 256, "tau": 0.1}
DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {
        **_SHARED,
        "total_timesteps": 256_000,
        "n_envs": 128,
        "n_steps": 20,
        "batch_size": 320,
        "n_epochs": 8,
        "learning_rate": 3e-3,
        "gae_lambda": 0.8,
        "clip_range": 0.3,
        "ent_coef": 0.01,
        "log_std_init": -0.5,
        "activation": "SiLU",
    },
    "sac": {
        **_SHARED,
        **_OFF_POLICY,
        "gradient_steps": 2,
        "learning_rate": 3e-3,
        "ent_coef": 1e-3,
        "activation": "ReLU",
    },
    "td3": {
        **_SHARED,
        **_OFF_POLICY,
        "gradient_steps": 3,
        "learning_rate": 5e-3,
        "action_noise": 0.5,
        "target_policy_noise": 0.05,
        "activation": "SiLU",
    },
}
# A foreign observation does not hold the time, so gamma = 1 would be wrong for it.
_FOREIGN = {"total_timesteps": 50_000, "n_envs": 1, "net_arch": [64, 64], "checkpoints": 10}
_VALIDATION_SEEDS = range(VALIDATION_STREAM, VALIDATION_STREAM + 5)  # few, since env.step is slow
_LEAST_RATE = 0.02  # the share of the learning rate that is left at the end
_RESERVED = {"self", "policy", "env", "policy_kwargs", "device", "use_sde", "_init_setup_model"}


def _actor(model: Any) -> nn.Sequential:
    """The layers, shared with `model`, that give its deterministic action before clipping."""
    policy = model.policy
    if hasattr(policy, "mlp_extractor"):
        return nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)
    if hasattr(policy.actor, "latent_pi"):
        return nn.Sequential(*policy.actor.latent_pi, policy.actor.mu, nn.Tanh())
    return nn.Sequential(*policy.actor.mu)


def _scaled_env(problem: Problem, dt: float, count: int, decisions: int, seed: int, plant: Plant | None) -> Any:
    from sdpi_rl.baselines.vec_env import ScaledVecEnv

    require_only(problem, "a discount", "parameters")  # with gamma = 1, its critic needs a clock
    # Random actions show the size of the returns, which the critic should see as about one.
    generator = torch.Generator().manual_seed(seed)
    starts = validation_starts(problem, seed)
    costs = rollout(problem, lambda t, x: reach(problem).sample(len(x), generator), starts, dt).costs
    if not costs.isfinite().all():
        raise NotApplicable("random actions make the state diverge, so it cannot explore; give state_limits")
    costs = costs - problem.terminal_cost(starts).detach()
    spread = max(float(costs.std()), 0.1 * float(costs.abs().mean())) or 1.0
    repeat = coarse_stride(problem, dt, decisions, 10 * decisions)
    return ScaledVecEnv(Features(problem), count, dt, repeat, float(costs.quantile(0.1)), spread, plant)


def _foreign_env(env: gym.Env, count: int) -> Any:
    from stable_baselines3.common.vec_env import DummyVecEnv

    actions = env.action_space
    if isinstance(actions, gym.spaces.Box) and actions.is_bounded():
        ones = np.ones(actions.shape, actions.dtype)
        env = gym.wrappers.RescaleAction(env, -ones, ones)
    elif not (isinstance(actions, gym.spaces.Discrete) and actions.start == 0):
        raise NotApplicable(f"it needs bounded Box or zero-based Discrete actions, not {actions}")
    return DummyVecEnv([lambda: gym.wrappers.FlattenObservation(copy.deepcopy(env))] * count)


def _build(name: str, vector: Any, seed: int, settings: dict[str, Any]) -> Any:
    import stable_baselines3
    from stable_baselines3.common.noise import NormalActionNoise

    algorithm = getattr(stable_baselines3, name.upper())
    if name != "ppo" and isinstance(vector.action_space, gym.spaces.Discrete):
        raise NotApplicable("it needs continuous controls")
    network: dict[str, Any] = {key: settings.pop(key) for key in ("net_arch", "log_std_init") if key in settings}
    if (activation := settings.pop("activation", None)) is not None:
        if activation not in ACTIVATIONS:
            raise ValueError(f"activation must be one of {', '.join(ACTIVATIONS)}, got {activation!r}.")
        network["activation_fn"] = ACTIVATIONS[activation]
    if unknown := set(settings) - (set(inspect.signature(algorithm).parameters) - _RESERVED):
        raise TypeError(f"{name} has no setting {', '.join(sorted(unknown))}.")
    if isinstance(noise := settings.get("action_noise"), int | float):
        ones = np.ones(vector.action_space.shape)
        settings["action_noise"] = NormalActionNoise(0 * ones, noise * ones)
    with single_precision():
        return algorithm("MlpPolicy", vector, seed=seed, device="cpu", policy_kwargs=network, **settings)


@own_generators()
def train_sb3(
    name: str, env: Any, seed: int = 0, tensorboard_log: str | os.PathLike[str] | None = None, **settings: Any
) -> NeuralPolicy | GymPolicy:
    """Train "ppo", "sac" or "td3", and return the checkpoint with the lowest validation cost.

    Training ends after `total_timesteps` or `max_seconds`, and the learning rate falls towards whichever is nearer.
    """
    found = find_measured_problem(env)
    settings = (DEFAULTS[name] if found else _FOREIGN) | settings
    total, count, checks = (whole_number(k, settings.pop(k)) for k in ("total_timesteps", "n_envs", "checkpoints"))
    budget = positive_number("max_seconds", settings.pop("max_seconds")) if "max_seconds" in settings else math.inf
    done = 0.0
    if "learning_rate" in settings and not callable(settings["learning_rate"]):
        rate = positive_number("learning_rate", settings["learning_rate"])
        settings["learning_rate"] = lambda _: rate * max(1 - done, _LEAST_RATE)
    if name != "ppo":
        settings.setdefault("buffer_size", max(total, count))
    policy: NeuralPolicy | GymPolicy
    evaluate: Callable[[], float]
    if found:
        problem, dt = found
        plant = find_plant(env)
        vector = _scaled_env(problem, dt, count, whole_number("decisions", settings.pop("decisions")), seed, plant)
        model = _build(name, vector, seed, settings)
        policy = agent = NeuralPolicy(name, Features(problem), _actor(model))
        starts = validation_starts(problem, seed)
        agent.observed_plant = plant
        law = agent.act if plant is None else agent.feedback(plant, dt)
        evaluate = lambda: float(rollout(problem, law, starts, dt, plant=plant).costs.mean())  # noqa: E731
    else:
        env = single_env(env)
        model = _build(name, _foreign_env(env, count), seed, settings)
        policy = GymPolicy(name, env, _actor(model))
        evaluate = lambda: float(np.mean([play(policy, env, seed).cost for seed in _VALIDATION_SEEDS]))  # noqa: E731
    progress = Progress(name, policy.network, evaluate, tensorboard_log)
    model.set_logger(progress.logger)

    def on_step(*_: Any) -> bool:
        nonlocal done
        done = max(model.num_timesteps / total, progress.seconds / budget)
        if 1 > done >= (len(progress.history) + 1) / checks:
            progress.check(model.num_timesteps)
        return progress.seconds < budget

    with torch.enable_grad():
        model.learn(total, on_step, log_interval=None)
    progress.check(model.num_timesteps)
    policy.finish(progress)
    policy.env_steps = vector.env_steps if found else model.num_timesteps
    return policy

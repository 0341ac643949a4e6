"""Policies that are a plain network, whoever trained them, and their saved form."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

from sdpi_rl.agents.base import Agent
from sdpi_rl.baselines.fit import is_same_fit, problem_fit, spaces_fit
from sdpi_rl.baselines.progress import Checkpoint, Progress
from sdpi_rl.envs.unwrapping import find_measured_problem, find_plant, require_plain_spaces
from sdpi_rl.problem import Box, Finite, Problem
from sdpi_rl.problem.locality import count_sites
from sdpi_rl.problem.sets import ControlSet
from sdpi_rl.storage.archive import read_archive, write_archive
from sdpi_rl.trajectories.scales import state_scale

_KIND = "baseline"
ACTIVATIONS = {layer.__name__: layer for layer in (nn.Tanh, nn.ReLU, nn.SiLU)}


def reach(problem: Problem) -> ControlSet:
    """The controls that a network's outputs in [-1, 1] stand for. An infinite limit is brought in."""
    return problem.controls if problem.controls.bounds.is_bounded else problem.typical_controls


class Features:
    """(t, x) as float32 inputs of size about one: scaled states, angles as cosine and sine, and any time to go.

    With a `radius`, each actuator of a chain gets the sites within it, and a flag on those beyond the ends.
    """

    def __init__(self, problem: Problem, radius: int | None = None) -> None:
        self.problem = problem
        self.radius = radius
        self._scale = state_scale(problem)
        sites = 1
        width = problem.dim
        self._window = torch.zeros(1, 1, dtype=torch.long)
        self._beyond = torch.zeros(1, 0)
        if radius is not None and (structure := problem.structure) is not None:
            sites = count_sites(problem)
            width = structure.states_per_site
            wanted = torch.arange(0, sites, structure.actuator_period)[:, None] + torch.arange(-radius, radius + 1)
            self._window = wanted % sites if structure.closed else wanted.clamp(0, sites - 1)
            self._beyond = (self._window != wanted).float()[:, : 0 if structure.closed else None]
        self._shape = (sites, width)
        self._angles = [i for i in problem.periodic if i < width]
        self.size = (
            self._window.shape[1] * (width + len(self._angles)) + self._beyond.shape[1] + (not problem.is_endless)
        )

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """t (B,) and x (B, d) -> (B, actuators or 1, size)."""
        z = ((x - self.problem.domain.center.to(x)) / self._scale.to(x)).float().unflatten(1, self._shape)
        if self._angles:
            angle = torch.pi * z[:, :, self._angles]
            z = torch.cat([z, angle.sin()], 2)
            z[:, :, self._angles] = angle.cos()
        z = z[:, self._window].flatten(2)
        clock = (1 - 2 * t / self.problem.horizon).float()[:, None, None].expand(*z.shape[:2], 1)
        return torch.cat([z, self._beyond.to(z).expand(len(z), -1, -1), clock], 2)[:, :, : self.size]


class Trained:
    """What a trained baseline has besides its actions."""

    name: str
    network: nn.Sequential
    training_seconds = 0.0
    env_steps = 0
    span: Box | None = None
    history: Sequence[Checkpoint] = ()
    """The validation cost during training. A loaded policy has none."""
    fits: dict[str, Any]

    def finish(self, progress: Progress) -> None:
        """Keep the best checkpoint of a run."""
        progress.finish()
        self.history = progress.history
        self.training_seconds = progress.seconds

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as JSON and safetensors. `load_baseline` reads it back."""
        record = {
            "name": self.name,
            "layers": [type(layer).__name__ for layer in self.network],
            "fits": self.fits,
            "training_seconds": self.training_seconds,
            "env_steps": self.env_steps,
            "span": None if self.span is None else [self.span.low.tolist(), self.span.high.tolist()],
        }
        write_archive(path, _KIND, record, dict(self.network.state_dict()))


class NeuralPolicy(Trained, Agent):
    """A network from `Features` to an action in [-1, 1], or to scores for `Finite` controls.

    The actions stand for the controls in `span`, if that is given.
    """

    def __init__(self, name: str, features: Features, network: nn.Sequential, span: Box | None = None) -> None:
        self.span = span
        self.name = name
        self.features = features
        self.network = network
        self.problem = features.problem
        self.fits = problem_fit(self.problem, features.radius)

    def act(self, t: Tensor, x: Tensor) -> Tensor:
        action = self.network(self.features(t, x)).flatten(1)
        controls = self.span or reach(self.problem)
        return controls.from_action(action.argmax(1) if isinstance(controls, Finite) else action.to(x))


class GymPolicy(Trained):
    """The same for an environment with no `Problem`: a network from the flattened observation to the action."""

    def __init__(self, name: str, env: Any, network: nn.Sequential) -> None:
        self.name = name
        self.network = network
        self._observations = env.observation_space
        self._actions = env.action_space
        self.fits = spaces_fit(env)

    @torch.no_grad()
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """The action for one observation, or for a batch of arrays."""
        seen = self._observations
        space = self._actions
        if seen.shape is not None and np.ndim(observation) > len(seen.shape):
            return np.stack([self.predict(row)[0] for row in observation]), None
        output = self.network(torch.tensor(gym.spaces.flatten(seen, observation), dtype=torch.float32)).numpy()
        if isinstance(space, gym.spaces.Discrete):
            return np.asarray(output.argmax() + space.start), None
        share = (output.clip(-1, 1).reshape(space.shape) + 1) / 2
        return (space.low + share * (space.high - space.low)).clip(space.low, space.high).astype(space.dtype), None


def _layer(kind: str, weight: Any) -> Any:
    """An empty layer of a saved network."""
    return nn.Linear(weight.shape[1], weight.shape[0], device="meta") if kind == "Linear" else ACTIVATIONS[kind]()


def load_baseline(path: str | os.PathLike[str], env: Any) -> Any:
    """A trained baseline, from its file and the environment it was trained on. No code in the file is run."""
    kind, record, tensors = read_archive(path)
    if kind != _KIND:
        raise ValueError(f"{path} holds an agent of kind {kind!r}, not a baseline. Use SDPI.load.")
    require_plain_spaces(env, learned=False)
    found = find_measured_problem(env)
    try:
        if len(record["layers"]) > len(tensors):  # an activation follows a weight and a bias
            raise ValueError("it has more layers than weights")
        layers = [_layer(kind, tensors.get(f"{i}.weight")) for i, kind in enumerate(record["layers"])]
        network = nn.Sequential(*layers)
        name = str(record["name"])
        fits = dict(record["fits"])
        network.load_state_dict(tensors, assign=True)
        if not 0 <= (fits.get("radius") or 0) <= layers[0].in_features:
            raise ValueError("the window is wider than the network")
        span = Box(*record["span"]) if record.get("span") else None
        agent = (
            NeuralPolicy(name, Features(found[0], fits.get("radius")), network, span)
            if found
            else GymPolicy(name, env, network)
        )
        if isinstance(agent, NeuralPolicy):
            agent.observed_plant = find_plant(env)
        agent.training_seconds = float(record["training_seconds"])
        agent.env_steps = int(record["env_steps"])
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a valid saved baseline: {error!r}.") from error
    if not is_same_fit(fits, agent.fits):
        raise ValueError(f"{path} was trained on {fits}, but this environment is {agent.fits}.")
    return agent

"""An agent on a plant, which need not be the one that it was trained for."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import torch

from sdpi_rl.graphs.graph import agree
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.theory.certificates.actor import Actor

_PROBES = 16
_ROUNDING = 1e-6


def require_same_shape(own: Problem, problem: Problem) -> None:
    """Refuse a joined problem that a policy made for `own` cannot act on."""
    sizes = [(each.dim, each.moving, each.controls.dim) for each in (own, problem)]
    if sizes[0] != sizes[1] or not math.isclose(own.horizon, problem.horizon, rel_tol=1e-6):
        raise ValueError(f"The policy was made for {own.posed}, but the environment has {problem.posed}.")


@torch.no_grad()
def differences(agent: Any, problem: Problem, plant: Plant | None, dt: float) -> list[str]:
    """The functions and the arguments of `Plant` in which these differ from what `agent` was trained for."""
    own = agent.problem.joined
    point = own.probe(_PROBES, own.domain, torch.Generator().manual_seed(0))
    ours, theirs = ({name: f(*f.own(*point)) for name, f in each.lenient.functions.items()} for each in (own, problem))
    names = [
        name
        for name in ours | theirs
        if name not in ours or name not in theirs or not agree(ours[name], theirs[name], _ROUNDING)
    ]
    return names + SampledPlant(problem, agent.plant, dt).differences(SampledPlant(problem, plant, dt))


def on_plant(actor: Actor, agent: Any, problem: Problem, plant: Plant | None, dt: float) -> Actor:
    """`agent`'s actor, moved to this problem and plant. Where either side has a plant, its whole controller acts."""
    require_same_shape(actor.problem, problem)
    has_plant = plant is not None or agent.plant is not None
    return dataclasses.replace(
        actor,
        problem=problem.lenient,
        policy=agent.feedback(plant, dt) if has_plant else actor.policy,
        dt=dt,
        plant=plant,
        differences=tuple(differences(agent, problem, plant, dt)),
    )

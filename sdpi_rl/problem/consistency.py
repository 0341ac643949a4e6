"""Checks that a problem's arguments fit together."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from sdpi_rl import limits
from sdpi_rl.problem.definition import Definition
from sdpi_rl.problem.sets import Box, ControlSet
from sdpi_rl.problem.structure import Chain

_MOMENTS = (0.0, 0.013, 0.7, 3.1, 47.0, 1.3e3, 5.9e4, 1.7e6)  # at which a dependence on time is looked for


def checked_names(what: str, names: Sequence[str] | None, symbol: str, count: int) -> tuple[str, ...]:
    """`count` different names: those given, or "x[0]", "x[1]" and so on."""
    if names is None:
        return tuple(f"{symbol}[{i}]" for i in range(count))
    listed = () if isinstance(names, str) or not hasattr(names, "__iter__") else tuple(names)
    if len(listed) != count or not all(isinstance(name, str) and name for name in listed) or len(set(listed)) < count:
        raise ValueError(f"{what} must be a list of {count} different, non-empty strings, got {names!r}.")
    return tuple(map(str, listed))


def check_sets(problem: Definition) -> None:
    """Refuse sets of the wrong type or size."""
    controls = problem.controls
    domain = problem.domain
    walls = problem.state_limits
    periodic = list(problem.periodic)
    if not isinstance(controls, ControlSet):
        raise TypeError(f"controls must be an sdpi_rl.Box, Ball or Finite, got {controls!r}.")
    if not isinstance(domain, Box) or not isinstance(walls, Box | None):
        raise TypeError(f"domain and state_limits must be sdpi_rl.Box, got {domain!r} and {walls!r}.")
    if not isinstance(problem.parameters, Box | None):
        raise TypeError(
            f"parameters must be an sdpi_rl.Box of their lowest and highest values, got {problem.parameters!r}."
        )
    if not isinstance(problem.structure, Chain | None):
        raise TypeError(f"structure must be an sdpi_rl.Chain or Ring, got {problem.structure!r}.")
    for name, box in (("domain", domain), ("parameters", problem.parameters)):
        if box is not None and not box.is_bounded:
            raise ValueError(f"{name} must have finite bounds, got {box}. Replace infinity by a limit.")
    for name, box in (("constraints", problem.constraint_box), ("target", problem.target_box)):
        if box is not None and (box.dim != domain.dim or not (box.low.isfinite() | box.high.isfinite()).any()):
            raise ValueError(
                f"{name} must be a Box of all {domain.dim} states with at least one finite bound, got {box}. "
                "Use math.inf for a state that is free."
            )
    if (goal := problem.target_box) is not None and (goal.low == goal.high).any():
        raise ValueError(
            f"target {goal} has no width in a coordinate, and no feedback law hits a point. Give a tolerance."
        )
    most = limits.MAX_DENSE_DIM if problem.structure is None else limits.MAX_DIM
    remedy = f"A declared Chain or Ring may have up to {limits.MAX_DIM:,}."
    limits.require_at_most("The dimension", max(domain.dim, controls.dim), most, remedy)
    if periodic and periodic[-1] >= domain.dim:
        raise ValueError(f"periodic names coordinate {periodic[-1]}, but the last is {domain.dim - 1}.")
    if (domain.half_width[periodic] == 0).any():
        raise ValueError(f"A periodic coordinate wraps over the domain's width, which is zero in {domain}.")
    if walls is not None and (
        walls.dim != domain.dim or not (walls.contains(domain.low) and walls.contains(domain.high))
    ):
        raise ValueError(f"state_limits {walls} must contain the domain {domain}.")


def check_features(problem: Definition) -> None:
    """Refuse features that make no sense together."""
    if not isinstance(problem.stop_at_target, bool):
        raise ValueError(f"stop_at_target must be True or False, got {problem.stop_at_target!r}.")
    if problem.stop_at_target and problem.target is None:
        raise ValueError("stop_at_target=True needs a target.")
    if problem.is_endless and problem.target is not None and not problem.stop_at_target:
        raise ValueError("An infinite horizon has no final time for the target. Pass stop_at_target=True.")
    if problem.structure is not None and (features := beyond_chains(problem)):
        what = f"The dimension of a Chain or Ring with {' and '.join(features)}"
        size = max(problem.dim, problem.controls.dim)
        limits.require_at_most(what, size, limits.MAX_DENSE_DIM, "Use fewer sites.")


def beyond_chains(problem: Definition) -> list[str]:
    """The features that training on a short chain cannot serve. With any, the problem is solved at its full length."""
    features = [name for name in problem.features() if name != "a discount"]
    return features if problem.controls.bounds.is_bounded else [*features, "infinite control limits"]


@torch.no_grad()
def check_timeless(problem: Definition) -> None:
    """Refuse, for an infinite horizon, a function of time or a cost at the end that never comes."""
    t, x, u = problem.probe(16, problem.domain, torch.Generator().manual_seed(0))
    for name, function in problem.functions.items():
        if function.state_index and not all(
            torch.equal(function(t, x, u), function(t + moment, x, u)) for moment in _MOMENTS
        ):
            raise ValueError(
                f"{name} depends on t, but an infinite horizon gives one law for all times. "
                "Use discount= for a weight that fades, and parameters= for a set-point that moves."
            )
    if not problem.stop_at_target and problem.terminal_cost(x).any():
        raise ValueError("An infinite horizon never ends, so terminal_cost would never be paid. Leave it out.")

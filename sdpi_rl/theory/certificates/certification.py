"""From an agent to its certificate."""

from __future__ import annotations

import dataclasses
import math
import time
from typing import Any

from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.dynamics.report import report_of
from sdpi_rl.envs.unwrapping import find_plant, find_problem, require_plain_spaces
from sdpi_rl.problem import Problem
from sdpi_rl.theory.arguments import probabilities
from sdpi_rl.theory.certificates.actor import Actor
from sdpi_rl.theory.certificates.bound import bound_distance
from sdpi_rl.theory.certificates.candidate import Candidate, Value
from sdpi_rl.theory.certificates.certificate import Certificate
from sdpi_rl.theory.certificates.episodes import claim_confidence, episodes_needed, measure
from sdpi_rl.theory.certificates.plants import on_plant
from sdpi_rl.theory.certificates.sources import of_agent, of_function

_PATIENCE = 10.0  # seconds for the closed loop, unless a coverage is asked for
_MOST_SHARE = 0.25  # of `max_seconds`, so that a short limit leaves time for the bound


def certify(
    agent: Any,
    verify: bool = False,
    max_seconds: float = 600.0,
    seed: int = 0,
    *,
    coverage: float | None = None,
    confidence: float = 0.95,
    gap: bool = True,
    env: Any = None,
) -> Certificate:
    """What a trained agent's policy really costs, and how far its value is from the semi-discrete optimal value.

    Args:
        agent: a trained `SDPI` or `GridSolver`.
        verify: prove that distance, for up to two states or a chain. Otherwise suprema are sampled, in seconds.
        max_seconds: about when to stop tightening. A proof that is cut short gives a looser bound, still proved.
        seed: of the samples.
        coverage: the share of the starts that `closed_loop` speaks for. By default what fits in about 10 s.
        confidence: the probability that its claims on the cost and on failures are both right.
        gap: also compare the policy with optimised trajectories, as far as those 10 s allow.
        env: run the closed loop on this environment's problem, plant and step, in place of the agent's own.
    """
    return _certify(*_placed(agent, env), verify, max_seconds, seed, coverage, confidence, gap)


def certify_value(
    problem: Problem,
    value: Value,
    h: float,
    N: Any,
    verify: bool = False,
    max_seconds: float = 600.0,
    seed: int = 0,
    *,
    coverage: float | None = 0.9,
    confidence: float = 0.95,
) -> Certificate:
    """`certify` for any batched torch function `value(tau, x)` and its greedy policy, with this h and N."""
    return _certify(*of_function(problem, value, h, N), verify, max_seconds, seed, coverage, confidence, False)


def _placed(agent: Any, env: Any) -> tuple[Actor, Candidate | str]:
    """The agent's actor on `env`, or on its own plant; and its value, or why no bound speaks of that closed loop."""
    actor, candidate = of_agent(agent)
    if env is not None:
        if (found := find_problem(env)) is None:
            raise ValueError(f"env must be built from a Problem, got {env!r}. An audit can play any environment.")
        require_plain_spaces(env, learned=False)
        actor = on_plant(actor, agent, found[0], find_plant(env), found[1])
        actor = dataclasses.replace(actor, on_model=report_of(found[0]) is not None)
    elif agent.plant is not None:
        actor = on_plant(actor, agent, actor.problem, agent.plant, agent.dt)
    if actor.plant is not None or agent.plant is not None:
        return actor, "The error bounds of the semi-discrete equation do not cover noise or a plant's other faults."
    # The bound of a learned model allows for its error, and so speaks of the true dynamics.
    allowed = {"dynamics"} if getattr(agent, "model_report", None) else set()
    if set(actor.differences) - allowed:
        return actor, "The agent's value belongs to another problem than this environment's."
    return actor, candidate


def _certify(
    actor: Actor,
    candidate: Candidate | str,
    verify: bool,
    max_seconds: float,
    seed: int,
    coverage: float | None,
    confidence: float,
    gap: bool,
) -> Certificate:
    max_seconds = positive_number("max_seconds", max_seconds)
    seed = whole_number("seed", seed, 0)
    probabilities(confidence=positive_number("confidence", confidence), strict=True)
    if coverage is not None:
        probabilities(coverage=positive_number("coverage", coverage), strict=True)
        episodes_needed(coverage, claim_confidence(confidence))
    seconds = min(_PATIENCE, _MOST_SHARE * max_seconds)
    # The bound comes first, so that a proof that must be refused is refused at once.
    if isinstance(candidate, Candidate):
        certificate = bound_distance(candidate, verify, time.monotonic() + max_seconds - seconds, seed)
    elif verify:
        raise ValueError(f"verify=True has nothing to prove. {candidate} Leave verify out for the closed loop alone.")
    else:
        domain = actor.problem.domain
        certificate = Certificate({}, {}, 0.0, math.inf, math.nan, domain, domain, 1.0, "", (), advice=candidate)
    return dataclasses.replace(certificate, closed_loop=measure(actor, coverage, confidence, gap, seconds, seed))

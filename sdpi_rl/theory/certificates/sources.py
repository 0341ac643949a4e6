"""From a trained agent, or a user's value function, to what is certified."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.scheme.arguments import beyond_the_theory, equation_of
from sdpi_rl.scheme.envelope import shared_by_sites
from sdpi_rl.simulation.integrator import default_dt
from sdpi_rl.solver.result import Result
from sdpi_rl.theory.certificates.actor import Actor
from sdpi_rl.theory.certificates.candidate import Candidate, Value, differenced


def of_agent(agent: Any) -> tuple[Actor, Candidate | str]:
    """A trained `SDPI`'s or `GridSolver`'s policy; and its value, or why the theory has no bound for that."""
    if hasattr(type(agent), "result"):
        return _of_result(agent.result)
    if not hasattr(agent, "allow_non_monotone"):
        raise TypeError(f"certify needs a trained SDPI or GridSolver, which hold a value function; got {agent!r}.")
    if agent.values is None:
        raise RuntimeError("The agent has not been trained: call learn(env) first.")
    if agent.allow_non_monotone:
        raise ValueError("A grid solved with allow_non_monotone=True has no certificate: the theory needs |f| <= 2N.")
    problem = agent.problem.joined
    grid = agent.scheme
    actor = Actor(problem, agent.act, default_dt(problem), agent.cost_to_go)
    if reason := _uncovered(problem, grid.equation.problem):
        return actor, reason

    def value(tau: Tensor, x: Tensor) -> Tensor:
        return agent.cost_to_go(problem.horizon - tau, x)

    equation = replace(grid.equation, problem=problem)
    stencil = differenced(problem, value)
    return actor, Candidate(equation, value, stencil, grid.minimiser, actor, agent.region, is_table=True)


def _uncovered(problem: Problem, solved: Problem) -> str:
    ours, theirs = problem.controls.bounds, solved.controls.bounds
    if reason := beyond_the_theory(problem):
        return reason
    if torch.equal(ours.low, theirs.low) and torch.equal(ours.high, theirs.high):
        return ""
    return (
        f"The control limits {problem.controls} are so loose that the value was computed for {solved.controls}. "
        "Give the problem those limits for a bound."
    )


def _of_result(result: Result) -> tuple[Actor, Candidate | str]:
    solution = result.solution
    report = result.model_report
    problem = result.problem.lenient
    N = solution.equation.N
    is_greedy = result.policy.kind == "greedy"
    actor = Actor(problem, result.policy, result.dt, result.value, N.device, is_greedy, report is not None)
    if reason := _uncovered(problem, solution.problem):
        return actor, reason
    if solution.model.kind == "terms":
        return actor, (
            "This value was fitted with shifts along its terms' own coordinates. The error bounds of the "
            "semi-discrete equation are for shifts along the state's axes."
        )
    model = solution.model.on(problem)

    def unwrapped_value(problem: Problem) -> Value:
        other = copy.copy(model)
        other.problem = problem
        return other

    return actor, Candidate(
        # The tubes reach further than training did, so the bounded extension is always applied.
        replace(solution.equation, problem=problem, extends=True),
        model.values,
        model.stencil,
        solution.minimiser,
        actor,
        solution.region,
        unwrapped_value,
        None if report is None else shared_by_sites(problem, N.new_tensor(report.componentwise_error)),
        0.0 if report is None else report.euclidean_error,
        result.diagnosis,
    )


def of_function(problem: Problem, value: Value, h: float, N: Any) -> tuple[Actor, Candidate]:
    """A user's `value`, checked, and its greedy policy."""
    equation = equation_of(problem, h, N)
    t, x, _ = problem.probe(5, problem.domain, torch.Generator().manual_seed(0))
    if not isinstance(result := value(t, x), Tensor) or result.shape != t.shape or result.dtype != t.dtype:
        raise ValueError(f"value(tau, x) must return a float64 tensor of shape (B,), but for B=5 gave {result!r}.")
    stencil = differenced(problem, value)
    minimiser = choose_minimiser(problem, problem.domain)

    def policy(t: Tensor, x: Tensor) -> Tensor:
        return minimiser(problem, t, x, stencil(problem.horizon - t, x, equation.h).gradient.nan_to_num(0, 0, 0))

    actor = Actor(problem, policy, default_dt(problem), lambda t, x: value(problem.horizon - t, x))
    return actor, Candidate(equation, value, stencil, minimiser, actor)

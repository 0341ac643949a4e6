"""What a policy's rollouts really cost, and how well a value predicts that."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.simulation.integrator import final_cost
from sdpi_rl.solver.solution import Solution

MOST_VALUE_ERROR = 0.1  # of a run that has converged
_ENDING = 0.1  # of an endless run. Its mean cost stands for the rest, since a policy that switches never comes to rest.
_MOMENTS = 32  # along a path, at which the viscosity and the least running cost are looked at
_NEGLIGIBLE_SHIFT = 1e-4  # of the narrowest half-width
_LEAST_SCALE = 0.02  # of the model's gain, for problems whose optimal cost is zero


def costs_to_go(problem: Problem, run: Rollout) -> Tensor:
    """The realised cost from each step on, (n, B), in present terms."""
    times = run.times.view(len(run.times), -1)
    rest = final_cost(problem, run.ends, run.states[-1])
    if problem.is_endless and problem.discount and not problem.stop_at_target:  # it goes on as it ended
        last = max(1, round(_ENDING * len(run.step_costs)))
        rest = run.step_costs[-last:].sum(0) / (problem.discount * (times[-1] - times[-1 - last])).expm1()
    return (run.step_costs.flip(0).cumsum(0).flip(0) + rest) * (problem.discount * times[:-1]).exp()


def value_error(solution: Solution, run: Rollout) -> float:
    """The mean distance of V from the realised costs of `run`, as a share of the cost that control affects.

    Episodes that failed are left out, unless all did. With process noise V is an expectation, so only the mean of its
    errors counts, and only by what chance does not explain.
    """
    if run.diverged.all():
        return math.inf
    run = run.rows(~run.diverged if run.failed.all() else ~run.failed)
    problem = solution.problem
    model = solution.model
    realised = costs_to_go(problem, run)[0]
    steps = len(run.controls)
    moments = torch.linspace(0, steps, 1 + min(steps, _MOMENTS)).long()
    bias = _viscosity_along(solution, run, moments)
    # The scale ignores constants added to the costs.
    scale = (realised - _least_cost(solution, run, moments[:-1])).abs().mean() + bias.abs().mean()
    scale = scale + _LEAST_SCALE * model.frame.gain * model.sites**0.5
    errors = (solution.value(0 * realised, run.states[0]) - bias - realised) / scale
    if solution.equation.noise is None:
        return float(errors.abs().mean())
    return float((errors.mean().abs() - 2 * errors.std(correction=0) / len(errors) ** 0.5).clamp(min=0))


def _viscosity_along(solution: Solution, run: Rollout, moments: Tensor) -> Tensor:
    """What the scheme's viscosity adds to V along each path, (B,). That is no fault of the fit."""
    problem = solution.problem
    equation = solution.equation
    if equation.noise is not None or equation.h.max() <= _NEGLIGIBLE_SHIFT * min(solution.model.frame.half_width):
        return torch.zeros_like(run.costs)
    t = run.times[moments]
    tau = problem.duration - t.repeat_interleave(len(run.costs))
    stencil = solution.model.stencil(tau, run.states[moments].flatten(0, 1), equation.h)
    rates = equation.viscosity(stencil).view(len(t), -1) * (-problem.discount * t[:, None]).exp()
    return torch.trapezoid(rates, t, dim=0)


def _least_cost(solution: Solution, run: Rollout, moments: Tensor) -> Tensor:
    """About the least that an episode can cost."""
    problem = solution.problem
    terminal = problem.terminal_cost(run.states[[0, -1]].flatten(0, 1)).min()
    if problem.stop_at_target:
        return terminal
    t = run.times[moments].repeat_interleave(len(run.costs))
    rates = problem.running_cost(t, run.states[moments].flatten(0, 1), run.controls[moments].flatten(0, 1))
    return terminal + problem.duration * min(float(rates.min()), solution.model.frame.offset * solution.model.sites)

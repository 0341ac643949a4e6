"""Whether a run converged. A small residual is not enough: the predicted cost must also be the realised one."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.solver.solution import Solution

_MOST_MISMATCH = 0.1
_MOST_RESIDUAL = 0.3


@dataclass(frozen=True)
class Diagnosis:
    """`faults` is empty when the run converged."""

    faults: list[str]
    path: Rollout
    scale: float = math.nan  # the cost that control can affect


def trial_rollout(solution: Solution, dt: float, most: int = 64) -> Rollout:
    """The feedback law from a fixed set of initial states, fewer for long chains."""
    problem = solution.problem
    generator = torch.Generator(solution.model.device).manual_seed(20_240)
    return rollout(
        problem, solution.policy, problem.sample_starts(max(1, min(most, 2048 // problem.dim)), generator), dt
    )


@torch.no_grad()
def diagnose(solution: Solution, dt: float, relative_residual: float, finished: bool) -> Diagnosis:
    """Roll the policy out, and list what is wrong."""
    problem, model, equation, faults = solution.problem, solution.model, solution.equation, []
    path = trial_rollout(solution, dt)
    if not finished:
        faults.append("training was stopped before its schedule ended")
    elif not relative_residual <= _MOST_RESIDUAL:
        faults.append(f"the held-out residual is {relative_residual:.0%} of the rate at which cost accrues")
    if path.diverged.any():
        return Diagnosis([*faults, f"{int(path.diverged.sum())} of {len(path.costs)} trial rollouts diverged"], path)

    # V includes the scheme's viscosity, which is no fault of the fit. Its integral along the path is taken off.
    count, steps = len(path.costs), len(path.controls)
    moments = torch.linspace(0, steps, 1 + min(steps, 16 if problem.dim > 64 else 50)).long()
    tau = problem.horizon - path.times[moments]
    stencil = model.stencil(tau.repeat_interleave(count), path.states[moments].flatten(0, 1), equation.h)
    viscosity = equation.viscosity(stencil).view(-1, count)
    predicted = stencil.value[:count]
    bias = -torch.trapezoid(viscosity, tau, dim=0) * (equation.h.max() > 1e-4 * min(model.frame.half_width))

    # The scale ignores constants added to the costs, and stays sound when the optimal cost is zero.
    terminal = problem.terminal_cost(path.states[[0, -1]].flatten(0, 1))
    begun = moments[:-1]
    running = problem.running_cost(
        path.times[begun].repeat_interleave(count), path.states[begun].flatten(0, 1), path.controls[begun].flatten(0, 1)
    )
    floor = problem.horizon * min(float(running.min()), model.frame.offset * model.sites) + terminal.min()
    scale = (path.costs - floor).abs().mean() + bias.abs().mean() + 0.02 * model.frame.gain * model.sites**0.5
    mismatch = (predicted - bias - path.costs).abs().mean()
    if not mismatch <= _MOST_MISMATCH * scale:
        faults.append(
            f"the predicted cost (mean {float(predicted.mean()):.4g}) is {float(mismatch / scale):.0%} away from "
            f"the realised one (mean {float(path.costs.mean()):.4g})"
        )
    return Diagnosis(faults, path, float(scale))

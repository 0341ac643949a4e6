"""Whether a run can be trusted: its policy on fresh starts, against its own prediction and the best trajectories."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.problem.functions import describe
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.simulation.tolerances import tolerance
from sdpi_rl.solver.evaluation.evaluator import costs_to_go
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.solution import Solution
from sdpi_rl.solver.trials import cost_size, distinct_starts
from sdpi_rl.trajectories.collocation.local import QUICK
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.search import optimise

_MOST_MISMATCH = 0.1  # between the predicted and the realised cost
_MOST_GAP = 0.03
_MOST_FAILURES = 0.01
_TRIALS, _CONSTRAINED_TRIALS, _MOST_NUMBERS = 64, 1000, 2048  # rollouts, and fewer of them on a long chain
_MOST_MEASURED = 4096  # states; beyond this even one optimised trajectory takes longer than training


def trial_rollout(result: Result, most: int = _TRIALS, seed: int = 0) -> Rollout:
    """The policy from initial states that neither training nor an audit draws, fewer for long chains."""
    problem, generator = result.problem, torch.Generator(result.solution.model.device).manual_seed(2**41 + seed)
    most = most if problem.structure is None else max(2, min(most, _MOST_NUMBERS // problem.dim))
    return rollout(problem, result.policy, distinct_starts(problem, most, generator), result.dt)


def mismatches(solution: Solution, run: Rollout) -> Tensor:
    """How far V is from the realised cost at each start of `run`, (B,), as a share of the cost that control affects."""
    problem, model, equation = solution.problem, solution.model, solution.equation
    count, steps, realised = len(run.costs), len(run.controls), costs_to_go(problem, run)[0]
    moments = torch.linspace(0, steps, 1 + min(steps, 16 if problem.dim > 64 else 50)).long()
    t, bias = run.times[moments], torch.zeros_like(realised)
    if equation.h.max() > 1e-4 * min(model.frame.half_width):
        # V includes the scheme's viscosity, which is no fault of the fit. Its integral along the path is taken off.
        stencil = model.stencil(
            problem.duration - t.repeat_interleave(count), run.states[moments].flatten(0, 1), equation.h
        )
        bias = torch.trapezoid(
            equation.viscosity(stencil).view(-1, count) * (-problem.discount * t[:, None]).exp(), t, dim=0
        )

    # The scale ignores constants added to the costs, and stays sound when the optimal cost is zero.
    terminal = problem.terminal_cost(run.states[[0, -1]].flatten(0, 1))
    begun = moments[:-1]
    point = (
        run.times[begun].repeat_interleave(count),
        run.states[begun].flatten(0, 1),
        run.controls[begun].flatten(0, 1),
    )
    least_rate = min(float(problem.running_cost(*point).min()), model.frame.offset * model.sites)
    floor = terminal.min() + problem.duration * least_rate * (not problem.stop_at_target)
    scale = (realised - floor).abs().mean() + bias.abs().mean() + 0.02 * model.frame.gain * model.sites**0.5
    return (solution.value(0 * realised, run.states[0]) - bias - realised).abs() / scale


def start_of(problem: Problem, x: Tensor) -> str:
    """One initial state, for a message."""
    posed, parts = problem.posed, x.tensor_split([problem.moving])
    return describe("x", parts[0], posed.state_names) + (f", {describe('p', parts[1], ())}" if len(parts[1]) else "")


def _gap(result: Result, run: Rollout, optimiser: Optimiser | None, seed: int) -> tuple[float | None, str]:
    """The gap on the starts of `run`, and how it was measured or why it was not."""
    problem = result.problem
    if problem.dim > _MOST_MEASURED:
        return None, f"trajectories of over {_MOST_MEASURED:,} states take too long to optimise; run an audit"
    try:
        if optimiser is not None and (lasting := optimiser.problem.duration) < problem.duration:
            run = rollout(problem := problem.lasting(lasting), result.policy, run.states[0], result.dt)
        best = optimise(
            problem,
            run.states[0],
            result.dt,
            [run],
            seed=seed,
            optimiser=optimiser,
            accuracy=QUICK,
            search=optimiser is None and problem.structure is None,
        )
    except NotApplicable as reason:
        return None, f"no trajectories could be optimised: {reason}"
    gap = float((run.costs - best.costs).mean()) / cost_size(problem, run.states[0], best.costs, result.dt)
    where = "" if result.model_report is None else ", on the learned model"
    return gap, f"against the best trajectories found from {len(run.costs)} fresh start(s){where}"


@torch.no_grad()
def judged(result: Result, faults: list[str], measured: int, optimiser: Optimiser | None, seed: int) -> Result:
    """`result` with its gap on `measured` starts, and as its diagnosis these `faults` and those of its rollouts."""
    problem, report, faults = result.problem, result.model_report, list(faults)
    run = trial_rollout(result, _CONSTRAINED_TRIALS if problem.is_constrained else _TRIALS, seed)
    broke = ~run.diverged & (run.violations > tolerance(problem))
    if run.diverged.any():
        faults.append(f"{int(run.diverged.sum())} of {len(run.costs)} trial rollouts diverged")
    elif not (mismatch := float(mismatches(result.solution, run).mean())) <= _MOST_MISMATCH:
        predicted = float(result.value(0 * run.costs, run.states[0]).mean())
        faults.append(
            f"the predicted cost (mean {predicted:.4g}) is {mismatch:.0%} away from the realised one "
            f"(mean {float(costs_to_go(problem, run)[0].mean()):.4g})"
        )
    if broke.double().mean() > _MOST_FAILURES:
        worst = int(run.violations.where(broke, 0.0).argmax())
        faults.append(
            f"the policy broke a constraint or missed the target in {int(broke.sum())} of {len(broke)} trial rollouts, "
            f"by {float(run.violations[worst]):.3g} from {start_of(problem, run.states[0, worst])}"
        )
    gap, note = None, result.gap_note
    if (broke | run.diverged).double().mean() > _MOST_FAILURES:
        note = "the cost of a policy that fails cannot be compared with that of trajectories that do not"
    elif measured:
        gap, note = _gap(result, run.rows((~run.diverged & ~broke).nonzero()[:measured, 0]), optimiser, seed)
    if gap is not None and gap > _MOST_GAP:
        faults.append(f"its cost is {gap:.1%} above that of the best trajectories found")
    unseen = 0.0 if report is None else report.unseen_fraction(run.states[:-1].cpu(), run.controls.cpu())
    faults += () if report is None else report.faults
    return dataclasses.replace(result, diagnosis="; ".join(faults), gap=gap, gap_note=note, unseen_share=unseen)

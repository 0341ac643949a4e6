"""Whether a run can be trusted: its policy on fresh starts, against its own prediction and the best trajectories."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.problem.functions import describe
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.solver.gap import MOST_GAP, measure_gap
from sdpi_rl.solver.incumbent import MOST_FAILURES
from sdpi_rl.solver.prediction import MOST_VALUE_ERROR, costs_to_go, value_error
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.task import Task
from sdpi_rl.solver.validation import distinct_starts

OUT_OF_TIME = "max_seconds left too little time to compare it with optimised trajectories"
_STARTS = 128
_CONSTRAINED_STARTS = 1000
_MOST_FULL_STATES = 128  # a problem with more gets fewer starts, down to an eighth
_MOST_CHAIN_STATES = 2048  # in all the starts together


def fresh_rollout(result: Result, count: int, seed: int = 0, plant: Plant | None = None) -> Rollout:
    """The policy from initial states that neither training nor an audit draws, fewer for many states."""
    problem = result.problem
    generator = torch.Generator(result.solution.model.device).manual_seed(2**41 + seed)
    if result.solution.model.kind == "terms":
        count = max(count // 8, min(count, count * _MOST_FULL_STATES // problem.dim))
    elif problem.structure is not None:
        count = max(2, min(count, _MOST_CHAIN_STATES // problem.dim))
    x = distinct_starts(problem, count, generator) if plant is None else problem.sample_starts(count, generator)
    return rollout(problem, result.policy, x, result.dt, plant=plant, seed=seed + 1)


def start_of(problem: Problem, x: Tensor) -> str:
    """One initial state, for a message."""
    state, parameters = x.tensor_split([problem.moving])
    text = describe("x", state, problem.posed.state_names)
    return f"{text}, {describe('p', parameters, ())}" if len(parameters) else text


@torch.no_grad()
def judged(task: Task, result: Result, faults: list[str]) -> Result:
    """`result` with its gap, and as its diagnosis these `faults` and those that fresh rollouts show."""
    problem = result.problem
    run = fresh_rollout(result, _CONSTRAINED_STARTS if problem.is_constrained else _STARTS, task.seed)
    faults = [*faults, *failure_faults(problem, run), *value_faults(result, run)]
    try:
        gap, note = _gap(task, result, run)
    except TimeoutError:
        gap = None
        note = OUT_OF_TIME
        faults.append(OUT_OF_TIME)
    if gap is not None and not gap <= MOST_GAP:
        faults.append(f"its cost is {gap:.1%} above that of the best trajectories found")
    unseen_share = 0.0
    if (report := result.model_report) is not None:
        unseen_share = report.unseen_fraction(run.states[:-1].cpu(), run.controls.cpu())
        faults += report.faults
    return dataclasses.replace(result, diagnosis="; ".join(faults), gap=gap, gap_note=note, unseen_share=unseen_share)


def value_faults(result: Result, run: Rollout) -> list[str]:
    """A fault if the value does not predict the costs of `run`."""
    if run.diverged.any() or (error := value_error(result.solution, run)) <= MOST_VALUE_ERROR:
        return []
    predicted = float(result.value(0 * run.costs, run.states[0]).mean())
    return [
        f"the predicted cost (mean {predicted:.4g}) is {error:.0%} away from the realised one "
        f"(mean {float(costs_to_go(result.problem, run)[0].mean()):.4g})"
    ]


def failure_faults(problem: Problem, run: Rollout) -> list[str]:
    """What went wrong in the episodes of `run`."""
    count = len(run.costs)
    faults = []
    if problem.stop_at_target and not run.diverged.any() and not run.ends.any():
        faults.append(
            "every initial state is in the target already, so each episode ends at once. If the controller is to "
            "choose the final time, make the duration a control that scales the dynamics, with no stop_at_target"
        )
    if run.diverged.any():
        faults.append(f"{int(run.diverged.sum())} of {count} trial rollouts diverged")
    broke = run.failed & ~run.diverged
    if broke.double().mean() > MOST_FAILURES:
        worst = int(run.violations.where(broke, 0.0).argmax())
        faults.append(
            f"the policy broke a constraint or missed the target in {int(broke.sum())} of {count} trial rollouts, "
            f"by {float(run.violations[worst]):.3g} from {start_of(problem, run.states[0, worst])}"
        )
    return faults


def _gap(task: Task, result: Result, run: Rollout) -> tuple[float | None, str]:
    """The gap, and how it was measured or why it was not."""
    if run.failed.double().mean() > MOST_FAILURES:
        return None, "the cost of a policy that fails cannot be compared with that of trajectories that do not"
    if task.settings.target_gap is None:
        return None, "target_gap is None"
    try:
        gap = measure_gap(task, result.policy, run.rows(~run.failed))
    except NotApplicable as reason:
        return None, f"no trajectories could be optimised: {reason}"
    return gap.mean, gap.note(on_learned_model=result.model_report is not None)

"""Whether a run for a plant can be trusted: its controller on fresh plants, and what that costs on the model."""

from __future__ import annotations

import dataclasses

import torch

from sdpi_rl.errors import NotApplicable
from sdpi_rl.policies.controller import Feedback
from sdpi_rl.simulation.closed_loop import Rollout, rollout
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import Draws, SampledPlant
from sdpi_rl.solver.diagnosis import failure_faults, fresh_rollout, value_faults
from sdpi_rl.solver.incumbent import MOST_FAILURES
from sdpi_rl.solver.reference import cost_unit
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.robust.trials import draw_episodes, run_on
from sdpi_rl.solver.task import Task

_VALUE_STARTS = 1000  # one noisy episode says little of the expected cost
_OPTIMISED = 16  # starts from which the model's best trajectories are sought
_LEAST_KEPT = 0.5  # of what the law saves over doing nothing when it is told the true state


@torch.no_grad()
def judged_on_plant(task: Task, result: Result, faults: list[str]) -> Result:
    """`result` with its gap, and as its diagnosis these `faults` and those that fresh episodes of the plant show."""
    assert task.plant is not None
    starts, draws = draw_episodes(task.plant, torch.Generator(task.generator.device).manual_seed(2**42 + task.seed))
    run = run_on(draws, result.policy, result.safeguards, starts)
    faults = [*faults, *value_faults(result, fresh_rollout(result, _VALUE_STARTS, task.seed, task.noisy_model))]
    faults += [f"on the plant, {fault}" for fault in failure_faults(task.problem, run)]
    if not (task.problem.is_constrained or run.diverged.any()):
        faults += _lost_saving(result, run, draws)
    faults += result.model_report.faults if result.model_report else []
    gap, note = _gap(task, result, run)
    return dataclasses.replace(result, diagnosis="; ".join(faults), gap=gap, gap_note=note)


def _lost_saving(result: Result, run: Rollout, draws: Draws) -> list[str]:
    """A fault if the controller does little good. Without constraints, a loop that swings wildly breaks nothing."""
    problem = result.problem
    plant = draws.plant
    starts = run.states[0]
    told = dataclasses.replace(draws.scaled(0.0), process=draws.process, sensor=draws.sensor[:, :, :0])
    told = dataclasses.replace(told, plant=SampledPlant(problem, Plant(noise=plant.plant.noise), plant.dt))
    idle = plant.idle.to(starts).expand(len(starts), -1)
    informed = float(rollout(problem, result.policy, starts, plant.dt, plant=told).costs.mean())
    resting = float(rollout(problem, lambda t, x: idle, starts, plant.dt, plant=told).costs.mean())
    cost = float(run.costs.mean())
    if not (informed < resting and resting - cost < _LEAST_KEPT * (resting - informed)):
        return []
    return [
        f"on the plant it costs {cost:.4g}, where doing nothing costs {resting:.4g}, and the same law with the true "
        f"state, no delay and exact actuators {informed:.4g}"
    ]


def _gap(task: Task, result: Result, run: Rollout) -> tuple[float | None, str]:
    """The mean cost on the plant over that of the model's best trajectories, and how much of it the model shows too."""
    if run.failed.double().mean() > MOST_FAILURES:
        return None, "the cost of a controller that fails cannot be compared with that of trajectories that do not"
    if task.settings.target_gap is None:
        return None, "target_gap is None"
    problem = task.problem
    exact = Feedback(result.policy, SampledPlant(problem, None, task.dt), result.safeguards)
    model = rollout(problem, exact, run.states[0], task.dt)
    kept = ~run.failed & ~model.failed
    if not kept.any():
        return None, "the law fails on the model itself"
    model = model.rows(kept)
    sample = model.rows(torch.arange(min(_OPTIMISED, len(model.costs)), device=kept.device))
    try:
        excess = float((sample.costs - task.reference.best_costs(result.policy, sample).costs).mean())
    except (NotApplicable, TimeoutError) as reason:
        return None, f"no trajectories could be optimised: {reason}"
    best = model.costs - excess
    unit = cost_unit(problem, model.states[0], best, task.dt)
    return float((run.costs[kept] - best).mean()) / unit, (
        f"over {len(run.costs)} fresh episodes of the plant, against the best trajectories found for the model, which "
        "meet no noise, delay or fault, so that no controller may come near them on the plant. On the model itself "
        f"the law, with its margins, costs {excess / unit:.1%} more than they do"
    )

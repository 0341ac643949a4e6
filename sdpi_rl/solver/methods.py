"""Which methods a problem gets, and in which order."""

from __future__ import annotations

import math

from sdpi_rl.errors import NotApplicable
from sdpi_rl.solver.evaluation.evaluator import Evaluation
from sdpi_rl.solver.evaluation.stages import MOST_DENSE
from sdpi_rl.solver.imitation.dagger import Imitation
from sdpi_rl.solver.lookahead.iteration import LookaheadIteration
from sdpi_rl.solver.method import Method
from sdpi_rl.solver.policy_gradient.method import PolicyGradient
from sdpi_rl.solver.policy_iteration.greedy import QUICK_STAGES, GreedyIteration, GreedyStep, PlainIteration
from sdpi_rl.solver.resuming import Resuming
from sdpi_rl.solver.robust.method import PlantTraining
from sdpi_rl.solver.task import Task


def methods_for(task: Task) -> list[Method]:
    """The methods in order. The loop passes over those that the incumbent does not need."""
    methods = _for_model(task)
    return methods if task.plant is None else [*methods, PlantTraining(task)]


def _for_model(task: Task) -> list[Method]:
    obstacles = _against_guides(task)
    if task.looks_ahead:
        has_fallback = task.effort == 1 and task.is_formula and not obstacles and not task.settings.steps
        return [LookaheadIteration(task), *(_from_guides(task) if has_fallback else [])]
    # The greedy stages know nothing of constraints, and grow a finite horizon.
    beyond_greedy = [name for name in task.problem.features() if name not in ("a discount", "parameters")]
    if beyond_greedy and obstacles:
        raise NotApplicable(
            f"A problem with {' and '.join(beyond_greedy)} is solved from optimised trajectories, "
            f"but {' and '.join(obstacles)} rules them out."
        )
    if obstacles:
        return [PlainIteration(task)]
    return _from_guides(task) if beyond_greedy else [*_from_guides(task), PlainIteration(task)]


def _from_guides(task: Task) -> list[Method]:
    imitation = Imitation(task)
    first = [imitation, Resuming(task)]
    descent = PolicyGradient(task, imitation)
    steps = task.settings.steps
    if task.problem.is_constrained:
        return [*first, descent, Evaluation(task, steps)]
    if task.problem.is_endless:
        return [*first, descent, Evaluation(task, steps), GreedyStep(task)]
    if steps:
        share = math.ceil(steps / 3)
        rest = [GreedyIteration(task, steps - share)] if steps > share else []
        return [*first, descent, Evaluation(task, share), GreedyStep(task), *rest]
    greedy = [Evaluation(task, rounds=1), GreedyStep(task), GreedyIteration(task)]
    if task.problem.dim <= QUICK_STAGES:
        return [*first, *greedy, descent, Evaluation(task)]
    return [*first, descent, *greedy, Evaluation(task)]


def _against_guides(task: Task) -> list[str]:
    """Whatever keeps a run from starting with optimised trajectories."""
    problem = task.problem
    found = {
        "Problem(h=)": problem.h is not None,
        "a chain": problem.structure is not None,
        f"having over {MOST_DENSE} states": problem.dim > MOST_DENSE,
    }
    return task.settings.against_guides() + [name for name, is_found in found.items() if is_found]

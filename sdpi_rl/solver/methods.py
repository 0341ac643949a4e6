"""Which methods a problem gets, and in which order."""

from __future__ import annotations

import math

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem.consistency import beyond_chains
from sdpi_rl.solver.evaluation.evaluator import Evaluation
from sdpi_rl.solver.evaluation.stages import MOST_DENSE
from sdpi_rl.solver.imitation.dagger import Imitation
from sdpi_rl.solver.large.descent import TermDescent
from sdpi_rl.solver.large.iteration import TermIteration
from sdpi_rl.solver.large.setting import is_large
from sdpi_rl.solver.large.valuation import TermValuation
from sdpi_rl.solver.lookahead.iteration import LookaheadIteration
from sdpi_rl.solver.method import Method
from sdpi_rl.solver.policy_gradient.method import NearDescent, PolicyGradient
from sdpi_rl.solver.policy_iteration.greedy import QUICK_STAGES, GreedyIteration, GreedyStep, PlainIteration
from sdpi_rl.solver.resuming import Resuming
from sdpi_rl.solver.robust.method import Backoff, PlantGradient
from sdpi_rl.solver.task import Task


def methods_for(task: Task) -> list[Method]:
    """The methods in order. The loop passes over those that the incumbent does not need."""
    imitation = Imitation(task)
    methods = _for_model(task, imitation)
    if task.plant is None:
        return methods
    if imitation not in methods:
        return [*methods, Backoff(task)]
    return [*methods, Backoff(task), PlantGradient(task, imitation), Evaluation(task, task.settings.steps)]


def _for_model(task: Task, imitation: Imitation) -> list[Method]:
    obstacles = _against_guides(task)
    if task.looks_ahead:
        has_fallback = task.effort == 1 and task.is_formula and not obstacles and not task.settings.steps
        return [LookaheadIteration(task), *(_from_guides(task, imitation) if has_fallback else [])]
    # The greedy stages know nothing of constraints, and grow a finite horizon.
    beyond_greedy = [name for name in task.problem.features() if name not in ("a discount", "parameters")]
    if _needs_terms(task, bool(beyond_greedy)):
        return [*_on_terms(task), Resuming(task)]
    if beyond_greedy and obstacles:
        raise NotApplicable(
            f"A problem with {' and '.join(beyond_greedy)} is solved from optimised trajectories, "
            f"but {' and '.join(obstacles)} rules them out."
        )
    if obstacles:
        return [PlainIteration(task)]
    return _from_guides(task, imitation) if beyond_greedy else [*_from_guides(task, imitation), PlainIteration(task)]


def _needs_terms(task: Task, is_beyond_greedy: bool) -> bool:
    """Whether the value is a quadratic plus small terms: by request, or where one network or a short chain fails."""
    problem = task.problem
    settings = task.settings
    is_free = problem.h is None and set(settings.against_guides()) <= {"guides=False"}
    if settings.value_model == "terms" and (problem.target is not None or not is_free):
        raise ValueError('value_model="terms" serves no target, and no given h, region, iterations or first policy.')
    if settings.value_model != "auto" or problem.target is not None or not is_free:
        return settings.value_model == "terms"
    if problem.structure is not None:
        return bool(beyond_chains(problem))
    if is_beyond_greedy:
        return is_large(problem) or not settings.guides
    names_a_network = settings.steps or settings.hidden or settings.optimizer != "auto" or settings.activation != "tanh"
    return is_large(problem) and not names_a_network


def _on_terms(task: Task) -> list[Method]:
    iteration = TermIteration(task)
    return [iteration, TermDescent(task, iteration), TermValuation(task, iteration)]


def _from_guides(task: Task, imitation: Imitation) -> list[Method]:
    first = [imitation, Resuming(task)]
    descent = PolicyGradient(task, imitation)
    steps = task.settings.steps
    if task.problem.is_constrained:
        return [*first, descent, Evaluation(task, steps)]
    if task.problem.is_endless:
        stationary = [] if steps or task.settings.value_model != "auto" else _on_terms(task)
        return [*first, descent, Evaluation(task, steps), GreedyStep(task), *stationary]
    if steps:
        share = math.ceil(steps / 3)
        rest = [GreedyIteration(task, steps - share)] if steps > share else []
        return [*first, descent, Evaluation(task, share), GreedyStep(task), *rest]
    greedy = [Evaluation(task, rounds=1), GreedyStep(task), GreedyIteration(task)]
    if task.problem.dim <= QUICK_STAGES:
        return [*first, NearDescent(task, imitation), *greedy, descent, Evaluation(task)]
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

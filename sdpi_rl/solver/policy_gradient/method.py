"""Policy gradient as a method of the solver."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import torch

from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.problem import Finite
from sdpi_rl.solver.imitation.dagger import Imitation
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.policy_gradient.descent import BATCH, Descent
from sdpi_rl.solver.policy_gradient.episodes import Episodes, ModelEpisodes
from sdpi_rl.solver.policy_gradient.outcomes import Margins
from sdpi_rl.solver.task import Task

_STEPS_PER_CANDIDATE = 3
_MOST_STEPS = 48
_WIDE_GAP = 0.005  # above which it tries for twice as long
_PATH_SLACK = 0.002  # of a constraint's range


class PolicyGradient(Method):
    """Descends on the cost and the violations of the fitted incumbent's own rollouts."""

    name = "policy gradient"
    time_share = 0.55
    is_optional = True

    def __init__(self, task: Task, imitation: Imitation) -> None:
        super().__init__(task)
        self.imitation = imitation

    def is_needed(self, best: Incumbent) -> bool:
        if best.is_empty or best.trial.run.diverged.all() or isinstance(self.task.problem.controls, Finite):
            return False
        return isinstance(best.result.law, FittedPolicy) and not best.has_good_policy

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        task = self.task
        return self.descend(best, ModelEpisodes(task.problem, task.projection, task.generator), task.projection.rows)

    def descend(self, best: Incumbent, episodes: Episodes, enforced: Sequence[int]) -> Iterator[Candidate | Step]:
        """From the incumbent, on `episodes`. The `enforced` constraints are kept by other means."""
        task = self.task
        validation = best.trial.validation
        start = best.result.law
        assert isinstance(start, FittedPolicy)
        descent = Descent(start, episodes, self._margins(start, enforced), validation.unit, task.generator)
        patience = 2 if task.problem.is_constrained else 1  # one step too near a constraint is no reason to give up
        for number, policy in enumerate(itertools.islice(descent, _MOST_STEPS), 1):
            yield Step(BATCH * len(best.trial.run.controls), number / _MOST_STEPS)
            if number % _STEPS_PER_CANDIDATE == 0:
                pinned = self.imitation.pinned(policy, best.trial.run.states.flatten(0, 1))
                result = task.result(best.result.solution, pinned)
                trial = validation.trial(result.policy)
                self.patience = patience * (2 if trial.gap > _WIDE_GAP else 1)
                yield Candidate(result, trial)

    def _margins(self, policy: FittedPolicy, enforced: Sequence[int]) -> Margins:
        """The units of slack. For the target, that is how far inside it the guides end."""
        path = _PATH_SLACK * policy.ranges
        path[list(enforced)] = torch.inf
        if self.task.problem.target is None:
            return Margins(path, path[:0])
        plans = self.imitation.tried
        room = -self.task.problem.target(plans[self.imitation.usable(plans)].states[-1].to(path))
        return Margins(path, room.amin(0).maximum(1e-3 * room.abs().amax(0)).clamp(min=1e-100))


class NearDescent(PolicyGradient):
    """Only for a policy near the optimum. One that is far may have taken wrong routes, which descent cannot leave."""

    def is_needed(self, best: Incumbent) -> bool:
        return super().is_needed(best) and not best.is_far

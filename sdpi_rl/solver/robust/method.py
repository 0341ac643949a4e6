"""Training for a plant, as methods of the solver."""

from __future__ import annotations

from collections.abc import Iterator

from sdpi_rl.policies.controller import Feedback, Safeguards
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.policy_gradient.method import PolicyGradient
from sdpi_rl.solver.robust.episodes import PlantEpisodes
from sdpi_rl.solver.robust.trials import PlantValidation, calibrated_backoff


class Backoff(Method):
    """Finds the margins that the enforced constraints need, and tries the incumbent on the plant with them."""

    name = "margins for the plant"
    time_share = 0.9

    def is_needed(self, best: Incumbent) -> bool:
        return not best.is_empty

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        task = self.task
        assert task.plant is not None
        policy = best.result.policy
        task.safeguards = Safeguards(calibrated_backoff(task.plant, policy, task.generator))
        yield Step(1, 1.0)
        validation = PlantValidation(task.plant, task.safeguards, policy, best.trial.validation.unit, task.generator)
        yield Candidate(best.result, validation.trial(policy), best.candidate.value_error)


class PlantGradient(PolicyGradient):
    """Policy gradient on the plant's episodes, for a law that fails there."""

    name = "policy gradient on the plant"
    time_share = 0.85

    def is_needed(self, best: Incumbent) -> bool:
        return super().is_needed(best) and best.fails

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        task = self.task
        assert task.plant is not None
        controller = Feedback(best.result.policy, task.plant, task.safeguards)
        return self.descend(best, PlantEpisodes(controller, task.generator), controller.enforcement.rows)

"""Training for a plant, as a method of the solver."""

from __future__ import annotations

from collections.abc import Iterator

from sdpi_rl.policies.controller import Safeguards
from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.robust.trials import calibrated_backoff


class PlantTraining(Method):
    """Finds the margins that the enforced constraints need on the plant."""

    name = "plant"
    time_share = 0.9

    def is_needed(self, best: Incumbent) -> bool:
        return not best.is_empty

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        task = self.task
        assert task.plant is not None
        task.safeguards = Safeguards(calibrated_backoff(task.plant, best.result.policy, task.generator))
        yield Step(1, 1.0)

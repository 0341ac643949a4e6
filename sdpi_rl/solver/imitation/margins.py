"""How far inside the constraints and the target the guides keep, to leave room for the policy's errors."""

from __future__ import annotations

from typing import NamedTuple

from sdpi_rl.problem import Finite, Problem
from sdpi_rl.solver.imitation.guides import Guides
from sdpi_rl.solver.incumbent import FAR_GAP
from sdpi_rl.solver.validation import Trial

_ALWAYS = 0.95  # of the episodes. Descent is the cheaper way to be rid of fewer failures.
_NARROWER = 5.0
_WIDEST = 0.2


class Margins(NamedTuple):
    """As shares of a constraint's range, and of the target's depth."""

    path: float
    target: float

    @staticmethod
    def first(problem: Problem) -> Margins:
        """Switching between a few controls makes a ripple, which needs more room."""
        return Margins(0.02, 0.7) if isinstance(problem.controls, Finite) else Margins(0.01, 0.3)

    def after(self, problem: Problem, guides: Guides, trial: Trial) -> Margins:
        """Narrower if the policy of `trial` never fails, and wider if it follows the guides well but always fails."""
        if not problem.is_constrained or isinstance(problem.controls, Finite):
            return self
        if not trial.failures:
            return Margins(self.path / _NARROWER, self.target / _NARROWER)
        if problem.constraints is None or trial.failures < _ALWAYS or not trial.gap < FAR_GAP:
            return self
        run = trial.run
        room = -problem.constraints(guides.t, guides.x, guides.u).amax(0)
        t = run.times[:-1].repeat_interleave(len(run.costs))
        values = problem.constraints(t, run.states[:-1].flatten(0, 1), run.controls.flatten(0, 1))
        overshoot = values.unflatten(0, run.controls.shape[:2]).amax(0).quantile(0.9, dim=0).clamp(min=0)
        factor = 1 + 2 * float((overshoot / room).where(room > 0, 0.0).max())
        return Margins(min(_WIDEST, factor * self.path), self.target)

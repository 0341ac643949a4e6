"""Validation on held-out points, and the choice of a checkpoint by their residual."""

from __future__ import annotations

import math

from torch import Tensor

from sdpi_rl.agents.solver.fitting import Fit
from sdpi_rl.agents.solver.improvement import PolicyIteration
from sdpi_rl.agents.solver.sampling import Points
from sdpi_rl.agents.solver.solution import Solution
from sdpi_rl.agents.solver.workspace import Workspace
from sdpi_rl.problem.minimisers import Hamiltonian, minimiser_gap


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


class Checkpoints:
    """Keeps the iterate with the least held-out residual, among those at the final h."""

    def __init__(self) -> None:
        self.best: Solution | None = None
        self.relative_residual = math.inf

    def begin_stage(self) -> None:
        """The next stage samples elsewhere, so it gets its own held-out points."""
        self.held_out: Points | None = None

    def validate(self, work: Workspace, policy: PolicyIteration, batch: int) -> dict[str, float]:
        """Measure the present iterate, and keep it if it is the best."""
        solution, viscous = work.solution, work.settings.residual != "unsafe-continuous"
        competes = work.settled_h is not None and policy.is_last
        points = self.held_out or work.sampler.draw(min(2 * batch, 8192), held_out=True)
        fit = Fit(solution, *points, policy, False, viscous)
        if competes and self.held_out is None:
            # The weights are fixed once, so that no candidate is judged by its own.
            fit.balance(by_cost=work.sampler.follows_rollouts and not work.is_local, robust=False)
            self.held_out, self.weights = points, fit.weights
            self.unit = _rms(fit.weights * fit.cost_rate) / math.sqrt(solution.model.sites) or 1.0
            if self.best is not None:
                rival = work.at_length(self.best, work.problem)
                self.relative_residual = self._score(Fit(rival, *points, policy, False, viscous))
        if competes and self._score(fit) < self.relative_residual:
            self.best, self.relative_residual = work.snapshot(), self._score(fit)

        tau, x, u = (part[:256] for part in (*points, fit.controls))
        gradient = solution.model.stencil(tau, x, work.h).gradient
        hamiltonian = Hamiltonian(work.problem, work.problem.horizon - tau, x, gradient)
        greedy = solution.minimiser.minimise(hamiltonian)
        shortfall = minimiser_gap(hamiltonian, greedy, work.generator)
        evaluated = policy.last_evaluated(solution, tau, x, u)
        return {
            "train/residual_rms": _rms(fit.residual),
            "train/residual_max": float(fit.residual.abs().max()),
            "train/greedy_gap": float((hamiltonian(evaluated[None]) - hamiltonian(greedy[None]) + shortfall).max()),
            "train/minimiser_gap": float(shortfall.max()),
            "train/h": float(work.h.min()),
            "train/monotonicity_margin": float(2 * (work.N - work.needed).min()),
        }

    def _score(self, fit: Fit) -> float:
        return _rms(self.weights * fit.residual) / self.unit

"""Validation on held-out points, and the choice of a checkpoint by their residual."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.problem.functions import checked_together
from sdpi_rl.problem.minimisers import Hamiltonian, minimiser_gap
from sdpi_rl.randomness import choose
from sdpi_rl.solver.chain_lengths import at_length
from sdpi_rl.solver.evaluation.fits import PolicyFit
from sdpi_rl.solver.policy_iteration.improvement import FrozenPolicy
from sdpi_rl.solver.policy_iteration.sampling import Points
from sdpi_rl.solver.policy_iteration.state import State
from sdpi_rl.solver.solution import Solution
from sdpi_rl.values.base import Query

_USABLE = 0.6  # the most residual and the least survival: a worse model is in the wrong basin, and not worth refining
_CLEAR_LEAD = 0.005  # of the cost: less is within the noise of the trial rollouts
_HIGH_NORM = 4  # near the largest residual, on which a bound rests, but steadier from sample to sample
_MOST_HELD_OUT = 8192  # points, so that a validation costs about as much as a step
_MINIMISER_CHECKS = 256  # points


class Checkpoints:
    """Keeps the iterate with the least held-out residual, among those at the final h."""

    def __init__(self) -> None:
        self.best: Solution | None = None
        self.held_out: Points | None = None
        self.relative_residual = math.inf
        self.trial_cost = math.nan
        self.survival = 1.0

    @property
    def is_usable(self) -> bool:
        """Whether the best checkpoint is worth refining. If not, the next stage starts afresh."""
        return self.relative_residual < _USABLE and self.survival > _USABLE

    def begin_stage(self, state: State) -> None:
        """A stage has its own held-out points and trial starts. A warm one has just rolled out the best checkpoint."""
        self.held_out = None
        visits = state.sampler.visits
        self.trial_cost = visits.trial_cost if visits is not None and state.is_warm else math.nan
        if self.best is not None and not self.is_usable and not state.is_warm:
            self.trial_cost = math.inf

    def offer(self, state: State, policy: FrozenPolicy) -> None:
        """Keep the present iterate if it is the best so far."""
        if not (state.is_settled and policy.is_last):
            return
        visits = state.sampler.visits
        if self.held_out is None:
            self.held_out = _held_out(state, state.stage.batch)
            # The weights are fixed once, so that no candidate is judged by its own.
            fit = PolicyFit(state.solution, *self.held_out, policy, state.settings.residual)
            if visits is not None:
                fit.weigh_by_value(visits)
            self.weights = fit.weights
            self.unit = float((fit.weights * fit.cost_rate).mean()) / math.sqrt(state.solution.model.sites) or 1.0
            if self.best is not None:
                self.relative_residual = self._score(state, at_length(self.best, state.solution.problem), policy)
        score = self._score(state, state.solution, policy)
        # A clear difference in the trial rollouts' cost decides. It shows faults that the residual cannot.
        cost, margin = (math.nan, 0.0) if visits is None else (visits.trial_cost, _CLEAR_LEAD * visits.scale)
        if (
            self.best is None
            or cost < self.trial_cost - margin
            or (score < self.relative_residual and not cost > self.trial_cost + margin)
        ):
            self.best = state.solution
            self.relative_residual = score
            self.trial_cost = cost
            self.survival = 1.0 if visits is None else visits.survival

    def _score(self, state: State, solution: Solution, policy: FrozenPolicy) -> float:
        """The mean weighted residual, or a high norm of it for a certificate, over the mean rate of cost."""
        assert self.held_out is not None
        errors = (self.weights * PolicyFit(solution, *self.held_out, policy, state.settings.residual).residual).abs()
        power = _HIGH_NORM if state.settings.certifiable else 1
        return float((errors / self.unit).pow(power).mean() ** (1 / power))


def _held_out(state: State, batch: int) -> Points:
    return state.sampler.draw(min(2 * batch, _MOST_HELD_OUT), state.sampler.reach, held_out=True)


@checked_together()
def measure(state: State, policy: FrozenPolicy, before: Tensor) -> dict[str, float]:
    """The present iterate's figures on fresh points. `before` is its parameters before the last step."""
    solution = state.solution
    problem = state.solution.problem
    generator = state.sampler.generator
    fit = PolicyFit(solution, *_held_out(state, state.stage.batch // 2), policy, state.settings.residual)
    some = choose(len(fit.x), min(_MINIMISER_CHECKS, state.stage.batch), generator)
    tau = fit.tau[some]
    x = fit.x[some]
    evaluated = fit.controls[some]
    if policy.every_step:
        evaluated = solution.greedy(tau, x, Query(solution.model, tau, x, solution.equation.h).stencil(before).gradient)
    hamiltonian = Hamiltonian(problem, problem.horizon - tau, x, fit.stencil.gradient[some])
    greedy = solution.minimiser.minimise(hamiltonian)
    shortfall = minimiser_gap(hamiltonian, greedy, generator)
    figures = {
        "train/residual_rms": fit.residual.square().mean().sqrt(),
        "train/residual_max": fit.residual.abs().max(),
        "train/greedy_gap": (hamiltonian(evaluated[None]) - hamiltonian(greedy[None]) + shortfall).max(),
        "train/minimiser_gap": shortfall.max(),
        "train/h": solution.equation.h.min(),
        "train/monotonicity_margin": 2 * (solution.equation.N - state.needed).min(),
    }
    return dict(zip(figures, torch.stack(list(figures.values())).tolist()))

"""The weighted least-squares problems that an optimiser steps on."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.problem.functions import checked_together
from sdpi_rl.randomness import choose
from sdpi_rl.scheme.equation import FrozenEquation
from sdpi_rl.scheme.stencil import Differences, Stencil
from sdpi_rl.solver.policy_iteration.realised_costs import Visits
from sdpi_rl.solver.solution import Solution
from sdpi_rl.values.base import Query

Improvement = Callable[[Solution, Tensor, Tensor, Tensor], Tensor]
"""The controls (B, m) to evaluate, from the solution, tau (B,), x (B, d) and the present gradient (B, d)."""

_LOW_VALUE, _VALUE_POWER = 0.3, 1.25  # weights fall as this power of V, and level off below this share of its scale
_ANCHORED = 4  # one anchor for this many points
_ANCHOR = 10.0  # the anchors' weight, times a typical time
_ANCHOR_OUTLIER = 2.0  # times their mean error


class Fit:
    """A linear equation for V at B points, and a weight for each."""

    def __init__(self, query: Query, stencil: Stencil, equation: FrozenEquation) -> None:
        self.query, self.stencil, self.equation = query, stencil, equation
        self.residual = equation.residual(stencil)
        self.weights = torch.ones_like(self.residual)

    def weigh_by_value(self, visits: Visits) -> None:
        """Make errors count relative to the local cost to go, so that costly far states do not drown the near ones."""
        height = self.stencil.value - visits.floor(self.query.tau)
        self.weights = (_LOW_VALUE + height.abs() / visits.scale) ** -_VALUE_POWER

    def soften_outliers(self, limit: Tensor) -> None:
        """Huber's loss: a weighted residual above `limit` counts only linearly."""
        limit = limit.clamp(min=1e-300)
        self.weights = self.weights * (limit / self.errors.maximum(limit)).sqrt()

    @property
    def errors(self) -> Tensor:
        """The size of the weighted residual, (B,)."""
        return (self.weights * self.residual).abs()

    def _equation_for(self, stencil: Stencil) -> FrozenEquation:
        return self.equation

    def trial(self, theta: Tensor) -> Tensor:
        """The weighted residual (B,) at other parameters."""
        stencil = self.query.stencil(theta)
        return self.weights * self._equation_for(stencil).residual(stencil)

    def jacobian(self, scale: Tensor) -> Tensor:
        """(B, P), of `scale` times the weighted residual. Call it before any trial."""
        return self.query.jacobian(self.equation.seeds(scale * self.weights))

    def gradient(self) -> Tensor:
        """(P,), of half the sum of squared weighted residuals."""
        return self.query.pullback(self.equation.seeds(self.weights**2 * self.residual))


class PolicyFit(Fit):
    """The policy-evaluation equation at (tau, x), under the controls of `policy`.

    `residual` is a choice of `Settings.residual`: with "bellman" the controls are chosen again at every trial.
    """

    @checked_together()
    def __init__(self, solution: Solution, tau: Tensor, x: Tensor, policy: Improvement, residual: str) -> None:
        self.solution, self.tau, self.x, self.policy, self.kind = solution, tau, x, policy, residual
        query = Query(solution.model, tau, x, solution.equation.h)
        stencil = query.stencil()
        self.controls = policy(solution, tau, x, stencil.gradient)
        super().__init__(
            query, stencil, solution.equation.frozen(tau, x, self.controls, residual != "unsafe-continuous")
        )

    def weigh_by_value(self, visits: Visits) -> None:
        """Also ease the thin layer at the horizon, where the residual is large but acts only briefly."""
        super().weigh_by_value(visits)
        frame = self.query.model.frame
        if not self.solution.problem.is_endless:
            self.weights = self.weights * ((self.tau + frame.layer) / frame.time_scale).clamp(max=1).sqrt()

    def _equation_for(self, stencil: Stencil) -> FrozenEquation:
        if self.kind != "bellman":
            return self.equation
        controls = self.policy(self.solution, self.tau, self.x, stencil.gradient.nan_to_num(0.0, 0.0, 0.0))
        return self.solution.equation.frozen(self.tau, self.x, controls)

    @property
    def cost_rate(self) -> Tensor:
        """The size of the terms that the residual balances, (B,)."""
        floor = self.query.model.frame.offset * self.query.model.sites
        return (self.equation.cost - floor).abs() + (self.stencil.rate - floor).abs()


def level_fit(solution: Solution, tau: Tensor, x: Tensor, wanted: Tensor) -> Fit:
    """V = `wanted` (B,), at tau (B,) and x (B, d)."""
    query, nothing = Query(solution.model, tau, x, solution.equation.h), torch.zeros_like(x)
    coefficients = Differences(torch.ones_like(wanted), torch.zeros_like(wanted), nothing, nothing)
    return Fit(query, query.stencil(), FrozenEquation(coefficients, wanted))


def anchor_fit(
    fit: PolicyFit, visits: Visits, generator: torch.Generator, weight: float = _ANCHOR, power: float = 1
) -> Fit:
    """V = the policy's realised cost to go, at some visits: the same evaluation as `fit`, in integrated form.

    No smooth network has a small residual across a ridge of V, and least squares on the residual alone bends the
    whole value to shrink it. With the level of V held here, those residuals can be treated as outliers.
    """
    solution, index = fit.solution, choose(len(visits.x), len(fit.x) // _ANCHORED, generator)
    on_policy = index[visits.tau[index] <= visits.trained]
    index = on_policy if len(on_policy) else index
    anchors = level_fit(solution, visits.tau[index], visits.x[index], visits.cost_to_go[index])
    anchors.weigh_by_value(visits)
    anchors.weights = (
        anchors.weights**power * weight / (solution.model.frame.time_scale * solution.problem.duration) ** 0.5
    )
    anchors.soften_outliers(_ANCHOR_OUTLIER * anchors.errors.mean())
    return anchors

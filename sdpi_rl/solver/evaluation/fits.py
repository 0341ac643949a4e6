"""The weighted least-squares problems that an optimiser steps on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem.functions import checked_together
from sdpi_rl.randomness import choose
from sdpi_rl.scheme.equation import FrozenEquation
from sdpi_rl.scheme.stencil import Differences, Stencil
from sdpi_rl.solver.solution import Solution
from sdpi_rl.values.base import Query

Improvement = Callable[[Solution, Tensor, Tensor, Tensor], Tensor]
"""The controls (B, m) to evaluate, from the solution, tau (B,), x (B, d) and the present gradient (B, d)."""

_VALUE_POWER = 1.25  # weights fall as this power of V
_LOW_VALUE = 0.3  # and level off below this share of its scale
_ANCHORED = 4  # one anchor for this many points
_ANCHOR = 10.0  # the anchors' weight, times a typical time
_ANCHOR_OUTLIER = 2.0  # times their mean error


def least_cost(rate: float, terminal: float, discount: float, tau: Tensor) -> Tensor:
    """The present value of paying at `rate` for a time tau, and then `terminal`."""
    if not discount:
        return rate * tau + terminal
    return terminal + (terminal - rate / discount) * (-discount * tau).expm1()


@dataclass(frozen=True)
class Visits:
    """Points that a policy's rollouts visited, with what they cost from there."""

    tau: Tensor  # (n,)
    x: Tensor  # (n, d)
    cost_to_go: Tensor  # (n,), realised
    extent: Tensor  # (k, d): the states that the region should hold
    scale: float  # how far an episode's value lies above `floor`
    trained: float  # the largest tau at which the paths followed the policy
    least_terminal: float
    least_rate: float = 0.0  # of the running cost
    discount: float = 0.0
    survival: float = 1.0  # the share of paths that were followed to the horizon
    trial_cost: float = 0.0  # the mean cost of the paths without noise

    def floor(self, tau: Tensor) -> Tensor:
        """About the least that V can be."""
        return least_cost(self.least_rate, self.least_terminal, self.discount, tau)


class Fit:
    """A linear equation for V at B points, and a weight for each."""

    def __init__(self, query: Query, stencil: Stencil, equation: FrozenEquation) -> None:
        self.query = query
        self.stencil = stencil
        self.equation = equation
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
        self.solution = solution
        self.tau = tau
        self.x = x
        self.policy = policy
        self.kind = residual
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
    query = Query(solution.model, tau, x, solution.equation.h)
    nothing = torch.zeros_like(x)
    coefficients = Differences(torch.ones_like(wanted), torch.zeros_like(wanted), nothing, nothing)
    return Fit(query, query.stencil(), FrozenEquation(coefficients, wanted))


def anchor_fit(
    fit: PolicyFit, visits: Visits, generator: torch.Generator, weight: float = _ANCHOR, power: float = 1
) -> Fit:
    """V = the policy's realised cost to go, at some visits: the same evaluation as `fit`, in integrated form.

    No smooth network has a small residual across a ridge of V, and least squares on the residual alone bends the
    whole value to shrink it. With the level of V held here, those residuals can be treated as outliers.
    """
    solution = fit.solution
    index = choose(len(visits.x), len(fit.x) // _ANCHORED, generator)
    on_policy = index[visits.tau[index] <= visits.trained]
    index = on_policy if len(on_policy) else index
    anchors = level_fit(solution, visits.tau[index], visits.x[index], visits.cost_to_go[index])
    anchors.weigh_by_value(visits)
    anchors.weights = (
        anchors.weights**power * weight / (solution.model.frame.time_scale * solution.problem.duration) ** 0.5
    )
    anchors.soften_outliers(_ANCHOR_OUTLIER * anchors.errors.mean())
    return anchors

"""Policy evaluation for many states: where the equation is fitted, and how much each point counts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.randomness import normal
from sdpi_rl.simulation.closed_loop import Policy, Rollout
from sdpi_rl.solver.evaluation.loop import ValueFitting
from sdpi_rl.solver.evaluation.schedule import Pace
from sdpi_rl.solver.large.stencil_fit import StencilFit, equation_stencils, value_stencils
from sdpi_rl.solver.least_squares.optimisers import GaussNewton
from sdpi_rl.solver.prediction import costs_to_go
from sdpi_rl.values.terms import TermValue

_TERMS_IN_BATCH = 120_000
_MOST_POINTS = 2048
_MEMORY = 0.3  # earlier batches' share of a Gauss-Newton matrix
_FIRST_DAMPING = 1.0
_STIFF = 1.5  # the step times the fastest rate, above which a start is too rough to learn from
_LEAST_CHANCE = 0.05  # of a point where nothing is paid, against the mean
_LOW_VALUE = 0.1  # of the mean: below it, errors no longer count in proportion to the value
_PUSH = 0.3  # of a state's distance from the middle of the paths
_BLUR = 0.05  # of the time scale
_ANCHORS = 0.25  # realised costs, as a share of a batch
_ANCHOR_WEIGHT = 0.5

RunningCost = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Points:
    """B states on a policy's paths."""

    tau: Tensor
    x: Tensor
    u: Tensor
    to_go: Tensor  # the cost that followed
    spread: Tensor  # (B, d): x less the state of rest, or less the mean of the paths at that time

    @property
    def weights(self) -> Tensor:
        """With these, a residual counts as much as the error of the slope that it shows."""
        heights = self.to_go.abs()
        return (heights / heights.mean().clamp(min=1e-300) + _LOW_VALUE).rsqrt()


class Paths:
    """The episodes of `run` that did not diverge. Points are drawn more often where more is paid."""

    def __init__(self, problem: Problem, run: Rollout, rest: Tensor | None) -> None:
        self.problem = problem
        self.run = run = run.rows(~run.diverged)
        self.to_go = costs_to_go(problem, run)
        self.middles = run.states.mean(1) if rest is None else rest.expand(len(run.states), -1)
        paid = (run.step_costs - run.step_costs.min().clamp(max=0)).sqrt()
        self.chances = paid + _LEAST_CHANCE * paid.mean() + 1e-300
        if problem.fastest_rate * float(run.times[1]) > _STIFF and len(paid) > 1:
            self.chances[0] = 0

    @property
    def time_scale(self) -> float:
        """The mean cost to go over the mean running cost, within what the episodes resolve."""
        dt = float(self.run.times[1])
        ratio = float((self.to_go.mean() / self.run.step_costs.mean()).abs().nan_to_num(0.0))
        return min(self.problem.duration / 2, dt * max(2.0, ratio))

    def draw(self, count: int, generator: torch.Generator) -> Points:
        index = torch.multinomial(self.chances.flatten(), count, replacement=True, generator=generator)
        step = index // self.chances.shape[1]
        row = index % self.chances.shape[1]
        x = self.run.states[step, row]
        tau = self.problem.duration - self.run.times[step]
        spread = self.problem.difference(x, self.middles[step])
        return Points(tau, x, self.run.controls[step, row], self.to_go[step, row], spread)


class TermEvaluation(ValueFitting):
    """Fits `model` to the value of `policy`, which made `paths`. `steering` (m, d) is how the controls move a state."""

    def __init__(
        self,
        model: TermValue,
        policy: Policy,
        paths: Paths,
        running_cost: RunningCost,
        steering: Tensor,
        generator: torch.Generator,
    ) -> None:
        self.model = model
        self.policy = policy
        self.paths = paths
        self.running_cost = running_cost
        self.steering = steering
        self.generator = generator
        self.optimiser = GaussNewton(_MEMORY, is_careful=True)
        self.optimiser.damping = _FIRST_DAMPING
        self.batch = max(2 * len(model.theta), min(_MOST_POINTS, _TERMS_IN_BATCH // sum(map(len, model.families))))
        self.residual = torch.inf  # of the last batch before its step, as a share of the rate at which cost accrues

    def _beside(self, points: Points) -> tuple[Tensor, Tensor]:
        """Times and states near the paths. On them alone, nothing would show how V changes where controls lead."""
        model = self.model
        count = len(points.x)
        push = normal((count, len(self.steering)), self.generator) @ self.steering
        distance, length = ((z / model.half_width).norm(dim=1, keepdim=True) for z in (points.spread, push))
        distance = distance.where(distance > 0, _PUSH)  # a problem may have one start
        x = points.x + _PUSH * normal((count, 1), self.generator) * distance / length.clamp(min=1e-300) * push
        duration = model.problem.duration
        blur = model.frame.time_scale * (1.0 if model.rests else _BLUR)  # near a state of rest, any state suits any time
        t = (duration - points.tau + blur * normal((count,), self.generator)).abs()
        return (duration - t).abs().clamp(float(self.paths.run.times[1]) / 2, duration), model.problem.admit(x)

    def draw(self, pace: Pace) -> tuple[Tensor, list[StencilFit]]:  # type: ignore[override]
        model = self.model
        points = self.paths.draw(self.batch, self.generator)
        weights = points.weights * model.frame.time_scale / model.frame.gain
        tau, x = self._beside(points)
        t = model.problem.duration - tau
        u = self.policy(t, x)
        stencils = equation_stencils(model, tau, x, model.problem.dynamics(t, x, u), self.running_cost(t, x, u))
        fits = [StencilFit(model, stencils, weights)]
        self.residual = float((weights * fits[0].residual).square().mean().sqrt())
        if not model.rests:  # the equation alone would leave V's level loose
            few = slice(round(_ANCHORS * self.batch))
            anchors = value_stencils(points.tau[few], points.x[few], points.to_go[few])
            fits.append(StencilFit(model, anchors, _ANCHOR_WEIGHT / model.frame.time_scale * weights[few]))
        return model.theta, fits

    def take(self, theta: Tensor, fits: list[StencilFit], pace: Pace) -> dict[str, float]:  # type: ignore[override]
        self.model = self.model.with_theta(theta)
        return {"train/residual": self.residual}

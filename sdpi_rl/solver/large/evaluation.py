"""Policy evaluation for many states: the equation of a frozen policy, fitted beside its paths."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.randomness import normal
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.solver.evaluation.loop import ValueFitting
from sdpi_rl.solver.evaluation.schedule import Pace
from sdpi_rl.solver.large.paths import Paths, Points
from sdpi_rl.solver.large.setting import Setting
from sdpi_rl.solver.large.stencil_fit import StencilFit, batch_size, equation_stencils, value_stencils, with_noise
from sdpi_rl.solver.least_squares.optimisers import GaussNewton
from sdpi_rl.values.terms import TermValue

_MEMORY = 0.3  # earlier batches' share of a Gauss-Newton matrix
_FIRST_DAMPING = 1.0
_PUSH = 0.3  # of a state's distance from the middle of the paths
_BLUR = 0.05  # of the time scale
_ANCHORS = 0.25  # realised costs, as a share of a batch
_ANCHOR_WEIGHT = 0.5


class TermEvaluation(ValueFitting[StencilFit]):
    """Fits `model` to the value of `policy`, which made `paths`. If it `is_anchored`, to their realised costs too."""

    def __init__(self, setting: Setting, model: TermValue, policy: Policy, paths: Paths, is_anchored: bool) -> None:
        self.setting = setting
        self.model = model
        self.policy = policy
        self.paths = paths
        self.is_anchored = is_anchored
        self.generator = setting.generator
        self.optimiser = GaussNewton(_MEMORY, is_careful=True)
        self.optimiser.damping = _FIRST_DAMPING
        self.batch = batch_size(model)
        self.residual = torch.inf  # of the last batch before its step, as a share of the rate at which cost accrues

    def _beside(self, points: Points) -> tuple[Tensor, Tensor]:
        """Times and states near the paths. On them alone, nothing would show how V changes where controls lead."""
        model = self.model
        count = len(points.x)
        steering = self.setting.steering
        push = normal((count, len(steering)), self.generator) @ steering
        distance, length = ((z / model.half_width).norm(dim=1, keepdim=True) for z in (points.spread, push))
        distance = distance.where(distance > 0, _PUSH)  # a problem may have one start
        x = points.x + _PUSH * normal((count, 1), self.generator) * distance / length.clamp(min=1e-300) * push
        duration = model.problem.duration
        # Near a state of rest, any state suits any time.
        blur = model.frame.time_scale * (1.0 if model.rests else _BLUR)
        t = (duration - points.tau + blur * normal((count,), self.generator)).abs()
        return (duration - t).abs().clamp(float(self.paths.run.times[1]) / 2, duration), model.problem.admit(x)

    def draw(self, pace: Pace) -> tuple[Tensor, list[StencilFit]]:
        model = self.model
        points = self.paths.draw(self.batch, self.generator)
        weights = points.weights * model.frame.time_scale / model.frame.gain
        tau, x = self._beside(points)
        t = model.problem.duration - tau
        u = self.policy(t, x)
        cost = self.setting.penalised_problem.running_cost(t, x, u)
        stencils = equation_stencils(model, tau, x, model.problem.dynamics(t, x, u), cost)
        if (noise := self.setting.task.noise) is not None:
            stencils = with_noise(model, stencils, noise(t, x), self.generator)
        fits = [StencilFit(model, stencils, weights)]
        self.residual = float((weights * fits[0].residual).square().mean().sqrt())
        if self.is_anchored:
            few = slice(round(_ANCHORS * self.batch))
            anchors = value_stencils(points.tau[few], points.x[few], points.to_go[few])
            fits.append(StencilFit(model, anchors, _ANCHOR_WEIGHT / model.frame.time_scale * weights[few]))
        return model.theta, fits

    def take(self, theta: Tensor, fits: list[StencilFit], pace: Pace) -> dict[str, float]:
        self.model = self.model.with_theta(theta)
        return {"train/residual": self.residual}

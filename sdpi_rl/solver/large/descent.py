"""Natural gradient steps on the realised cost of a policy that is greedy for a value of small terms.

Where the terms cannot hold the value, the fit with the least residual is not the one with the cheapest policy. A step
here is a greedy improvement in which the value's slope is fitted to the adjoint of the policy's own episodes.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.policies.midpoint import MidpointPolicy
from sdpi_rl.problem import Finite
from sdpi_rl.randomness import choose, normal
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.simulation.integrator import final_cost, stable_substeps, step
from sdpi_rl.solver.incumbent import FAR_GAP, RARE_FAILURES, Candidate, Incumbent
from sdpi_rl.solver.large.iteration import FIRST_WALL, TermIteration
from sdpi_rl.solver.large.setting import Setting
from sdpi_rl.solver.large.stencil_fit import StencilFit, batch_size, slope_stencils
from sdpi_rl.solver.method import Method, Step
from sdpi_rl.solver.task import Task
from sdpi_rl.trajectories.regulator.linearisation import slope
from sdpi_rl.values.terms import TermValue

_log = logging.getLogger(__name__)

_CLOSE_FIT = 0.04  # a residual below which policy iteration has left nothing to gain
_WORTH = 10  # times `target_gap`: a smaller gap is not worth these slow steps
_PROBED = 12  # starts
_STEPS_PER_CANDIDATE = 5
_MOST_STEPS = 150
_EPISODES = 32
_WILD = 2.0  # times the typical sensitivity. Near a ridge between two routes it has no limit.
_MEMORY = 0.7  # earlier batches' share of the metric
_DAMPING = (1e-5, 1e-4)  # of the metric's mean diagonal: the least, and the first
_LONGEST = 0.5  # of a full greedy step
_NUDGE = 1e-4


class TermDescent(Method):
    """Goes on from where `iteration` ended, if its value fitted the equation poorly, with the spare terms too."""

    name = "policy gradient"
    time_share = 0.8
    is_optional = True
    patience = 2

    def __init__(self, task: Task, iteration: TermIteration) -> None:
        super().__init__(task)
        self.iteration = iteration

    def is_needed(self, best: Incumbent) -> bool:
        if best.is_empty or best.has_good_policy or isinstance(self.task.problem.controls, Finite):
            return False
        iteration = self.iteration
        has_terms = iteration.model is not None and bool(iteration.model.families or iteration.spare)
        return has_terms and iteration.residual > _CLOSE_FIT and isinstance(best.result.law, MidpointPolicy)

    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        setting = self.iteration.setting
        model = self.iteration.model
        assert model is not None
        worth = min(_WORTH * self.task.target_gap, FAR_GAP)
        room = self._room(best)
        _log.debug("The gap is about %.2g.", room)
        if room < worth:
            return
        if self.iteration.spare is not None:
            model = model.with_family(self.iteration.spare, setting.generator)
        count = min(_EPISODES, setting.episodes)
        metric = None
        length = _LONGEST / 2
        damping = _DAMPING[1]
        for number in range(1, _MOST_STEPS + 1):
            starts = setting.problem.sample_starts(count, setting.generator)
            before = setting.roll_out(model, starts, number)
            if (kept := ~before.diverged).any():
                run = before.rows(kept)
                latest = _metric(setting, model, run)
                metric = latest if metric is None else latest.lerp(metric, _MEMORY)
                ridge = (damping * metric.diagonal().mean() + 1e-300).expand(len(metric)).diag()
                direction = torch.linalg.solve(metric + ridge, cost_gradient(setting, model, run, _WILD))
                trial = model.with_theta(model.theta - length * direction)
                if setting.roll_out(trial, starts, number).costs[kept].sum() < run.costs.sum():
                    model = trial
                    length = min(_LONGEST, 1.5 * length)
                    damping = max(_DAMPING[0], damping / 2)
                else:
                    length /= 2
            yield Step(before.step_costs.numel(), number / _MOST_STEPS)
            if number % _STEPS_PER_CANDIDATE == 0:
                candidate = setting.candidate(model)
                yield Candidate(candidate.result, candidate.trial)  # with no value of its own yet
                if not candidate.trial.failures and room + _rise(best.trial.run, candidate.trial.run) < worth / 3:
                    return
                if setting.problem.constraints is not None:
                    is_broken = candidate.trial.failures > RARE_FAILURES
                    setting.set_wall(max(FIRST_WALL, 3 * setting.wall) if is_broken else 0.7 * setting.wall)

    def _room(self, best: Incumbent) -> float:
        """About the incumbent's gap, from a few starts. It is infinite where that cannot be told."""
        run = best.trial.run
        if best.fails or self.task.noise is not None:
            return math.inf
        run = run.rows((~run.failed).nonzero()[:_PROBED, 0])
        try:
            found = self.task.reference.best_costs(best.result.policy, run)
        except (NotApplicable, TimeoutError):
            return math.inf
        return float((run.costs - found.costs).sum() / run.costs.abs().sum())


def _rise(before: Rollout, after: Rollout) -> float:
    """The change of the cost from the same starts, as a share."""
    return float((after.costs - before.costs).sum() / before.costs.abs().sum())


def _push(setting: Setting, t: Tensor, x: Tensor, u: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
    """The state (B, d) at which the law reads the value, and what a `change` (B, m) of its free controls does to f."""
    problem = setting.problem
    drift = problem.dynamics(t, x, u)
    nudged = problem.dynamics(t, x, u + _NUDGE * change * ~problem.controls.saturated(u))
    return x + drift @ setting.half_step.T, (nudged - drift) / _NUDGE


@torch.enable_grad()
def cost_gradient(setting: Setting, model: TermValue, run: Rollout, wild: float) -> Tensor:
    """Of the mean cost of `run`, in the parameters (P,). No episode's pull counts above `wild` times the median.

    The adjoint goes back a step at a time. The greedy control is taken to answer the value's slope as it does at rest.
    """
    problem = setting.penalised_problem
    substeps = stable_substeps(setting.problem, setting.task.dt)
    following = 2 / setting.task.dt * setting.half_step  # how the state that the law reads follows the true one
    theta = model.theta.detach().requires_grad_()
    gradient = torch.zeros_like(model.theta)
    costate = slope(lambda x: final_cost(problem, run.ends, x), run.states[-1])
    for k in reversed(range(len(run.controls))):
        t = run.times[k].expand(len(costate))
        span = float(run.times[k + 1] - run.times[k])
        x = run.states[k].detach().requires_grad_()
        u = run.controls[k].detach().requires_grad_()
        moved, cost = step(problem, t, x, u, span, substeps)
        by_state, by_control = torch.autograd.grad(cost.sum() + (moved * costate).sum(), (x, u), materialize_grads=True)
        pull = -by_control.nan_to_num(0.0, 0.0, 0.0) / (2 * setting.prices)
        sizes = (pull * ~problem.controls.saturated(u)).norm(dim=1, keepdim=True)
        pull = pull * (wild * sizes.median() / sizes).nan_to_num(1.0).clamp(max=1)
        read, push = _push(setting, t, x.detach(), u.detach(), pull)
        value = model.with_theta(theta)(problem.duration - t - span / 2, read.requires_grad_())
        (value_slope,) = torch.autograd.grad(value.sum(), read, create_graph=True)
        by_read, by_theta = torch.autograd.grad((value_slope * push).sum(), (read, theta), materialize_grads=True)
        costate = (by_state + by_read @ following).nan_to_num(0.0, 0.0, 0.0)
        gradient[1:] += by_theta[1:].nan_to_num(0.0, 0.0, 0.0)  # the quadratic stays as it is
    return gradient / len(costate)


def _metric(setting: Setting, model: TermValue, run: Rollout) -> Tensor:
    """The form (P, P) of what a change of the parameters costs in control, over an episode like those of `run`."""
    problem = setting.problem
    count = batch_size(model)
    steps = choose(len(run.controls), count, setting.generator)
    rows = choose(len(run.costs), count, setting.generator)
    t = run.times[steps]
    u = run.controls[steps, rows]
    change = normal(tuple(u.shape), setting.generator) * (2 * setting.prices).rsqrt()
    read, push = _push(setting, t, run.states[steps, rows], u, change)
    stencils = slope_stencils(model, (problem.duration - t - setting.task.dt / 2).clamp(min=0), read, push)
    jacobian = StencilFit(model, stencils, (-problem.discount / 2 * t).exp()).jacobian(t.new_ones(())).double()
    jacobian[:, 0] = 0
    return jacobian.T @ jacobian * (problem.duration / count)

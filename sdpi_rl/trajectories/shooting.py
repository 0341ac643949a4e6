"""Many trajectories optimised at once: projected L-BFGS on their controls, with slopes from the discrete adjoint.

It is all torch, works at any size, and shares nothing with IPOPT but the problem.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import Rollout, follow
from sdpi_rl.simulation.integrator import final_cost, stable_substeps, step
from sdpi_rl.trajectories.quasi_newton import minimise
from sdpi_rl.trajectories.regulator.steadying import Steadying
from sdpi_rl.trajectories.scales import control_scale, cost_scale, ranges

PENALTIES = (1e1, 1e2, 1e3, 1e4, 1e5)  # in typical costs; a high one at the start would stall the descent
_MARGIN = 5e-4  # of a constraint's range: room for what happens between the ends of a step
_MOST_VALUES = 1_200_000  # in one array of states; larger batches are split


def play(problem: Problem, x: Tensor, times: Tensor, controls: Tensor, refine: int = 1) -> Rollout:
    """The rollout from x (B, d) of `controls` (n, B, m), projected onto the control set."""
    substeps = refine * stable_substeps(problem, float(times.diff().max()))
    return follow(problem, lambda k, t, x: problem.controls.project(controls[k].to(x)), x, times, substeps)


@dataclass(frozen=True)
class _Penalty:
    """The augmented Lagrangian of conditions c <= 0: price / 2 |max(c / sizes + margin + shift, 0)|^2."""

    sizes: Tensor
    price: float
    shift: Tensor  # the multipliers over the price, of the shape of c

    def excess(self, values: Tensor) -> Tensor:
        return (values / self.sizes + _MARGIN + self.shift).relu()

    def __call__(self, values: Tensor) -> Tensor:
        return self.price / 2 * self.excess(values).square().sum(-1)

    def raised(self, values: Tensor, factor: float) -> _Penalty:
        """With the multipliers that `values` ask for, at `factor` times the price."""
        return _Penalty(self.sizes, factor * self.price, self.excess(values).nan_to_num(0.0, 0.0) / factor)


@dataclass(frozen=True)
class _Objective:
    """The cost of v (n, B, m), where the control is v - gain (x - the states of `around`) within its limits.

    The feedback keeps an unstable system near its path, and so keeps early controls from outweighing late ones.
    """

    problem: Problem
    around: Rollout
    gain: Tensor | None
    path: _Penalty
    end: _Penalty

    @property
    def substeps(self) -> int:
        return stable_substeps(self.problem, float(self.around.times.diff().max()))

    def control(self, k: int, x: Tensor, v: Tensor) -> Tensor:
        if self.gain is None:
            return v
        feedback = self.problem.difference(x, self.around.states[k]) @ self.gain.T
        is_held = self.problem.controls.saturated(self.around.controls[k])
        return self.problem.controls.project(v - feedback.where(~is_held, 0.0))

    def played(self, problem: Problem, v: Tensor) -> Rollout:
        start = self.around.states[0]
        return follow(problem, lambda k, t, x: self.control(k, x, v[k]), start, self.around.times, self.substeps)

    def conditions(self, states: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
        """The constraints at the end of each step, (n, B, k), and the target's conditions, (B, k')."""
        problem = self.problem
        path = controls[:, :, :0]
        if problem.constraints is not None:
            t = self.around.times[1:].repeat_interleave(states.shape[1])
            path = problem.constraints(t, states[1:].flatten(0, 1), controls.flatten(0, 1)).view(*path.shape[:2], -1)
        return path, states[-1, :, :0] if problem.target is None else problem.target(states[-1])

    def _penalties(self, states: Tensor, controls: Tensor) -> Tensor:
        path, end = self.conditions(states, controls)
        return self.path(path).sum(0) + self.end(end)

    def __call__(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The penalised costs (B,) and their slopes (n, B, m)."""
        free = self.problem.altered(constraints=None, target=None, stop_at_target=False)
        run = self.played(free, v)
        with torch.enable_grad():
            states = run.states.detach().requires_grad_()
            controls = run.controls.detach().requires_grad_()
            penalties = self._penalties(states, controls)
            total = (penalties + final_cost(free, run.ends, states[-1])).sum()
            direct = torch.autograd.grad(total, (states, controls), materialize_grads=True)
            return run.costs + penalties.detach(), self._adjoint(run, v, *direct)

    def _adjoint(self, run: Rollout, v: Tensor, by_state: Tensor, by_control: Tensor) -> Tensor:
        """Back through the steps, with one step's graph at a time. The last two are the slopes of all other costs."""
        slope = torch.empty_like(v)
        costate = torch.zeros_like(run.states[0])
        times = run.times.tolist()
        substeps = self.substeps
        for k in reversed(range(len(v))):
            x = run.states[k].detach().requires_grad_()
            own = v[k].detach().requires_grad_()
            u = self.control(k, x, own)
            moved, cost = step(self.problem, x.new_full((len(x),), times[k]), x, u, times[k + 1] - times[k], substeps)
            later = (costate + by_state[k + 1]).nan_to_num(0.0, 0.0, 0.0)
            total = cost.sum() + (moved * later).sum() + (u * by_control[k]).sum()
            costate, slope[k] = torch.autograd.grad(total, (x, own), materialize_grads=True)
        return slope.nan_to_num(0.0, 0.0, 0.0)


def _descended(
    problem: Problem, run: Rollout, iterations: int, deadline: float | None, law: Steadying | None
) -> Rollout:
    price = PENALTIES[0] * (cost_scale(problem) or 1.0)
    zero = run.costs.new_zeros(())
    path = _Penalty(ranges(problem, "constraints").to(zero), price / len(run.controls), zero)
    end = _Penalty(ranges(problem, "target").to(zero), price, zero)
    objective = _Objective(problem, run, None if law is None else law.gain, path, end)
    # In these units a discounted cost is as curved in late controls as in early ones.
    sizes = control_scale(problem).to(zero) if law is None else (2 * run.times.diff().max() * law.prices).rsqrt()
    units = sizes * (problem.discount / 2 * run.times[:-1, None, None]).exp()
    for _ in PENALTIES:
        v = minimise(objective, run.controls, problem.controls, units, iterations, deadline, law is not None)
        run = objective.played(problem, v)
        on_path, at_end = objective.conditions(run.states, run.controls)
        is_slack = not (objective.path.excess(on_path).any() or objective.end.excess(at_end).any())
        if is_slack or (deadline is not None and time.perf_counter() > deadline):
            break
        factor = PENALTIES[1] / PENALTIES[0] if run.failed.any() else 1.0
        path = objective.path.raised(on_path, factor)
        objective = replace(objective, around=run, path=path, end=objective.end.raised(at_end, factor))
    return run


@torch.inference_mode(False)
@torch.no_grad()
def descend(
    problem: Problem, run: Rollout, iterations: int, deadline: float | None = None, law: Steadying | None = None
) -> Rollout:
    """Local optima near the trajectories of `run`. One that kept the constraints never comes back worse.

    `Finite` controls are relaxed to their box. Constraints take up to five descents of `iterations` steps each.
    A `law` that steadies the system makes the descent far quicker.
    """
    if isinstance(problem.controls, Finite):
        problem = problem.narrowed(problem.controls.bounds)
    fields = {name: part.clone() for name, part in vars(run).items() if part is not None}
    run = Rollout(**fields)
    size = max(1, _MOST_VALUES // (len(run.times) * problem.dim))
    for rows in torch.arange(len(run.costs), device=run.costs.device).split(size):
        old = run.rows(rows)
        new = _descended(problem, old, iterations, deadline, law)
        wins = (old.failed & ~new.diverged) | (~new.failed & (new.costs < old.costs))
        won = vars(new.rows(wins))
        for name in fields.keys() - {"times"}:
            fields[name].index_copy_(min(1, won[name].ndim - 1), rows[wins], won[name])
    return run


@torch.inference_mode(False)
@torch.no_grad()
def improve(
    problem: Problem, x: Tensor, times: Tensor, controls: Tensor, iterations: int, deadline: float | None = None
) -> Tensor:
    """`descend` from x (B, d), for `controls` (n, B, m) with no rollout yet. Returns the new controls."""
    relaxed = problem.narrowed(problem.controls.bounds) if isinstance(problem.controls, Finite) else problem
    return descend(relaxed, play(relaxed, x.clone(), times.clone(), controls.clone()), iterations, deadline).controls

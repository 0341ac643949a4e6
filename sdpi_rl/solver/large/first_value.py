"""The value that iteration starts from: the Riccati quadratic of the problem's linearisation."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.scheme.noise import Noise
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.trajectories.regulator import riccati
from sdpi_rl.trajectories.regulator.linearisation import LinearQuadratic, slope, terminal_form
from sdpi_rl.trajectories.regulator.stationary import Regulator
from sdpi_rl.trajectories.scales import control_scale, state_scale
from sdpi_rl.trajectories.steady_state.resting import find_equilibrium
from sdpi_rl.values.quadratic import Quadratic

_STILL = 1e-4  # of a typical drift or slope: less counts as none
_MOST_FINE = 300  # states, above which P is kept at fewer times and less exactly
_PIECES = 32  # of the horizon, where the problem changes with time


def _units(problem: Problem, like: Tensor) -> Tensor:
    return torch.cat([state_scale(problem).to(like), like.new_ones(1)])


def _is_optimal_rest(problem: Problem, x: Tensor, u: Tensor, generator: torch.Generator) -> bool:
    """Whether x (d,) stays put under u (m,) at no cost and with no pull, at any time and for any parameters."""
    t, others, pushes = problem.probe(8, problem.around(problem.domain, 1), generator)
    units = torch.cat([state_scale(problem), control_scale(problem)]).to(x)
    others = x + (others - problem.domain.center.to(x)).where(others.std(0) > 0, units[: len(x)])
    resting = torch.cat([x[: problem.moving].expand(len(t), -1), others[:, problem.moving :]], 1)

    def cost(z: Tensor) -> Tensor:
        state, control = z.tensor_split([len(x)], 1)
        return problem.running_cost(t, state, control) + problem.terminal_cost(state) / problem.duration

    def sizes(state: Tensor, control: Tensor) -> Tensor:
        z = torch.cat([state, control], 1)
        drift = problem.dynamics(t, state, control) / units[: len(x)]
        return torch.stack([drift.norm(), (slope(cost, z) * units).nan_to_num(0.0, 0.0, 0.0).norm(), cost(z).norm()])

    held = u.expand(len(t), -1)
    return bool((sizes(resting, held) <= _STILL * sizes(others, held.lerp(pushes, 0.1))).all())


def _with_cost_of_noise(problem: Problem, noise: Noise | None, x: Tensor, times: list[float], values: Tensor) -> Tensor:
    """`values` (n, d + 1, d + 1) at these times to go, plus the constant that noise of its size at x (d,) adds."""
    if noise is None:
        return values
    tau = x.new_tensor(times)
    variances = noise(problem.duration - tau, x.expand(len(tau), -1)).square()
    rates = (variances * values.diagonal(dim1=1, dim2=2)[:, :-1]).sum(1)
    values = values.clone()
    if problem.is_endless:
        values[:, -1, -1] += rates / (problem.discount or 1 / problem.duration)
    else:
        growth = (problem.discount * tau).exp()
        values[1:, -1, -1] += torch.cumulative_trapezoid(growth * rates, tau) / growth[1:]
    return values


@dataclass(frozen=True)
class Linearised:
    """A linear-quadratic model of a problem at t = 0, and the model's value."""

    model: LinearQuadratic
    quadratic: Quadratic
    gain: Tensor  # (m, d + 1) at t = 0
    is_at_rest: bool = False  # whether the quadratic's origin is a state of rest that costs nothing
    rests: bool = False  # and no noise disturbs it, so that the value is least there

    @staticmethod
    def at_rest(problem: Problem, generator: torch.Generator, noise: Noise | None) -> Linearised:
        """Around the cheapest state at which the problem can rest, or drifts least."""
        is_fine = problem.dim <= _MOST_FINE
        if problem.is_endless:
            regulator = problem.derived(Regulator.of, generator.device)
            x = regulator.state
            u = regulator.control
            model = regulator.model
            times = [0.0]
            values = regulator.P[None]
        else:
            x, u = (z.to(generator.device) for z in find_equilibrium(problem))
            model = LinearQuadratic.around(problem, problem.duration / 2, x, u, x)
            times, values = riccati.over_horizon(
                model, terminal_form(problem, x, x), problem.horizon, 3 if is_fine else 1
            )
        values = _with_cost_of_noise(problem, noise, x, times, values)
        quadratic = Quadratic.through(x, times, values, _units(problem, x), 2e-4 if is_fine else 2e-3)
        is_at_rest = _is_optimal_rest(problem, x, u, generator)
        return Linearised(model, quadratic, model.gain(values[-1]), is_at_rest, is_at_rest and noise is None)

    @staticmethod
    def along(problem: Problem, run: Rollout, noise: Noise | None) -> Linearised:
        """Around the mean of some trajectories, or of where they end if the horizon is infinite."""
        states = (run.states[:, :1] + problem.difference(run.states, run.states[:, :1])).mean(1)
        controls = run.controls.mean(1)
        origin = states[-1]

        def model_at(t: float) -> LinearQuadratic:
            k = min(len(controls) - 1, int(t / problem.duration * len(controls)))
            return LinearQuadratic.around(problem, t, states[k], controls[k], origin)

        model = model_at(problem.duration / (1 if problem.is_endless else 2))
        if problem.is_endless:
            times = [0.0]
            values = riccati.stationary(model, None if problem.discount else problem.moving)[None]
        else:
            times, values = riccati.along_path(
                model_at, terminal_form(problem, origin, origin), problem.horizon, _PIECES
            )
        values = _with_cost_of_noise(problem, noise, origin, times, values)
        quadratic = Quadratic.through(origin, times, values, _units(problem, origin), 1e-4)
        return Linearised(model, quadratic, model.gain(values[-1]))

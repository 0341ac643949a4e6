"""A learned function of (t, x, u) that can stand in a `Problem`."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.calls import announce
from sdpi_rl.dynamics.coverage import as_array
from sdpi_rl.dynamics.fit import Fit
from sdpi_rl.dynamics.free_run import Integrator, longest_substep
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.report import ModelReport
from sdpi_rl.dynamics.samples import Source
from sdpi_rl.dynamics.terms import SparseSum
from sdpi_rl.dynamics.transitions import Transitions
from sdpi_rl.problem import Box
from sdpi_rl.simulation.plant import Plant

# In half-widths of the data, from their centre.
_REACH = 5.0  # beyond it the model stops changing
_CURVE_FIT_REACH = 1.25  # a curve fit soon goes wild, so beyond this it goes on along its linear trend
CLOSE = 0.02  # a held-out error above which the terms only mimic the dynamics
_FREE = np.array([[-np.inf], [np.inf]])  # not merely huge: an optimiser that rounds a huge limit loses every digit


def _limits(data: Transitions, layout: Layout, form: Form, reach: float) -> Tensor:
    """The lower and upper limit of each variable, (2, V, 1)."""

    def around(values: np.ndarray, width: int, reach: float) -> np.ndarray:
        low, high = values.reshape(-1, width).min(0), values.reshape(-1, width).max(0)
        return (low + high) / 2 + reach * np.outer([-1, 1], (high - low) / 2)

    states = around(np.vstack([data.states, data.next_states]), layout.width, reach)
    states[:, np.array(layout.periods) > 0] = _FREE
    controls = around(data.controls, layout.control_width, reach)
    if form.control_degree:  # a model that is affine or quadratic in the controls must stay so
        controls[:] = _FREE
    times = around(np.append(data.times, data.times + data.dt), 1, 1.2)
    limits = np.hstack([np.tile(states, len(layout.offsets)), np.tile(controls, len(layout.offsets)), times])
    if layout.structure is not None:  # flags, and the zeros that stand in for absent neighbours
        flags = np.tile([[0.0], [1.0]], sum(variable.kind == "flag" for variable in layout.variables))
        limits = np.hstack([[np.minimum(limits[0], 0), np.maximum(limits[1], 0)], flags])
    if count := data.parameters.shape[1]:
        limits = np.hstack([limits, around(data.parameters, count, reach)])
    return torch.tensor(limits)[..., None]


def _box_around(data: Transitions, layout: Layout) -> Box:
    """The box around the states of `data`. An angle gets a whole turn around their middle."""
    low = np.minimum(data.states.min(0), data.next_states.min(0))
    high = np.maximum(data.states.max(0), data.next_states.max(0))
    periods = np.resize(layout.periods, len(low))
    half_width = np.where(periods > 0, periods, high - low) / 2
    return Box((low + high) / 2 - half_width, (low + high) / 2 + half_width)


def _is_a_curve_fit(fit: Fit, seen: Tensor) -> bool:
    """Whether the model has nonlinear terms that only mimic the dynamics at the variables `seen`."""
    regressor = fit.candidate.regressor
    form = fit.candidate.form
    if form.extra_states is not None:
        return not form.linear
    return isinstance(regressor, SparseSum) and not regressor.is_a_formula(seen)


class Model:
    """`model(t, x, u)`: the learned dx/dt for t (B,), x (B, d) and u (B, m). `print(model)` shows it.

    A model of data with parameters takes p (B, k) as well.
    Far outside its data it stops changing, so it is finite everywhere.

    Attributes:
        report: held-out errors, and where there were data.
        dim: the number of states: the logged ones, then any extra ones.
        domain: the box around the states in the data.
        plant: for `ControlEnv(problem, plant=)`: what is measured, the noise, the dead time and an actuator bias.
        affine: whether it is exactly affine in u.
        is_formula: whether it is a sum of terms, and not a network, with a held-out error below 2%.
    """

    report: ModelReport
    plant: Plant

    def __init__(self, fitted: Fit) -> None:
        fit = fitted.candidate
        layout = fitted.layout
        data = fitted.data
        self._regressor = fit.regressor
        self._layout = layout
        self._timing = fitted.timing
        self._start = fitted.start
        self._extra_states = fit.form.extra_states or 0
        self._few = data.take(np.linspace(0, len(data) - 1, 16).astype(int))
        self.dim = data.states.shape[1]
        self.domain = _box_around(data, layout)
        self.affine = fit.form.control_degree == 1
        self.is_formula = isinstance(fit.regressor, SparseSum) and bool(fit.errors.max() < CLOSE)
        self._outer, self._inner = (_limits(data, layout, fit.form, reach) for reach in (_REACH, _CURVE_FIT_REACH))
        self._trend: Tensor | None = None
        seen = Source(data, layout).limited(4_000).samples(None).middle
        if _is_a_curve_fit(fitted, seen):
            spread = seen.std(1).clamp(min=1e-100)
            inputs = (seen.T - seen.mean(1)) / spread * (seen.amax(1) > seen.amin(1))
            self._trend = (torch.linalg.pinv(inputs, rtol=1e-3) @ fit.regressor(seen).T).T / spread

    def __call__(self, t: Any, x: Any, u: Any, p: Any = None) -> Any:
        """NumPy in gives NumPy out. A single state (d,) and control (m,), and a float t, are accepted too."""
        if not isinstance(x, Tensor):
            return self(t, torch.tensor(as_array(x)), u, p).numpy()
        x = x if x.is_floating_point() else x.double()
        t, u = (z.to(x) if isinstance(z, Tensor) else x.new_tensor(as_array(z)) for z in (t, u))
        if x.ndim == 1:
            return self(t, x[None], u.reshape(1, -1), p)[0]
        p = self._parameters(p, x)
        return announce(getattr(self, "report", None), (x, u, p), self._field(t.expand(x.shape[0]), x, u, p))

    def simulate(self, data: Transitions) -> np.ndarray:
        """A free run under the inputs of `data`: what it predicts for `data.next_states`, (transitions, logged states).

        Of each run's logged states it reads only the first ten rows, and it allows for the dead time.
        """
        if not isinstance(data, Transitions) or data.rates is not None:
            raise TypeError("simulate needs Transitions that hold steps, such as those of Transitions.from_csv.")
        layout = self._layout
        wanted = [layout.width - self._extra_states, layout.control_width, len(layout.names["parameter"])]
        given = [each.shape[1] for each in (data.states, data.controls, data.parameters)]
        if given != wanted and layout.structure is None:
            raise ValueError(f"The model is of {wanted} logged states, controls and parameters. The data have {given}.")
        return self.free_run(self.acting(data), np.flatnonzero(data.starts))

    def acting(self, data: Transitions) -> Transitions:
        """`data` with each input in the steps in which the model takes it to act."""
        return self._timing.acting(data)

    @torch.no_grad()
    def free_run(self, data: Transitions, firsts: np.ndarray) -> np.ndarray:
        """`simulate` for data whose inputs are `acting`, with a fresh start at each of the rows `firsts`."""
        lengths = np.diff(firsts, append=len(data))
        if self._start is None:
            return self._integrator.follow(data, firsts, lengths, data.states[firsts])
        runs = (data.take(slice(first, first + length)) for first, length in zip(firsts, lengths))
        states, disturbances = zip(*(self._start.of_run(self._integrator, run) for run in runs))
        path = self._integrator.follow(data, firsts, lengths, np.array(states))
        return path[:, : data.states.shape[1]] + np.vstack(disturbances)

    def is_far_out(self, states: np.ndarray) -> np.ndarray:
        """Which entries of these logged states (n, k) lie so far from the data that the model has stopped changing."""
        reach = (_REACH * self.domain.half_width + 1e-6 * self.domain.center.abs()).numpy()
        reach[np.resize(self._layout.periods, self.dim) > 0] = np.inf
        width = states.shape[1]
        return ~(np.abs(states - self.domain.center.numpy()[:width]) <= reach[:width])

    @functools.cached_property
    def _integrator(self) -> Integrator:
        return Integrator(self._field, longest_substep(self._field, self._few))

    def _field(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return self._layout.gather(self._rates(self._layout(t, x, u, p).clamp(*self._outer.to(x))), x)

    def _parameters(self, p: Any, x: Tensor) -> Tensor:
        """p (k,) or (B, k) as (B, k)."""
        names = self._layout.names["parameter"]
        if p is None and not names:
            return x[:, :0]
        if p is None or not names:
            remedy = "model(t, x, u, p)" if names else "model(t, x, u), or name them in the data with parameters="
            raise ValueError(f"The model has the parameters {names}. Call it as {remedy}.")
        p = p.to(x) if isinstance(p, Tensor) else x.new_tensor(as_array(p))
        p = p if p.ndim == 2 else p.reshape(1, -1).expand(x.shape[0], -1)
        if p.shape != (x.shape[0], len(names)):
            raise ValueError(f"p must have shape (B, {len(names)}), for {names}, got {tuple(p.shape)}.")
        return p

    def _rates(self, z: Tensor) -> Tensor:
        if self._trend is None:
            return self._regressor(z)
        near = z.clamp(*self._inner.to(z))
        return self._regressor(near) + self._trend.to(z) @ (z - near)

    def __str__(self) -> str:
        return str(self.report)

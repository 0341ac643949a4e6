"""A fitted system as a formula in the log's own units, like any other learned model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sdpi_rl.dynamics.choice import Candidate, noise_window, step_errors
from sdpi_rl.dynamics.fit import Fit
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.samples import Source
from sdpi_rl.dynamics.start import Disturbance, Start
from sdpi_rl.dynamics.state_space.even_log import Units
from sdpi_rl.dynamics.state_space.system import Run
from sdpi_rl.dynamics.state_space.whitening import EXACT
from sdpi_rl.dynamics.terms import Factor, SparseSum
from sdpi_rl.dynamics.timing import InputTiming
from sdpi_rl.dynamics.transitions import Transitions

_LEAST_SPREAD = 1e-6  # a variance, in standard units, that keeps a state that never moved from being magnified


def _covariance(run: Run) -> np.ndarray:
    return np.cov(run.states.T) + _LEAST_SPREAD * np.eye(run.states.shape[1])


def _standardised(run: Run) -> Run:
    """The same run, with extra states of mean 0 and deviation 1 that are uncorrelated with all others.

    A box around the data then holds few states that the system is never in.
    """
    system = run.system
    width = run.log.outputs.shape[1]
    n = run.states.shape[1]
    root = np.linalg.cholesky(_covariance(run))
    basis = np.vstack([np.eye(n)[:width], np.linalg.inv(root)[width:]])
    shift = np.append(np.zeros(width), -basis[width:] @ run.states.mean(0))
    A = basis @ system.A @ np.linalg.inv(basis)
    B = basis @ system.B
    B[:, system.terms.index(())] -= A @ shift
    moved = replace(system, A=A, B=B, first_states=system.first_states @ basis.T + shift)
    return Run(moved, run.log, run.states @ basis.T + shift)


def _formula(run: Run, layout: Layout, states: Units) -> SparseSum:
    system = run.system
    log = run.log
    n = len(system.A)
    width = log.outputs.shape[1]
    places = [k for k, variable in enumerate(layout.variables) if variable.kind != "time"]
    centre = np.append(states.centre, log.input_units.centre)
    scale = np.append(states.scale, log.input_units.scale)
    # The system's terms count the logged states and then the inputs, with no extra states between.
    products = [(i,) for i in range(n)] + [tuple(i + (n - width) * (i >= width) for i in t) for t in system.terms]
    terms = [tuple(Factor(places[i], shift=float(centre[i])) for i in product) for product in products]
    sizes = [scale[list(product)].prod() for product in products]
    return SparseSum(terms, np.hstack([system.A, system.B]) * states.scale[:, None] / sizes / log.step)


def _steps(run: Run, states: Units) -> Transitions:
    """The log with the extra states of the run beside its own, and with its inputs where they acted."""
    log = run.log
    x = states.physical(np.hstack([log.outputs, run.states[:, log.outputs.shape[1] :]]))
    u, p = np.split(log.input_units.physical(log.delayed(run.system.delays)), [log.control_count], axis=1)
    rows = np.flatnonzero((np.diff(log.run) == 0) & log.measured[1:] & log.measured[:-1])
    return Transitions(log.step * rows, x[rows], u[rows], x[rows + 1], np.full(len(rows), log.step), parameters=p[rows])


def as_fit(run: Run, logged: Layout) -> Fit:
    """The system of `run`, for a log with the `logged` variables."""
    run, log = _standardised(run), run.log
    system = run.system
    names = logged.names
    extra = len(system.A) - logged.width
    hidden = [f"z{i + 1}" for i in range(extra)]
    layout = Layout(names["state"] + hidden, names["control"], [0.0] * len(system.A), None, names["parameter"])
    states = Units(
        np.append(log.output_units.centre, np.zeros(extra)), np.append(log.output_units.scale, np.ones(extra))
    )
    formula = _formula(run, layout, states)
    steps = _steps(run, states)

    controls = range(logged.width, logged.width + logged.control_width)
    is_affine = all(sum(i in controls for i in term) <= 1 for term in system.terms)
    form = Form(control_degree=1 if is_affine else None, linear=not formula.curved.any(), extra_states=extra)
    source = Source(steps, layout)
    errors = step_errors(source, formula, noise_window(source.samples(formula), formula))
    leads = (-system.delays).clip(min=0) / (log.row or 1.0)
    timing = InputTiming(leads, log.step * system.delays.clip(min=0))
    scale = log.output_units.scale
    disturbance = Disturbance.of(scale * run.errors, log.run, log.step, EXACT * scale)
    spread = _covariance(run) * np.outer(states.scale, states.scale)
    start = Start(states.physical(run.states.mean(0)), spread, disturbance)
    return Fit(Candidate(formula, form, errors), layout, steps, timing, start)

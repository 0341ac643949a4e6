"""From transitions to a model of the dynamics, with its held-out errors."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from sdpi_rl import limits
from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.dynamics import findings
from sdpi_rl.dynamics.choice import KINDS, noise_window
from sdpi_rl.dynamics.contest import MOST_EXTRA_STATES, Contest, Entry, why_no_extra_states
from sdpi_rl.dynamics.coverage import Coverage
from sdpi_rl.dynamics.excitation import from_rest, is_step_test
from sdpi_rl.dynamics.fit import Fit
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.model import Model
from sdpi_rl.dynamics.noise import averaged
from sdpi_rl.dynamics.plants import plant_of
from sdpi_rl.dynamics.report import ModelReport
from sdpi_rl.dynamics.samples import Source, split, stretches
from sdpi_rl.dynamics.screening import check_identifiable
from sdpi_rl.dynamics.timing import best_timing
from sdpi_rl.dynamics.transitions import Transitions
from sdpi_rl.problem import Chain

_MOST_VARIABLES = 600  # the search for terms grows with its cube


def _names(given: Sequence[str], letter: str, count: int) -> list[str]:
    return list(given) or ([letter] if count == 1 else [f"{letter}{k + 1}" for k in range(count)])


def make_layout(
    data: Transitions, periodic: Sequence[int] | Mapping[int, float] | None, structure: Chain | None
) -> Layout:
    """The variables of a model of `data`, after checking `periodic` and `structure` against them."""
    dim = data.states.shape[1]
    control_dim = data.controls.shape[1]
    periods = [0.0] * dim
    parameters = _names(data.parameter_names, "p", data.parameters.shape[1])
    for index in () if periodic is None else periodic:
        if whole_number("A periodic coordinate", index, 0) >= dim:
            raise ValueError(f"periodic names coordinate {index}, but the last is {dim - 1}.")
        periods[index] = positive_number("A period", periodic[index]) if isinstance(periodic, Mapping) else math.tau
    if structure is None:
        remedy = "For a chain of identical sites, give structure=Chain(...)."
        limits.require_at_most("The number of states and controls", dim + control_dim, _MOST_VARIABLES, remedy)
        states = _names(data.state_names, "x", dim)
        controls = _names(data.control_names, "u", control_dim)
        return Layout(states, controls, periods, None, parameters)
    if not isinstance(structure, Chain):
        raise TypeError(f"structure must be an sdpi_rl.Chain or Ring, got {structure!r}.")
    width = structure.states_per_site
    actuators = structure.actuators(max(1, dim // width))
    if dim % width or control_dim % actuators or periods != periods[:width] * (dim // width):
        raise ValueError(
            f"{structure} needs the same states, periodic coordinates and controls at each site and actuator, "
            f"but the data have {dim} states and {control_dim} controls."
        )
    states = _names((), "x", width)
    controls = _names((), "u", control_dim // actuators)
    return Layout(states, controls, periods[:width], structure, parameters)


def _checked_extra_states(extra_states: object, kind: str, data: Transitions, layout: Layout) -> int | str:
    if isinstance(extra_states, str):
        if extra_states != "auto":
            raise ValueError(f'extra_states must be "auto" or a whole number, got {extra_states!r}.')
    elif (extra_states := whole_number("extra_states", extra_states, 0)) > MOST_EXTRA_STATES:
        raise ValueError(f"extra_states must be at most {MOST_EXTRA_STATES}, got {extra_states}.")
    why_not = "a network has none" if kind == "neural" else why_no_extra_states(data, layout)
    if extra_states and why_not:
        raise ValueError(f"extra_states must be 0 here, because {why_not}. Got {extra_states!r}.")
    return extra_states


def _largest_errors(fit: Fit) -> tuple[np.ndarray, float, int, int]:
    """On held-out steps: of each coordinate and of the vector, how many were tested, and how many averaged over."""
    regressor = fit.candidate.regressor
    width = fit.layout.width
    training, held_out = split(fit.data, fit.layout)
    window = noise_window(training.limited(20_000).samples(regressor), regressor)
    count, dim = held_out.data.states.shape
    data = held_out.data.take(stretches(count, max(64, 1_000_000 // dim)))
    samples = Source(data, fit.layout).samples(regressor)
    errors = samples.errors(regressor).reshape(dim, len(data))
    errors = averaged(errors, samples.dt[: len(data)], samples.linked[: len(data)], window)
    by_site = np.abs(errors).reshape(width, -1).max(1)
    return np.tile(by_site, dim // width), float(np.linalg.norm(errors, axis=0).max()), len(data), window


def _comparison(entries: list[Entry], layout: Layout) -> list[str]:
    """Lines on how the model in use, which is the first, and the others did on held-out data."""
    free_run = entries[0].free_run
    if free_run is None:
        scores = "; ".join(f"{each.fit.candidate.name}: {each.fit.candidate.errors.max():.2g}" for each in entries)
        return [f"Relative held-out error, the model in use first. {scores.capitalize()}."]
    states = zip(layout.outputs, free_run.errors, free_run.mean_errors)
    errors = "; ".join(f"{name}: {error:.3g} (the mean: {of_mean:.3g})" for name, error, of_mean in states)
    shares = (f"{each.fit.candidate.name}: {each.free_run.summary}" for each in entries if each.free_run)
    lines = [
        f"Root mean square error of a free run on held-out data. {errors}.",
        f"As a share of the mean's error, the model in use first. {'; '.join(shares).capitalize()}.",
    ]
    if entries[0].is_unpredictable:
        lines.append("The model follows each step well, so the system seems unstable or chaotic: no free run lasts.")
    return lines


def _report(entries: list[Entry], fit: Fit, logged: Layout, count: int, notes: list[str]) -> ModelReport:
    """On the first of `entries`, which became `fit` on `count` transitions."""
    layout = fit.layout
    data = fit.data
    free_run = entries[0].free_run
    componentwise, euclidean, tested, window = _largest_errors(entries[0].fit)
    lines = [
        fit.candidate.regressor.describe(layout.variables, [f"{name}'" for name in layout.outputs]),
        *_comparison(entries, logged),
        f"The states are noisy, so errors in the rates are averaged over up to {window} steps." if window > 1 else "",
        *notes,
    ]
    return ModelReport(
        tuple(componentwise.tolist()),
        euclidean,
        "\n".join(filter(None, lines)),
        count,
        tested,
        Coverage.of(data.states.reshape(-1, layout.width), layout.periods),
        Coverage.of(data.controls.reshape(-1, layout.control_width), [0.0] * layout.control_width),
        delays=tuple(fit.timing.delays.tolist()),
        parameters_seen=Coverage.of(data.parameters, [0.0] * data.parameters.shape[1])
        if data.parameters.size
        else None,
        free_run_error=() if free_run is None else tuple(free_run.errors.tolist()),
        mean_error=() if free_run is None else tuple(free_run.mean_errors.tolist()),
    )


@torch.no_grad()
def identify(
    data: Transitions,
    *,
    model: str = "auto",
    extra_states: int | str = 0,
    periodic: Sequence[int] | Mapping[int, float] | None = None,
    structure: Chain | None = None,
    seed: int = 0,
) -> Model:
    """Learn dx/dt = f(t, x, u), or f(t, x, u, p). It can be given as `Problem(dynamics=...)`; print it to see it.

    Args:
        model: "sparse" (polynomials, sines and cosines), "neural" (an ensemble), or "auto" for whichever
            does better on held-out data.
        extra_states: how many states to add after the logged ones, for what the log lacks; or "auto" for as many as
            improve the free run on held-out data.
        periodic: the coordinates that are angles in radians, or a mapping from coordinate to period.
        structure: a `Chain` or `Ring`. All sites then share one local model, which works at any length.
        seed: for the networks' first weights.
    """
    if not isinstance(data, Transitions):
        raise TypeError(f"identify needs sdpi_rl.Transitions, got {type(data).__name__}. See Transitions.from_csv.")
    if model not in KINDS:
        raise ValueError(f"model must be one of {KINDS}, got {model!r}.")
    layout = make_layout(data, periodic, structure)
    check_identifiable(data, layout)
    extra_states = _checked_extra_states(extra_states, model, data, layout)
    seed = whole_number("seed", seed, 0)

    plain = Form(linear=is_step_test(data))
    extended = from_rest(data) if plain.linear else data
    extended = replace(extended, places=np.arange(len(extended)))
    contest = Contest(extended, layout, best_timing(extended, layout, plain), plain)
    entries = contest.ranked(model, extra_states, seed)
    best = entries[0]
    fit = contest.final(best)

    samples = Source(fit.data, fit.layout).limited(4_000).samples(fit.candidate.regressor)
    found = [
        *(findings.free_run_findings(best, layout) or findings.poor_steps(best, layout)),
        *([] if extra_states else findings.missing_state(best, contest.with_more_states(best))),
        *findings.idle_controls(fit.candidate, fit.layout, samples),
        *findings.dead_times(layout, fit.timing, float(np.median(data.dt))),
        *findings.not_excited(layout, Source(contest.timing.data, layout).limited(4_000).samples(None)),
    ]
    cautions = tuple(each.caution for each in found)
    used = contest.timing.data if best.system is None else extended
    for warning in cautions if used.dropped == data.dropped else (used.losses, *cautions):
        warnings.warn(warning, stacklevel=3)
    added = len(extended) - len(data)
    notes = [
        f"The step test was taken to start at rest, and {added} steps at rest were put before it." if added else "",
        *fit.timing.notes(layout),
        used.losses,
        *cautions,
    ]
    result = Model(fit)
    result.plant = plant_of(fit, samples)
    result.report = replace(
        _report(entries, fit, layout, len(used) - added, notes),
        faults=tuple(each.fault for each in found if each.fault),
        cautions=cautions,
    )
    return result

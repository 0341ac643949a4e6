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
from sdpi_rl.dynamics.choice import KINDS, Candidate, compare_models, noise_window
from sdpi_rl.dynamics.coverage import Coverage
from sdpi_rl.dynamics.excitation import from_rest, is_step_test
from sdpi_rl.dynamics.findings import POOR, dead_times, hidden_state, idle_controls, not_excited
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.model import Model
from sdpi_rl.dynamics.noise import averaged
from sdpi_rl.dynamics.report import ModelReport
from sdpi_rl.dynamics.samples import Source, split, stretches
from sdpi_rl.dynamics.screening import check_identifiable
from sdpi_rl.dynamics.sparse_fit import refit
from sdpi_rl.dynamics.terms import SparseSum
from sdpi_rl.dynamics.timing import Timing, best_timing
from sdpi_rl.dynamics.transitions import Transitions
from sdpi_rl.problem import Chain

NO_EFFECT = "has no effect in the learned model"
_MOST_VARIABLES = 600  # the search for terms grows with its cube


def _names(given: Sequence[str], letter: str, count: int) -> list[str]:
    return list(given) or ([letter] if count == 1 else [f"{letter}{k + 1}" for k in range(count)])


def make_layout(
    data: Transitions, periodic: Sequence[int] | Mapping[int, float] | None, structure: Chain | None
) -> Layout:
    """The variables of a model of `data`, after checking `periodic` and `structure` against them."""
    dim, control_dim = data.states.shape[1], data.controls.shape[1]
    periods, parameters = [0.0] * dim, _names(data.parameter_names, "p", data.parameters.shape[1])
    for index in () if periodic is None else periodic:
        if whole_number("A periodic coordinate", index, 0) >= dim:
            raise ValueError(f"periodic names coordinate {index}, but the last is {dim - 1}.")
        periods[index] = positive_number("A period", periodic[index]) if isinstance(periodic, Mapping) else math.tau
    if structure is None:
        remedy = "For a chain of identical sites, give structure=Chain(...)."
        limits.require_at_most("The number of states and controls", dim + control_dim, _MOST_VARIABLES, remedy)
        states, controls = _names(data.state_names, "x", dim), _names(data.control_names, "u", control_dim)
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
    states, controls = _names((), "x", width), _names((), "u", control_dim // actuators)
    return Layout(states, controls, periods[:width], structure, parameters)


def _envelopes(held_out: Source, best: Candidate, window: int) -> tuple[np.ndarray, float, int]:
    """The largest error of each coordinate and of the whole vector, and how many transitions were tested."""
    (count, dim), width = held_out.data.states.shape, held_out.layout.width
    data, sites = held_out.data.take(stretches(count, max(64, 1_000_000 // dim))), dim // width
    samples = Source(data, held_out.layout).samples(best.regressor)
    errors = samples.errors(best.regressor).reshape(width * sites, len(data))
    errors = averaged(errors, samples.dt[: len(data)], samples.linked[: len(data)], window)
    by_site = np.abs(errors).reshape(width, -1).max(1)
    return np.tile(by_site, sites), float(np.linalg.norm(errors, axis=0).max()), len(data)


def _findings(timing: Timing, layout: Layout, best: Candidate) -> tuple[list[str], list[str]]:
    """The faults, as clauses, and the cautions, as sentences."""
    samples = Source(timing.data, layout).limited(4_000).samples(best.regressor)
    cautions = dead_times(layout, timing.delays, float(np.median(timing.data.dt))) + not_excited(layout, samples)
    faults = []
    for name in idle_controls(best, layout, samples):
        faults.append(f"the control {name!r} {NO_EFFECT}")
        cautions.append(
            f"The control {name!r} has no effect in the model, so no policy can use it. Check the column, or record "
            "data in which it changes more, and for longer than the system takes to respond."
        )
    poor = best.errors.max() > POOR
    if rate := hidden_state(best, layout, samples):
        faults += ["the learned model seems to lack a state"] * bool(poor)
        cautions.append(
            f"A state seems to be missing: {rate}' differs between visits to the same states and inputs, and changes "
            f"smoothly along each. Add what else it depends on, such as the speed of {rate}, to states, or a "
            "measured disturbance to parameters."
        )
    if poor:
        cautions.append(
            f"The held-out error in {layout.outputs[best.errors.argmax()]}' is {best.errors.max():.0%} of its "
            "size. The data may be noisy, too few or too far apart, or a state or an input may be missing."
        )
    return faults, cautions


@torch.no_grad()
def identify(
    data: Transitions,
    *,
    model: str = "auto",
    periodic: Sequence[int] | Mapping[int, float] | None = None,
    structure: Chain | None = None,
    seed: int = 0,
) -> Model:
    """Learn dx/dt = f(t, x, u), or f(t, x, u, p). It can be given as `Problem(dynamics=...)`; print it to see it.

    Args:
        model: "sparse" (polynomials, sines and cosines), "neural" (an ensemble), or "auto" for whichever
            does better on held-out data.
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
    seed = whole_number("seed", seed, 0)
    plain = Form(linear=is_step_test(data))
    extended = from_rest(data) if plain.linear else data
    timing = best_timing(extended, layout, plain)
    kept, added = timing.data, len(extended) - len(data)
    if kept.dropped != data.dropped:
        warnings.warn(kept.losses, stacklevel=3)
    training, held_out = split(kept, layout)
    candidates = compare_models(training, held_out, timing.model, plain, model, seed)
    best = candidates[0]
    window = noise_window(training.limited(20_000).samples(best.regressor), best.regressor)
    componentwise, euclidean, tested = _envelopes(held_out, best, window)
    if isinstance(best.regressor, SparseSum):
        best = replace(best, regressor=refit(Source(kept, layout), best.regressor))

    faults, cautions = _findings(timing, layout, best)
    scores = "; ".join(f"{candidate.name}: {candidate.errors.max():.2g}" for candidate in candidates)
    lines = [
        best.regressor.describe(layout.variables, [f"{name}'" for name in layout.outputs]),
        f"Relative held-out error, the model in use first. {scores.capitalize()}.",
        f"The states are noisy, so errors are averaged over up to {window} steps." * (window > 1),
        f"The step test was taken to start at rest, and {added} steps at rest were put before it." * (added > 0),
        *timing.notes,
        kept.losses,
        *cautions,
    ]
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
    result = Model(best, layout, kept)
    result.report = ModelReport(
        tuple(componentwise.tolist()),
        euclidean,
        "\n".join(filter(None, lines)),
        len(kept) - added,
        tested,
        Coverage.of(kept.states.reshape(-1, layout.width), layout.periods),
        Coverage.of(kept.controls.reshape(-1, layout.control_width), [0.0] * layout.control_width),
        tuple(faults),
        tuple(cautions),
        tuple(timing.delays.tolist()),
        Coverage.of(kept.parameters, [0.0] * kept.parameters.shape[1]) if kept.parameters.size else None,
    )
    return result

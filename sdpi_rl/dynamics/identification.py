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
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.model import Model
from sdpi_rl.dynamics.noise import averaged
from sdpi_rl.dynamics.report import Coverage, ModelReport
from sdpi_rl.dynamics.samples import Source, split, stretches
from sdpi_rl.dynamics.screening import best_timing, check_identifiable, without_jumps
from sdpi_rl.dynamics.sparse_fit import refit
from sdpi_rl.dynamics.terms import SparseSum
from sdpi_rl.dynamics.transitions import Transitions
from sdpi_rl.problem import Chain

_MOST_VARIABLES = 600  # the search for terms grows with its cube
_POOR = 0.3  # a held-out error, relative to the rate, that deserves a warning


def _names(given: Sequence[str], letter: str, count: int) -> list[str]:
    return list(given) or ([letter] if count == 1 else [f"{letter}{k + 1}" for k in range(count)])


def make_layout(
    data: Transitions, periodic: Sequence[int] | Mapping[int, float] | None, structure: Chain | None
) -> Layout:
    """The variables of a model of `data`, after checking `periodic` and `structure` against them."""
    dim, control_dim = data.states.shape[1], data.controls.shape[1]
    periods = [0.0] * dim
    for index in () if periodic is None else periodic:
        if whole_number("A periodic coordinate", index, 0) >= dim:
            raise ValueError(f"periodic names coordinate {index}, but the last is {dim - 1}.")
        periods[index] = positive_number("A period", periodic[index]) if isinstance(periodic, Mapping) else math.tau
    if structure is None:
        remedy = "For a chain of identical sites, give structure=Chain(...)."
        limits.require_at_most("The number of states and controls", dim + control_dim, _MOST_VARIABLES, remedy)
        return Layout(_names(data.state_names, "x", dim), _names(data.control_names, "u", control_dim), periods, None)
    if not isinstance(structure, Chain):
        raise TypeError(f"structure must be an sdpi_rl.Chain or Ring, got {structure!r}.")
    width = structure.states_per_site
    actuators = structure.actuators(max(1, dim // width))
    if dim % width or control_dim % actuators or periods != periods[:width] * (dim // width):
        raise ValueError(
            f"{structure} needs the same states, periodic coordinates and controls at each site and actuator, "
            f"but the data have {dim} states and {control_dim} controls."
        )
    return Layout(_names((), "x", width), _names((), "u", control_dim // actuators), periods[:width], structure)


def _envelopes(held_out: Source, best: Candidate, window: int) -> tuple[np.ndarray, float, int]:
    """The largest error of each coordinate and of the whole vector, and how many transitions were tested."""
    (count, dim), width = held_out.data.states.shape, held_out.layout.width
    data, sites = held_out.data.take(stretches(count, max(64, 1_000_000 // dim))), dim // width
    samples = Source(data, held_out.layout).samples(best.regressor)
    errors = samples.errors(best.regressor).reshape(width * sites, len(data))
    errors = averaged(errors, samples.dt[: len(data)], samples.linked[: len(data)], window)
    by_site = np.abs(errors).reshape(width, -1).max(1)
    return np.tile(by_site, sites), float(np.linalg.norm(errors, axis=0).max()), len(data)


@torch.no_grad()
def identify(
    data: Transitions,
    *,
    model: str = "auto",
    periodic: Sequence[int] | Mapping[int, float] | None = None,
    structure: Chain | None = None,
    seed: int = 0,
) -> Model:
    """Learn dx/dt = f(t, x, u). The result can be given as `Problem(dynamics=...)`; print it to see it.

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
    kept, first = without_jumps(data, layout)
    if len(kept) < len(data):
        warnings.warn(kept.losses, stacklevel=3)
    kept, first, timing = best_timing(kept, layout, first)
    training, held_out = split(kept, layout)
    candidates = compare_models(training, held_out, first, Form(), model, seed)
    best = candidates[0]
    window = noise_window(training.limited(20_000).samples(best.regressor), best.regressor)
    componentwise, euclidean, tested = _envelopes(held_out, best, window)
    if isinstance(best.regressor, SparseSum):
        best = replace(best, regressor=refit(Source(kept, layout), best.regressor))

    scores = "; ".join(f"{candidate.name}: {candidate.errors.max():.2g}" for candidate in candidates)
    lines = [
        best.regressor.describe(layout.variables, [f"{name}'" for name in layout.outputs]),
        f"Relative held-out error, the model in use first. {scores.capitalize()}.",
        f"The states are noisy, so errors are averaged over up to {window} steps." * (window > 1),
        timing,
        kept.losses,
    ]
    if best.errors.max() > _POOR:
        warnings.warn(
            f"The held-out error in {layout.outputs[best.errors.argmax()]}' is {best.errors.max():.0%} of its "
            "size. The data may be noisy, too few or too far apart, or a state or an input may be missing.",
            stacklevel=3,
        )
    result = Model(best, layout, kept)
    result.report = ModelReport(
        tuple(componentwise.tolist()),
        euclidean,
        "\n".join(filter(None, lines)),
        len(kept),
        tested,
        Coverage.of(kept.states.reshape(-1, layout.width), layout.periods),
        Coverage.of(kept.controls.reshape(-1, layout.control_width), [0.0] * layout.control_width),
    )
    return result

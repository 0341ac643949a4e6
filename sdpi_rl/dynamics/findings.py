"""What a user must be told about a fitted model before a controller is built on it."""

from __future__ import annotations

import numpy as np
import torch

from sdpi_rl.dynamics.choice import Candidate
from sdpi_rl.dynamics.excitation import unexcited_pairs
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.samples import Samples
from sdpi_rl.dynamics.terms import SparseSum

POOR = 0.3  # a held-out error, relative to the rate, that deserves a warning
_NOTICEABLE = 0.1  # a smaller one is not worth a search for a missing state
_HIDDEN = 1.2  # a wrong formula and noise both give a contrast between visits of at most 1
_WINDOWS = (1, 2, 4, 8)  # steps averaged: more remove more noise, but blur a fast state
_LEAST_VISITS, _SAME_VISIT = 20, 12  # places seen twice; and the averaged steps within which it is the same visit
_NEARLY_FIXED = 0.05  # the share of a control's spread that the other variables leave unexplained
_MOST_COMPARED = 64  # variables: that check is one regression for each control


def idle_controls(best: Candidate, layout: Layout, samples: Samples) -> list[str]:
    """The controls that move no rate of the model by more than its own error could."""
    z, idle = samples.middle, []
    rates = best.regressor(z).numpy()
    # A sparse model has a term only where the data demand it, while a network always responds a little.
    least = (1e-9 if isinstance(best.regressor, SparseSum) else best.errors.clip(max=1) / 10) * rates.std(1)
    places = [k for k, variable in enumerate(layout.variables) if variable.kind == "control"]
    others = torch.from_numpy(np.random.default_rng(0).permutation(z.shape[1]))
    for k, name in enumerate(layout.names["control"]):
        own, moved = places[k :: layout.control_width], z.clone()
        moved[own] = z[own][:, others]
        if (np.abs(best.regressor(moved).numpy() - rates).max(1) <= least).all():
            idle.append(name)
    return idle


def hidden_state(best: Candidate, layout: Layout, samples: Samples) -> str | None:
    """The rate that shows a missing state most clearly, if one does.

    A wrong formula errs alike whenever the system is at one place, and noise errs anew at every step. A missing
    state makes errors that are alike along one visit, and differ between visits.
    """
    if best.errors.max() < _NOTICEABLE or layout.structure is not None or not samples.linked.any():
        return None
    shown = [variable.kind != "time" or best.form.timed for variable in layout.variables]
    errors, z = samples.errors(best.regressor), samples.middle.numpy()[shown]
    contrast = np.max([_contrast(errors, z, samples.linked, window) for window in _WINDOWS], axis=0)
    contrast[best.errors < _NOTICEABLE] = 0
    return layout.outputs[contrast.argmax()] if contrast.max() > _HIDDEN else None


def _contrast(errors: np.ndarray, z: np.ndarray, linked: np.ndarray, window: int) -> np.ndarray:
    """For each rate: how much errors differ between visits over how much along one, less what chance could give."""
    from scipy.spatial import KDTree

    count, run, nothing = len(linked) // window, np.cumsum(~linked), np.zeros(len(errors))
    if count < 2 * _LEAST_VISITS:
        return nothing
    errors, z = (each[:, : count * window].reshape(len(each), count, window).mean(2).T for each in (errors, z))
    z, run, here = z / (z.std(0) + 1e-100), run[window - 1 :: window], np.arange(count)
    distances, near = KDTree(z).query(z, k=2 * _SAME_VISIT + 2)
    other = ((np.abs(near - here[:, None]) > _SAME_VISIT) | (run[near] != run[:, None])).argmax(1)
    distance, revisit = distances[here, other], near[here, other]
    # The first later step of the same visit that lies as far away.
    ahead = np.minimum(here[:, None] + np.arange(1, _SAME_VISIT + 1), count - 1)
    as_far = (np.linalg.norm(z[ahead] - z[:, None], axis=2) >= distance[:, None]) & (run[ahead] == run[:, None])
    later, paired = ahead[here, as_far.argmax(1)], as_far.any(1)
    if paired.sum() < _LEAST_VISITS:
        return nothing
    between, along = (np.abs(errors - errors[each])[paired].mean(0) for each in (revisit, later))
    return between / (along + 1e-100) - 3 / np.sqrt(paired.sum())


def not_excited(layout: Layout, samples: Samples) -> list[str]:
    """A sentence on each thing that the data did not show."""
    z, variables = samples.middle.numpy(), layout.variables
    said: list[str] = []
    if layout.structure is not None:
        return said
    pairs = unexcited_pairs(variables, z)
    for k, variable in enumerate(variables):
        if variable.kind == "parameter" and not np.ptp(z[k]):
            said.append(f"The parameter {variable.name!r} never varies in the data, so the model ignores it.")
        if variable.kind != "control":
            continue
        if states := [repr(each.name) for j, each in enumerate(variables) if each.kind == "state" and (k, j) in pairs]:
            level = z[k, np.abs(z[k] - np.median(z[k])).argmin()]
            said.append(
                f"The data do not excite {', '.join(states)} at two values of {variable.name!r}, as in a single step "
                f"test (most rows have {level:g}). The model is the simplest that fits: it assumes that the effect of "
                f"{variable.name!r} is the same in every state. Record a step back as well, to check that."
            )
        if len(variables) > _MOST_COMPARED:
            continue
        rest = z[[j for j, each in enumerate(variables) if j != k and each.kind != "time"]]
        rest = ((rest - rest.mean(1, keepdims=True)) / (rest.std(1, keepdims=True) + 1e-100)).T
        own = z[k] - z[k].mean()
        if (own - rest @ np.linalg.lstsq(rest, own, rcond=None)[0]).std() < _NEARLY_FIXED * own.std():
            said.append(
                f"The control {variable.name!r} nearly follows the states and the other inputs, as under feedback, so "
                "the data hardly excite it and its effect is uncertain. Add a random signal to it."
            )
    return said


def dead_times(layout: Layout, delays: np.ndarray, step: float) -> list[str]:
    """A sentence on each input that acts late, with what that means for a controller."""
    inputs = [(kind, name) for kind in ("control", "parameter") for name in layout.names[kind]]
    advice = {
        "control": "A policy trained on it does not know of the wait, and may overshoot or oscillate. Give it the "
        "state that the model predicts that far ahead, from the controls already sent.",
        "parameter": "Give it the value measured that long ago.",
    }
    return [
        f"The {kind} {name!r} acts after a dead time of {delay:.4g} ({delay / step:.3g} samples), or through a lag "
        f"that the log lacks. The model is fitted with that delay, and takes {name!r} as it arrives. {advice[kind]}"
        for (kind, name), delay in zip(inputs, delays)
        if delay
    ]

"""What a user must be told about a fitted model before a controller is built on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from sdpi_rl.dynamics.choice import Candidate
from sdpi_rl.dynamics.contest import Entry
from sdpi_rl.dynamics.excitation import unexcited_pairs
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.samples import Samples
from sdpi_rl.dynamics.terms import SparseSum
from sdpi_rl.dynamics.timing import InputTiming

NO_EFFECT = "has no effect in the learned model"
FREE_RUN = "the learned model's free run"
POOR = 0.3  # a held-out error, relative to the rate or to the mean's error, that deserves a warning
_MUCH_BETTER = 0.6  # of a free run's error
_NEARLY_FIXED = 0.05  # the share of a control's spread that the other variables leave unexplained
_MOST_COMPARED = 64  # variables: that check is one regression for each control


class Finding(NamedTuple):
    """A sentence to warn with, and a clause for the agent's diagnosis if no policy for the model can be trusted."""

    caution: str
    fault: str = ""


def idle_controls(best: Candidate, layout: Layout, samples: Samples) -> list[Finding]:
    """The controls that move no rate of the model by more than its own error could."""
    z = samples.middle
    idle = []
    rates = best.regressor(z).numpy()
    # A sparse model has a term only where the data demand it, while any other always responds a little.
    is_sparse = isinstance(best.regressor, SparseSum) and best.form.extra_states is None
    least = (1e-9 if is_sparse else best.errors.clip(max=1) / 10) * rates.std(1)
    places = [k for k, variable in enumerate(layout.variables) if variable.kind == "control"]
    others = torch.from_numpy(np.random.default_rng(0).permutation(z.shape[1]))
    for k, name in enumerate(layout.names["control"]):
        own = places[k :: layout.control_width]
        moved = z.clone()
        moved[own] = z[own][:, others]
        if (np.abs(best.regressor(moved).numpy() - rates).max(1) <= least).all():
            caution = (
                f"The control {name!r} has no effect in the model, so no policy can use it. Check the column, or "
                "record data in which it changes more, and for longer than the system takes to respond."
            )
            idle.append(Finding(caution, f"the control {name!r} {NO_EFFECT}"))
    return idle


def free_run_findings(best: Entry, layout: Layout) -> list[Finding]:
    """What is wrong with the model's free run."""
    if best.free_run is None or not best.failures.any() or best.is_unpredictable:
        return []
    worst = int((best.free_run.relative + best.free_run.diverged).argmax())
    what = "diverges" if best.free_run.diverged[worst] else "is no better than the mean"
    fault = f"{FREE_RUN} {what} for {layout.outputs[worst]!r}"
    advice = "A state or an input may be missing: try extra_states='auto', or add measured disturbances as parameters."
    if best.fit.candidate.form.extra_states:
        advice = "An input may be missing, or may have changed too little. Add measured disturbances as parameters."
    return [Finding(f"On held-out data, {fault}. {advice}", fault)]


def missing_state(best: Entry, larger: Entry | None) -> list[Finding]:
    """Whether a model with extra states, `larger`, predicts far better."""
    if larger is None or best.free_run is None or larger.free_run is None:
        return []
    with_less = best.free_run.relative
    with_more = larger.free_run.relative
    if with_more.mean() > _MUCH_BETTER * min(with_less.mean(), 1):
        return []
    caution = (
        f"A state seems to be missing: a model with extra states has {with_more.mean() / with_less.mean():.0%} of this "
        "one's error in a free run. Give extra_states='auto', or add the state to the log."
    )
    return [Finding(caution, "the learned model seems to lack a state" if with_less.max() > POOR else "")]


def poor_steps(best: Entry, layout: Layout) -> list[Finding]:
    """Whether the model misses much of a rate, where no good free run shows that to be harmless."""
    errors = best.fit.candidate.errors[: layout.width]
    if errors.max() <= POOR or (best.free_run is not None and best.free_run.relative.max() <= POOR):
        return []
    caution = (
        f"The held-out error in {layout.outputs[errors.argmax()]}' is {errors.max():.0%} of its size. The data may be "
        "noisy, too few or too far apart, or a state or an input may be missing."
    )
    return [Finding(caution)]


def not_excited(layout: Layout, samples: Samples) -> list[Finding]:
    """A sentence on each thing that the data did not show."""
    z = samples.middle.numpy()
    variables = layout.variables
    said: list[str] = []
    if layout.structure is not None:
        return []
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
    return [Finding(sentence) for sentence in said]


def dead_times(layout: Layout, timing: InputTiming, step: float) -> list[Finding]:
    """A sentence on each input that acts late, with what that means for a controller."""
    inputs = [(kind, name) for kind in ("control", "parameter") for name in layout.names[kind]]
    longest = timing.delays[: layout.control_width].max()
    said = []
    for (kind, name), delay in zip(inputs, timing.delays):
        if kind == "control" and longest - delay > step:
            said.append(
                f"The control {name!r} acts {longest - delay:.4g} sooner than the slowest, whose dead time is the one "
                "in model.plant. Hold this control back by that much."
            )
        if delay > step / 10:
            advice = "Give it the value measured that long ago."
            if kind == "control":
                advice = "Train with plant=model.plant, so that the controller allows for the controls already sent."
            said.append(
                f"The {kind} {name!r} acts after a dead time of {delay:.4g} ({delay / step:.3g} samples), or through a "
                f"lag that the log lacks. The model takes it as it arrives. {advice}"
            )
    return [Finding(sentence) for sentence in said]

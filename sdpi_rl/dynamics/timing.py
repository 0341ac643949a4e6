"""When a logged input acted: held from its row, smoothly, before its row, or after a dead time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sdpi_rl.dynamics.dead_time import arrived, likeliest_delays
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.samples import Source, split
from sdpi_rl.dynamics.screening import least_transitions, without_jumps
from sdpi_rl.dynamics.sparse_fit import fit_sparse
from sdpi_rl.dynamics.terms import SparseSum
from sdpi_rl.dynamics.transitions import Transitions

_LEADS = (0.5, 1.0)  # for inputs that change smoothly between rows, and for those that act before their row
_EXACT = 2e-4  # a relative error that leaves nothing for another timing to explain
# A dead time must lower the log of the errors by this much, and the log-likelihood by more than chance would.
_LEAST_GAIN = 0.03
_LEAST_EVIDENCE = 15.0
_PASSES = 2  # the second knows the noise, which a model with the wrong timing cannot tell from its own errors


@dataclass(frozen=True)
class InputTiming:
    """When each control, and then each parameter, acts."""

    leads: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the share of the next row's value in a step
    delays: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def acting(self, data: Transitions) -> Transitions:
        """`data` with the inputs that act in each step. A run's first and last stand in for those beyond it."""
        if data.logged and self.leads.any():
            now = data.inputs
            then = np.where(np.append(data.starts[1:], True)[:, None], now, np.roll(now, -1, axis=0))
            data = data.with_inputs(now + self.leads * (then - now))
        return data.with_inputs(arrived(data, self.delays)[0]) if self.delays.any() else data

    def notes(self, layout: Layout) -> list[str]:
        """A sentence on each input that is not held from its row."""
        names = layout.names["control"] + layout.names["parameter"]
        return [
            f"{name!r} was taken to "
            + ("act before its row" if lead > 3 / 4 else "change smoothly between rows")
            + ", which fits better than holding it from its row."
            for name, lead in zip(names, self.leads)
            if lead > 1 / 4
        ]


@dataclass(frozen=True)
class Timing:
    """Data whose inputs are those that acted in each step, and a first model of them."""

    data: Transitions
    model: SparseSum
    inputs: InputTiming


def _misfit(data: Transitions, layout: Layout, model: SparseSum) -> float:
    samples = split(data, layout)[1].limited(20_000).samples(model)
    return float((samples.errors(model).std(1) / (samples.targets.std(1) + 1e-100)).max())


def _surprise(data: Transitions, layout: Layout, model: SparseSum) -> tuple[float, int]:
    """Minus the log-likelihood of a step, with a price for the model's terms, and the number of steps looked at."""
    samples = Source(data, layout).limited(20_000).samples(model)
    errors = samples.errors(model)
    count = len(samples.dt)
    total = int(model.coefficients.count_nonzero()) * np.log(count) / (2 * count)
    for outputs, weighting in samples.weightings(model):
        spread = weighting(errors[outputs]).std(1) + _EXACT * weighting(samples.targets[outputs]).std(1) + 1e-100
        total += (np.log(spread) + np.log(weighting.factor[0]).mean()).sum()
    return float(total), count


def _between_rows(timing: Timing, layout: Layout, form: Form, kind: str) -> Timing:
    """The reading of a log's controls or parameters that fits best. Another must halve the error of holding them."""
    data = timing.data
    best = timing
    followed = np.flatnonzero(data.linked[1:])
    columns = (np.arange(data.inputs.shape[1]) < data.controls.shape[1]) == (kind == "control")
    if not data.logged or not columns.any() or len(followed) < max(20, len(data) / 2):
        return best
    to_beat = _misfit(data, layout, timing.model) / 2
    for share in _LEADS if 2 * to_beat > _EXACT else ():
        now = data.inputs[followed]
        then = data.inputs[followed + 1]
        retimed = data.take(followed).with_inputs(now + share * columns * (then - now))
        model = fit_sparse(split(retimed, layout)[0], form, timing.model)
        if (error := _misfit(retimed, layout, model)) < to_beat and np.ptp(retimed.controls, axis=0).all():
            inputs = replace(timing.inputs, leads=timing.inputs.leads + share * columns)
            best = Timing(retimed, model, inputs)
            to_beat = error
    return best


def _delayed(data: Transitions, delays: np.ndarray, form: Form) -> tuple[Transitions, np.ndarray]:
    """The steps whose delayed inputs are known, with those inputs, and which steps they are."""
    inputs, known = arrived(data, delays)
    known |= form.linear  # a step test starts at rest
    lost = {} if known.all() else {"delayed inputs that were not logged": int((~known).sum())}
    return replace(data.with_inputs(inputs).take(known), dropped=data.dropped | lost), known


def _after_dead_time(timing: Timing, layout: Layout, form: Form) -> Timing:
    """The same, or the data with their inputs delayed if that makes them much likelier."""
    data = timing.data
    best = timing
    if data.rates is not None or layout.structure is not None or _misfit(data, layout, timing.model) < _EXACT:
        return best
    for _ in range(_PASSES):
        delays = likeliest_delays(data, layout, best.model, best.inputs.delays, at_rest=form.linear)
        if np.allclose(delays, best.inputs.delays, rtol=0, atol=0.02 * np.median(data.dt)):
            break
        retimed, known = _delayed(data, delays, form)
        if len(retimed) < least_transitions(layout.width, layout.control_width):
            break
        model = fit_sparse(split(retimed, layout)[0], form)
        (before, _) = _surprise(data.take(known), layout, timing.model)
        (after, count) = _surprise(retimed, layout, model)
        if before - after < max(_LEAST_GAIN, _LEAST_EVIDENCE / count):
            break
        best = Timing(retimed, model, replace(timing.inputs, delays=delays))
    return best


def best_timing(data: Transitions, layout: Layout, form: Form) -> Timing:
    """The data without their jumps, and with each input where it acted."""
    timing = Timing(*without_jumps(data, layout, form), InputTiming(*np.zeros((2, data.inputs.shape[1]))))
    timing = _between_rows(timing, layout, form, "control")
    delayed = _after_dead_time(timing, layout, form)
    if delayed.inputs.delays.any() and len(timing.data) < len(data) and not timing.inputs.leads.any():
        # What looked like jumps may have been the delayed responses, so they are judged again.
        delayed = Timing(*without_jumps(_delayed(data, delayed.inputs.delays, form)[0], layout, form), delayed.inputs)
    return _between_rows(delayed, layout, form, "parameter")

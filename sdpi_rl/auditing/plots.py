"""The figures of the audit page."""

from __future__ import annotations

import base64
import io
import warnings
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import torch
from matplotlib.figure import Figure

from sdpi_rl.auditing.slices import VALUE, Slices
from sdpi_rl.auditing.trials import Evidence, Trial
from sdpi_rl.envs.marks import LEGEND, PLAIN_TEXT, draw_marks
from sdpi_rl.problem import Problem
from sdpi_rl.problem.functions import describe

_STYLE = PLAIN_TEXT | {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_VIEW = 3  # how far a panel reaches beyond the audited curve, in multiples of its range
_MOST_LINES = 16  # with more states than this, trajectories are drawn as maps


class Picture(NamedTuple):
    """A figure, as a PNG in base64."""

    title: str
    caption: str
    png: str


def _panels(count: int, height: float = 2.9, columns: int = 4) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(min(11, 4.4 * columns), height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _paired(trials: dict[str, Trial], evidence: Evidence) -> Figure | None:
    costs = [(name, np.where(trial.breaches > 1, np.inf, trial.costs)) for name, trial in trials.items()]
    (audited, ours), *others = costs
    if evidence.predicted is not None:
        others.append(("predicted value", evidence.predicted))
    others = [(name, theirs) for name, theirs in others if (np.isfinite(ours) & np.isfinite(theirs)).any()]
    if not others:
        return None
    figure, panels = _panels(len(others))
    for index, (axes, (name, theirs)) in enumerate(zip(panels, others), 1):
        finite = np.isfinite(ours) & np.isfinite(theirs)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.scatter(ours[finite], theirs[finite] - ours[finite], s=12, color=f"C{index}")
        title = name if finite.all() else f"{name}\n({(~finite).sum()} diverged or violate)"
        axes.set(title=title, xlabel=f"cost of {audited}")
        axes.ticklabel_format(scilimits=(-3, 5))
    panels[0].set_ylabel(f"excess over {audited}")
    return figure


def _lines(trials: dict[str, Trial], problem: Problem | None) -> tuple[Figure, bool]:
    """A panel for each state and control, and whether any has marks. With no `problem` they are an env's own."""
    first, is_marked = next(iter(trials.values())), False
    states, controls = first.states.shape[1], min(first.controls.shape[1], _MOST_LINES)
    names = [*(f"observation[{i}]" for i in range(states)), *(f"action[{i}]" for i in range(controls))]
    if problem is not None:
        states, names = problem.moving, [*problem.state_names[: problem.moving], *problem.control_names]
    figure, panels = _panels(states + controls, 2.5)
    for index, trial in enumerate(trials.values()):
        style = {"color": f"C{index}", "linewidth": 1.1 if index else 2.6, "zorder": 2 + bool(index)}
        for axes, values in zip(panels[:states], trial.states.T):
            axes.plot(trial.times, values, **style)
        for axes, values in zip(panels[states:], trial.controls.T):
            axes.plot(trial.times, np.append(values, values[-1]), drawstyle="steps-post", **style)
    for i, (axes, name) in enumerate(zip(panels, names)):
        axes.set(title=name, xlabel="t" if problem else "step")
        # A baseline that runs away must not flatten the audited policy's curve.
        own = np.nan_to_num(axes.lines[0].get_ydata(), posinf=0, neginf=0)
        if i < states and (reach := _VIEW * np.ptp(own)) > 0:
            low, high = axes.get_ylim()
            axes.set_ylim(max(low, own.min() - reach), min(high, own.max() + reach))
        if problem is not None:
            times = np.linspace(0, max(trial.times[-1] for trial in trials.values()), len(first.times))
            rows = np.searchsorted(first.times, times - 1e-9 * times[-1]).clip(max=len(times) - 1)
            u = first.controls[rows.clip(max=len(first.controls) - 1)]
            is_marked |= draw_marks(axes, problem, times, first.states[rows], u, i)
    figure.legend(panels[0].lines[: len(trials)], list(trials), loc="outside upper center", ncols=6, frameon=False)
    return figure, is_marked


def _maps(trials: dict[str, Trial], per_site: int) -> Figure:
    first = next(iter(trials.values()))
    figure = Figure(figsize=(11, 0.5 + 1.35 * len(trials)), layout="constrained")
    grid = figure.subplots(len(trials), 2, sharex="col", sharey=True, squeeze=False)
    for column, (field, stride, label) in enumerate([("states", per_site, "site"), ("controls", 1, "control")]):
        own = np.nan_to_num(getattr(first, field)[:, ::stride], posinf=0, neginf=0)
        low, high = (own.min(), own.max()) if own.min() * own.max() > 0 else (-np.abs(own).max(), np.abs(own).max())
        for axes, (name, trial) in zip(grid[:, column], trials.items()):
            values = getattr(trial, field)[:, ::stride]
            extent = (-0.5, values.shape[1] - 0.5, 0, trial.times[-1])
            image = axes.imshow(values, "RdBu_r", aspect="auto", origin="lower", extent=extent, vmin=low, vmax=high)
            axes.set_title(f"{name}: {field}", loc="left", fontsize=9)
            axes.set_ylabel("" if column else "t")
        grid[-1, column].set_xlabel(label)
        figure.colorbar(image, ax=grid[:, column], aspect=40)
    return figure


def _slices(slices: Slices) -> Figure:
    figure, panels = _panels(len(slices.surfaces), 3.3)
    labels, points = list(slices.axes), list(slices.axes.values())
    for axes, (title, values) in zip(panels, slices.surfaces.items()):
        axes.set(title=title, xlabel=labels[0])
        if len(points) == 1:
            axes.plot(points[0], values)
        else:
            axes.set_ylabel(labels[1])
            figure.colorbar(axes.pcolormesh(*points, values.T, cmap="viridis" if title == VALUE else "RdBu_r"))
    return figure


def _picture(title: str, caption: str, figure: Figure) -> Picture:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return Picture(title, caption, base64.b64encode(image.getvalue()).decode())


def draw_figures(trials: dict[str, Trial], evidence: Evidence) -> list[Picture]:
    """Paired costs, the costliest episode, and slices of the value and the policy."""
    pictures, audited, problem = [], next(iter(trials)), evidence.problem if evidence.dt else None
    per_site = problem.structure.states_per_site if problem and problem.structure else 1
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show such a name in full
        if (paired := _paired(trials, evidence)) is not None:
            caption = f"One point for each initial state. Above the line, {audited} costs less."
            pictures.append(_picture("Paired costs", caption, paired))
        is_worst = trials[audited].breaches.max() > 1
        caption = (
            f"Episode {evidence.shown}, {'with the worst violation' if is_worst else 'the costliest'} for {audited}."
        )
        if problem is not None and problem.moving < problem.dim:
            p = torch.tensor(trials[audited].states[0, problem.moving :])
            caption += f" Its parameters are {describe('p', p, ())}."
        if (problem.moving if problem else trials[audited].states.shape[1]) > _MOST_LINES:
            part = " Each site's first state is shown." if per_site > 1 else ""
            pictures.append(_picture("Space-time maps", caption + part, _maps(trials, per_site)))
        else:
            figure, is_marked = _lines(trials, problem)
            pictures.append(_picture("Trajectories and controls", caption + f" {LEGEND}" * is_marked, figure))
        if evidence.slices is not None:
            caption = f"{audited} at t = 0, with any other states and parameters at the centre of their ranges."
            pictures.append(_picture("Slices", caption, _slices(evidence.slices)))
    return pictures

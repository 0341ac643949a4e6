"""An episode of many states as pictures: maps over space and time, snapshots of a field, and agents' paths."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sdpi_rl.auditing.figures.canvas import WIDTH, Picture, colours_of, panels, picture
from sdpi_rl.auditing.figures.layout import Layout, find_layout
from sdpi_rl.auditing.trials import Trial
from sdpi_rl.problem import Problem

_SNAPSHOTS = 6
_MOST_PATHS = 200
_MOST_CONTROL_CURVES = 4
_SHOWN_MOTION = 0.99  # the pictures end when the audited state has gone this share of its way


def _scale(values: np.ndarray) -> dict[str, Any]:
    """The colours for a quantity, from the audited policy's values. A rare extreme does not wash out the rest."""
    low, high = np.quantile(np.nan_to_num(values, posinf=0, neginf=0), [0.002, 0.998])
    if low * high > 0:
        return {"cmap": "viridis", "vmin": low, "vmax": high}
    size = max(-low, high) or 1.0
    return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}


def _times_of_motion(trial: Trial, shares: np.ndarray) -> np.ndarray:
    """When the state has gone these shares of its way. A field often does most of its moving early."""
    gone = np.linalg.norm(np.diff(trial.states, axis=0), axis=1).cumsum()
    if not gone[-1] > 0:
        return shares * trial.times[-1]
    return trial.times[np.searchsorted(np.insert(gone, 0, 0.0), shares * gone[-1])]


def _label(names: Sequence[str], indices: np.ndarray) -> str:
    return ", ".join([*(names[i] for i in indices[:2]), "..."])


def _maps(trials: dict[str, Trial], layout: Layout, names: Sequence[str]) -> Figure:
    """A row for each policy: each quantity, and then the controls, over time."""
    first = next(iter(trials.values()))
    colours = colours_of(trials)
    figure = Figure(figsize=(WIDTH, 1.2 + 1.4 * len(trials)), layout="constrained")
    grid = figure.subplots(len(trials), len(layout.quantities) + 1, sharex=True, sharey="col", squeeze=False)

    def fill(column: Any, title: str, values: list[np.ndarray]) -> None:
        for axes, trial, each in zip(column, trials.values(), values):
            extent = (0, trial.times[-1] or 1.0, -0.5, each.shape[1] - 0.5)
            image = axes.imshow(each.T, aspect="auto", origin="lower", extent=extent, **_scale(values[0]))
        column[0].set_title(title)
        figure.colorbar(image, ax=column, location="bottom", aspect=60 / grid.shape[1], pad=0.02)

    for column, indices in zip(grid.T, layout.quantities):
        fill(column, _label(names, indices), [trial.states[:, indices] for trial in trials.values()])
    if first.controls.shape[1] > _MOST_CONTROL_CURVES:
        fill(grid[:, -1], "controls", [trial.controls for trial in trials.values()])
    else:
        for axes, (name, trial) in zip(grid[:, -1], trials.items()):
            axes.plot(trial.times[:-1], trial.controls, drawstyle="steps-post", color=colours[name], linewidth=1.1)
        grid[0, -1].set_title("controls")
    for axes, name in zip(grid[:, 0], trials):
        axes.set_ylabel(name, color=colours[name], fontweight="bold")
    for axes in grid[-1]:
        axes.set(xlabel="t", xlim=(0, _times_of_motion(first, np.array([_SHOWN_MOTION]))[0] or None))
    return figure


def _snapshots(trials: dict[str, Trial], indices: np.ndarray, width: int) -> Figure:
    """A row for each policy: one quantity on its grid, at a few times."""
    first = next(iter(trials.values()))
    times = np.unique(_times_of_motion(first, np.linspace(0, _SHOWN_MOTION, _SNAPSHOTS)))
    figure = Figure(figsize=(WIDTH, 0.4 + 1.7 * len(trials)), layout="constrained")
    grid = figure.subplots(len(trials), len(times), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    scale = _scale(first.states[0 : len(first.states) : max(1, len(first.states) // 20), indices])
    for row, (name, trial), colour in zip(grid, trials.items(), colours_of(trials).values()):
        steps = np.searchsorted(trial.times, times).clip(max=len(trial.times) - 1)
        for axes, state in zip(row, trial.states[steps]):
            image = axes.imshow(state[indices].reshape(-1, width), origin="lower", **scale)
        row[0].set_ylabel(name, color=colour, fontweight="bold")
    for axes, t in zip(grid[0], times):
        axes.set_title(f"t = {t:.3g}")
    figure.colorbar(image, ax=grid, aspect=15 * len(trials), pad=0.02)
    return figure


def _paths(trials: dict[str, Trial], across: np.ndarray, up: np.ndarray, names: Sequence[str]) -> Figure:
    """A panel for each policy: every agent's path in the plane of two quantities."""
    figure, all_axes = panels(len(trials), 3.2)
    for axes, (name, trial), colour in zip(all_axes, trials.items(), colours_of(trials).values()):
        x = trial.states[:, across]
        y = trial.states[:, up]
        axes.plot(x, y, color=colour, linewidth=0.8, alpha=0.7)
        axes.scatter(x[0], y[0], s=14, facecolor="white", edgecolor=colour, zorder=3)
        axes.scatter(x[-1], y[-1], s=14, color=colour, zorder=3)
        axes.set(title=name, xlabel=_label(names, across), xlim=all_axes[0].get_xlim(), ylim=all_axes[0].get_ylim())
    all_axes[0].set_ylabel(_label(names, up))
    return figure


def draw_many_states(trials: dict[str, Trial], problem: Problem | None, caption: str) -> Iterator[Picture]:
    """The pictures that suit the problem's layout. With no `problem`, the states are an env's observations."""
    if problem is None:
        count = next(iter(trials.values())).states.shape[1]
        layout = Layout([np.arange(count)])
        names: Sequence[str] = [f"observation[{i}]" for i in range(count)]
    else:
        layout = find_layout(problem)
        names = problem.state_names
    if layout.width is not None:
        for indices in layout.quantities:
            grid = f"{_label(names, indices)} in rows of {layout.width}, which is how the dynamics couple them."
            yield picture("Snapshots of the field", f"{caption} {grid}", _snapshots(trials, indices, layout.width))
        return
    if len(layout.quantities) > 1 and len(layout.quantities[0]) <= _MOST_PATHS:
        figure = _paths(trials, layout.quantities[0], layout.quantities[1], names)
        yield picture("Paths", f"{caption} One curve for each agent or site, from the ring to the dot.", figure)
    yield picture("Space-time maps", f"{caption} Sites or agents run upwards.", _maps(trials, layout, names))

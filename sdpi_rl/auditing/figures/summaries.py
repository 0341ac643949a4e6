"""Figures of the audit as a whole: every episode's cost, and cuts through the policy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sdpi_rl.auditing.figures.canvas import Picture, colours_of, panels, picture
from sdpi_rl.auditing.slices import VALUE
from sdpi_rl.auditing.trials import Evidence, Trial


def draw_paired_costs(trials: dict[str, Trial], evidence: Evidence) -> Iterator[Picture]:
    """Each baseline's cost, and the predicted one, against the audited policy's."""
    colours = colours_of(trials)
    costs = [(name, np.where(trial.breaches > 1, np.inf, trial.costs), colours[name]) for name, trial in trials.items()]
    (audited, ours, own_colour), *others = costs
    if evidence.predicted is not None:
        others.append((f"what {audited} predicted", evidence.predicted, own_colour))
    others = [other for other in others if (np.isfinite(ours) & np.isfinite(other[1])).any()]
    if not others:
        return
    figure, all_axes = panels(len(others))
    for axes, (name, theirs, colour) in zip(all_axes, others):
        finite = np.isfinite(ours) & np.isfinite(theirs)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.scatter(ours[finite], theirs[finite] - ours[finite], s=12, color=colour)
        title = name if finite.all() else f"{name}\n({(~finite).sum()} diverged or violate)"
        axes.set(title=title, xlabel=f"cost of {audited}")
        axes.ticklabel_format(scilimits=(-3, 5))
        axes.yaxis.set_major_formatter("{x:.3g}")  # a common factor would be written over the title
    all_axes[0].set_ylabel(f"excess over {audited}")
    yield picture("Paired costs", f"One point for each initial state. Above the line, {audited} costs less.", figure)


def draw_slices(trials: dict[str, Trial], evidence: Evidence) -> Iterator[Picture]:
    """The value and a control, over one or two directions of the state."""
    if (slices := evidence.slices) is None:
        return
    audited = next(iter(trials))
    figure, all_axes = panels(len(slices.surfaces), 3.3)
    labels = list(slices.axes)
    points = list(slices.axes.values())
    for axes, (title, values) in zip(all_axes, slices.surfaces.items()):
        axes.set(title=title, xlabel=labels[0])
        if len(points) == 1:
            axes.plot(points[0], values, color=colours_of(trials)[audited])
        else:
            axes.set_ylabel(labels[1])
            figure.colorbar(axes.pcolormesh(*points, values.T, cmap="viridis" if title == VALUE else "RdBu_r"))
    yield picture("Slices", f"{audited} {slices.place}.", figure)

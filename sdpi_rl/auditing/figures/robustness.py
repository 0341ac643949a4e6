"""Figures of a controller on an imperfect plant: its margins, and its estimates against the truth."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sdpi_rl.auditing.figures.canvas import Picture, colours_of, panels, picture
from sdpi_rl.auditing.margins import KINDS, MOST_EXTRA_COST
from sdpi_rl.auditing.trials import Evidence, Trial
from sdpi_rl.trajectories.scales import state_scale

_TOP = 2.5 * MOST_EXTRA_COST  # of a margin's panel; greater costs are drawn there
_MOST_ESTIMATES = 12


def draw_margins(trials: dict[str, Trial], evidence: Evidence) -> Iterator[Picture]:
    """For each kind of fault, what every size that was tried did to the cost."""
    margins = {kind: margin for kind, margin in evidence.margins.by_kind.items() if margin.attempts}
    if not margins:
        return
    colour = next(iter(colours_of(trials).values()))
    figure, all_axes = panels(len(margins), 2.5, columns=len(KINDS))
    for axes, (kind, margin) in zip(all_axes, margins.items()):
        sizes, extra_costs, failures, _ = np.array(sorted(margin.attempts)).T
        heights = extra_costs.clip(max=_TOP)
        axes.plot(sizes, heights, ".-", color=colour, linewidth=1)
        axes.plot(sizes[failures > 0], heights[failures > 0], "x", color="tab:red")
        if kind != "outside":
            axes.axhline(MOST_EXTRA_COST, color="0.6", linewidth=0.8, linestyle="--")
        else:
            axes.text(0.5, 0.9, "only failures count", transform=axes.transAxes, ha="center", color="0.4")
        axes.set(title=KINDS[kind].title, xscale="log", ylim=(-0.06 * _TOP, 1.06 * _TOP))
        axes.set_xlim(sizes[0] / 2, sizes[-1] * 2)
        axes.axvspan(sizes[0] / 2, max(margin.size, sizes[0] / 2), color="tab:green", alpha=0.12, linewidth=0)
        axes.xaxis.set_major_formatter(
            lambda size, _, kind=kind: f"{size:g}" if kind == "delay" else f"{100 * size:g}%"
        )
        axes.xaxis.set_minor_formatter("")
        axes.yaxis.set_major_formatter(lambda share, _: f"{share:.0%}")
    all_axes[0].set_ylabel("extra cost")
    caption = "Green is what the controller stands. A red cross is a size at which an episode fails."
    yield picture("Cost against each fault", caption, figure)


def draw_estimates(trials: dict[str, Trial], evidence: Evidence) -> Iterator[Picture]:
    """The audited controller's estimates of the states and of the unknown parameters, in the episode that is shown."""
    audited, trial = next(iter(trials.items()))
    problem = evidence.problem
    if trial.estimates is None or problem is None or evidence.plant is None:
        return
    truth = trial.states[:-1]
    errors = np.abs(np.nan_to_num(trial.estimates - truth)).mean(0) / state_scale(problem).numpy()
    unknown = [problem.moving + index for index in evidence.plant.unknown][:_MOST_ESTIMATES]
    states = sorted(np.argsort(-errors[: problem.moving])[: _MOST_ESTIMATES - len(unknown)].tolist())
    figure, all_axes = panels(len(states) + len(unknown), 2.5)
    for axes, i in zip(all_axes, states + unknown):
        axes.plot(trial.times[:-1], truth[:, i], color=colours_of(trials)[audited], linewidth=2.6)
        axes.plot(trial.times[:-1], trial.estimates[:, i], color="0.15", linewidth=0.9, linestyle="--")
        axes.set(title=problem.state_names[i], xlabel="t")
    figure.legend(all_axes[0].lines, ["true", "estimated"], loc="outside upper center", ncols=2, frameon=False)
    caption = f"What {audited} took the plant's state to be, in episode {evidence.shown}."
    if len(states) < problem.moving:
        caption += f" These are the {len(states)} states with the largest errors."
    yield picture("Estimates against the truth", caption, figure)

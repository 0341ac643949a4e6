"""One episode of every policy: as curves, or with many states as a picture."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from sdpi_rl.auditing.figures.canvas import Picture, colours_of, panels, picture
from sdpi_rl.auditing.figures.fields import draw_many_states
from sdpi_rl.auditing.slices import FEW_STATES
from sdpi_rl.auditing.trials import Evidence, Trial
from sdpi_rl.envs.marks import LEGEND, draw_marks
from sdpi_rl.problem import Problem
from sdpi_rl.problem.functions import describe

_VIEW = 3  # how far a panel reaches beyond the audited curve, in multiples of its range


def _keep_in_view(axes: Any) -> None:
    """A baseline that runs away must not flatten the audited policy's curve, which is the first."""
    own = np.nan_to_num(axes.lines[0].get_ydata(), posinf=0, neginf=0)
    if (reach := _VIEW * np.ptp(own)) > 0:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, own.min() - reach), min(high, own.max() + reach))


def _mark(all_axes: list[Any], trials: dict[str, Trial], problem: Problem) -> bool:
    """Draw the constraints, the target and set-points along the audited policy's path. False if there are none."""
    first = next(iter(trials.values()))
    times = np.linspace(0, max(trial.times[-1] for trial in trials.values()), len(first.times))
    rows = np.searchsorted(first.times, times - 1e-9 * times[-1]).clip(max=len(times) - 1)
    u = first.controls[rows.clip(max=len(first.controls) - 1)]
    is_marked = [draw_marks(axes, problem, times, first.states[rows], u, i) for i, axes in enumerate(all_axes)]
    return any(is_marked)


def _curves(trials: dict[str, Trial], problem: Problem | None) -> tuple[Figure, bool]:
    """A panel for each state and control, and whether any has marks. With no `problem` they are an env's own."""
    first = next(iter(trials.values()))
    states = first.states.shape[1] if problem is None else problem.moving
    controls = min(first.controls.shape[1], FEW_STATES)
    if problem is None:
        names = [*(f"observation[{i}]" for i in range(states)), *(f"action[{i}]" for i in range(controls))]
    else:
        names = [*problem.state_names[:states], *problem.control_names]
    figure, all_axes = panels(states + controls, 2.5)
    for trial, colour in zip(trials.values(), colours_of(trials).values()):
        style = {"linewidth": 3.2, "zorder": 2} if trial is first else {"linewidth": 1.0, "zorder": 3}
        for axes, values in zip(all_axes[:states], trial.states.T):
            axes.plot(trial.times, values, color=colour, **style)
        for axes, values in zip(all_axes[states:], trial.controls.T):
            axes.plot(trial.times, np.append(values, values[-1]), drawstyle="steps-post", color=colour, **style)
    for axes, name in zip(all_axes, names):
        axes.set(title=name, xlabel="t" if problem else "step")
    for axes in all_axes[:states]:
        _keep_in_view(axes)
    figure.legend(all_axes[0].lines[: len(trials)], list(trials), loc="outside upper center", ncols=6, frameon=False)
    return figure, problem is not None and _mark(all_axes, trials, problem)


def draw_episode(trials: dict[str, Trial], evidence: Evidence) -> Iterator[Picture]:
    """The episode with the audited policy's worst violation, or else its costliest."""
    audited, own = next(iter(trials.items()))
    problem = evidence.problem if evidence.dt else None
    why = "with the worst violation" if own.breaches.max() > 1 else "the costliest"
    caption = f"Episode {evidence.shown}, {why} for {audited}."
    if problem is not None and problem.moving < problem.dim:
        caption += f" Its parameters are {describe('p', torch.tensor(own.states[0, problem.moving :]), ())}."
    if (problem.moving if problem else own.states.shape[1]) > FEW_STATES:
        yield from draw_many_states(trials, problem, caption)
    else:
        figure, is_marked = _curves(trials, problem)
        yield picture("Trajectories and controls", f"{caption} {LEGEND}" if is_marked else caption, figure)

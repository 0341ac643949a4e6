"""One frame of an episode, as an RGB array."""

from __future__ import annotations

import math
import warnings

import matplotlib as mpl
import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sdpi_rl.envs.marks import PLAIN_TEXT, draw_marks
from sdpi_rl.problem import Problem

_MOST_PANELS = 12  # with more states, the latest profile is drawn instead
_DOMAIN = "0.93"  # its shade of grey


def _panels(figure: Figure, problem: Problem, times: np.ndarray, states: np.ndarray) -> None:
    columns = math.ceil(problem.moving / 4)
    # Marks are drawn for the whole episode, as if the state stayed where it is, with the control at rest.
    span = np.linspace(0, problem.duration, 200)
    path = states[np.searchsorted(times, span).clip(max=len(times) - 1)]
    rest = problem.controls.project(torch.zeros(len(span), problem.controls.dim, dtype=torch.float64)).numpy()
    for i in range(problem.moving):
        axes = figure.add_subplot(math.ceil(problem.moving / columns), columns, i + 1)
        axes.axhspan(float(problem.domain.low[i]), float(problem.domain.high[i]), color=_DOMAIN, zorder=-1)
        axes.plot(times, states[:, i], marker="o", markevery=[-1])
        draw_marks(axes, problem, span, path, rest, i)
        axes.set(ylabel=problem.state_names[i], xlim=(0, problem.duration))
        axes.tick_params(labelbottom=i >= problem.moving - columns)


def draw(problem: Problem, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The path (n, d) so far: a phase portrait in 2-D, a profile in many dimensions, else time series with marks."""
    with mpl.rc_context(PLAIN_TEXT | {"font.size": 8}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(4.8, 3.6), dpi=100)
        figure.subplots_adjust(left=0.16, right=0.97, bottom=0.14, wspace=0.6)
        low = problem.domain.low.numpy()
        high = problem.domain.high.numpy()
        count = problem.moving
        if problem.dim == count == 2 and not problem.is_constrained:
            axes = figure.add_subplot(xlabel=problem.state_names[0], ylabel=problem.state_names[1])
            axes.fill_between([low[0], high[0]], low[1], high[1], color=_DOMAIN)
            axes.plot(*states.T, marker="o", markevery=[-1])
        elif count > _MOST_PANELS:
            axes = figure.add_subplot(xlabel="coordinate", ylabel="x")
            axes.fill_between(np.arange(count), low[:count], high[:count], color=_DOMAIN)
            axes.plot(states[-1, :count])
        else:
            _panels(figure, problem, times, states)
        figure.suptitle(f"t = {times[-1]:.3g}")
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()

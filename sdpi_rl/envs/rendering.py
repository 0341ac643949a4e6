"""One frame of an episode, as an RGB array."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from sdpi_rl.problem import Problem


def draw(problem: Problem, times: list[float], path: Tensor) -> np.ndarray:
    """The path (n, d) so far: a phase portrait in 2-D, a profile in many dimensions, else time series."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # slow to import, and seldom needed
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.8, 3.6), dpi=100)
    figure.subplots_adjust(left=0.16, bottom=0.14)
    canvas, axes, states = FigureCanvasAgg(figure), figure.add_subplot(), path.numpy()
    low, high = problem.domain.low.numpy(), problem.domain.high.numpy()
    if problem.dim == 2:
        axes.fill_between([low[0], high[0]], low[1], high[1], color="0.93")
        axes.plot(*states.T, marker="o", markevery=[-1])
        axes.set(xlabel="x[0]", ylabel="x[1]")
    elif problem.dim > 12:
        axes.fill_between(np.arange(problem.dim), low, high, color="0.93")
        axes.plot(states[-1])
        axes.set(xlabel="coordinate", ylabel="x")
    else:
        axes.axhspan(low.min(), high.max(), color="0.93")
        axes.plot(times, states, marker="o", markevery=[-1])
        axes.set(xlabel="t", ylabel="x", xlim=(0, problem.horizon))
    axes.set_title(f"t = {times[-1]:.3g}")
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()

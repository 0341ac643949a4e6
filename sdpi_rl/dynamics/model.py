"""A learned function of (t, x, u) that can stand in a `Problem`."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.choice import Candidate
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.library import SparseSum
from sdpi_rl.dynamics.report import ModelReport, as_array
from sdpi_rl.dynamics.samples import Source
from sdpi_rl.dynamics.transitions import Transitions

_REACH = 5.0  # half-widths of the data, from their centre, beyond which the model stops changing
_SHORT_REACH = 1.25  # the same for a curve fit, which soon goes wild
_AFFINE_REACH = 1e6  # the same for controls in which it is affine or quadratic, so that it stays so


def _limits(values: np.ndarray, width: int, reach: float) -> np.ndarray:
    values = values.reshape(-1, width)
    low, high = values.min(0), values.max(0)
    return (low + high) / 2 + reach * np.outer([-1, 1], (high - low) / 2)


class Model:
    """`model(t, x, u)`: the learned dx/dt for t (B,), x (B, d) and u (B, m). `print(model)` shows it.

    Far outside its data it holds its value at their edge, so it is finite everywhere.

    Attributes:
        report: held-out errors, and where there were data.
        affine: whether it is exactly affine in u.
    """

    report: ModelReport

    def __init__(self, fit: Candidate, layout: Layout, data: Transitions) -> None:
        self._regressor, self._layout = fit.regressor, layout
        self.affine = fit.form.control_degree == 1
        seen = Source(data, layout).limited(4_000).samples(None).middle
        reach = (
            _SHORT_REACH if isinstance(fit.regressor, SparseSum) and not fit.regressor.is_a_formula(seen) else _REACH
        )
        states = _limits(np.vstack([data.states, data.next_states]), layout.width, reach)
        states[:, np.array(layout.periods) > 0] = [[-1e30], [1e30]]
        controls = _limits(data.controls, layout.control_width, _AFFINE_REACH if fit.form.control_degree else reach)
        times = _limits(np.append(data.times, data.times + data.dt), 1, 1.2)
        sites = len(layout.offsets)
        limits = np.hstack([np.tile(states, sites), np.tile(controls, sites), times])
        if layout.structure is not None:  # flags, and the zeros that stand in for absent neighbours
            flags = np.tile([[0.0], [1.0]], len(layout.variables) - limits.shape[1])
            limits = np.hstack([[np.minimum(limits[0], 0), np.maximum(limits[1], 0)], flags])
        self._low, self._high = (torch.tensor(end)[:, None] for end in limits)

    def __call__(self, t: Any, x: Any, u: Any) -> Any:
        """NumPy in gives NumPy out. A single state (d,) and control (m,), and a float t, are accepted too."""
        if not isinstance(x, Tensor):
            return self(t, torch.tensor(as_array(x)), u).numpy()
        x = x if x.is_floating_point() else x.double()
        t, u = (z.to(x) if isinstance(z, Tensor) else x.new_tensor(as_array(z)) for z in (t, u))
        if x.ndim == 1:
            return self(t, x[None], u.reshape(1, -1))[0]
        z = self._layout(t.expand(x.shape[0]), x, u)
        rates = self._regressor(z.clamp(self._low.to(z), self._high.to(z)))
        return self._layout.gather(rates, x)

    def __str__(self) -> str:
        return str(self.report)

"""What a controller must know of the plant behind a model: its sensors, its noise and its dead time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.fit import Fit
from sdpi_rl.dynamics.samples import Samples
from sdpi_rl.simulation.plant import Plant

_BIAS = 0.1  # of a control's range in the data


@dataclass(frozen=True)
class LoggedStates:
    """The sensors: they read the first `count` states."""

    count: int

    def __call__(self, x: Tensor) -> Tensor:
        return x[:, : self.count]


def _noises(fit: Fit, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """For each state of a site: the deviation of a reading, and sigma of the process noise, from the steps' errors."""
    regressor = fit.candidate.regressor
    step = float(np.median(fit.data.dt))
    errors = samples.errors(regressor)
    of_readings, of_process = np.zeros((2, len(errors)))
    for outputs, weighting in samples.weightings(regressor):
        size = weighting(errors[outputs]).std(1)
        of_readings[outputs] = size * step * np.sqrt(weighting.ratio)
        of_process[outputs] = size * np.sqrt(step)
    return of_readings, of_process


def _biases(fit: Fit, samples: Samples, readings: int) -> np.ndarray:
    """A bias on each control stands in for any steady disturbance. Only as many as there are readings can be told."""
    from scipy.linalg import qr

    layout = fit.layout
    regressor = fit.candidate.regressor
    z = samples.middle
    biases = _BIAS * np.ptp(fit.data.controls, axis=0)
    if layout.structure is not None:
        return 0 * biases
    shifts = torch.eye(len(z), dtype=z.dtype)[layout.width : layout.width + len(biases), :, None]
    effects = np.array([(regressor(z + bias * shift) - regressor(z)).mean(1) for bias, shift in zip(biases, shifts)])
    _, strongest_first = qr((effects / (fit.data.states.std(0) + 1e-100)).T, mode="r", pivoting=True)
    biases[strongest_first[readings:]] = 0
    return biases


def plant_of(fit: Fit, samples: Samples) -> Plant:
    """The plant that the log came from. `samples` are some of the fit's data."""
    dim = fit.data.states.shape[1]
    control_dim = fit.data.controls.shape[1]
    logged = dim - (fit.candidate.form.extra_states or 0)
    of_readings, of_process = (np.resize(each, dim) for each in _noises(fit, samples))
    of_process[logged:] = 0  # the log says nothing of it
    return Plant(
        noise=of_process,
        bias=_biases(fit, samples, logged),
        delay=float(fit.timing.delays[:control_dim].max()),
        sensors=LoggedStates(logged) if logged < dim else None,
        sensor_noise=of_readings[:logged],
    )

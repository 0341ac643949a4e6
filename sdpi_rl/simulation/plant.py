"""How the real thing differs from its model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from sdpi_rl.checks import whole_number

Sizes = float | tuple[float, ...]
"""One number for all coordinates, or one for each."""


def _sizes(name: str, given: Any) -> Sizes:
    """`given` as plain floats, refused unless they are finite and not negative."""
    try:
        array = np.asarray(given.tolist() if isinstance(given, Tensor) else given)
    except ValueError:  # a ragged list
        array = np.empty(0)
    is_numbers = array.dtype.kind in "iuf" and array.ndim <= 1 and array.size > 0
    if not (is_numbers and np.isfinite(array).all() and (array >= 0).all()):
        raise ValueError(f"{name} must be a finite number of at least 0, or a flat list of them; got {given!r}.")
    return tuple(map(float, array)) if array.ndim else float(array)


def _indices(given: Any) -> tuple[int, ...]:
    given = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"unknown must be a list of indices of the problem's parameters, such as [0]; got {given!r}.")
    return tuple(sorted({whole_number("An index in unknown", index, 0) for index in given}))


@dataclass(frozen=True, kw_only=True)
class Plant:
    """How the real thing differs from the `Problem`, which is its model. `ControlEnv(problem, plant=)` joins the two.

    Args:
        noise: sigma in `dx_i = f_i dt + sigma_i dW_i`: a number, (d,), or a torch function (t, x) -> (B, d).
        unknown: indices of the problem's parameters that the controller is not told.
        gain, bias: numbers or (m,). An actuator gives `(1 + a) u + b`, with |a| <= gain and |b| <= bias drawn
            uniformly for each episode. The cost and the constraints see what it gives.
        delay: the time before a control acts. Until the first one does, the control is the one nearest to zero.
        sensors: a torch function x (B, d) -> (B, k) of what is measured. All of the state by default.
        sensor_noise: a number or (k,): the standard deviation of each reading.
    """

    noise: Any = None
    unknown: Any = ()
    gain: Any = 0.0
    bias: Any = 0.0
    delay: float = 0.0
    sensors: Callable[[Tensor], Any] | None = None
    sensor_noise: Any = 0.0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: _sizes(name, getattr(self, name)) for name in ("gain", "bias", "delay", "sensor_noise")
        }
        checked["unknown"] = _indices(self.unknown)
        if self.noise is not None and not callable(self.noise):
            checked["noise"] = _sizes("noise", self.noise)
        if isinstance(checked["delay"], tuple):
            raise ValueError(f"delay must be one number, which holds for every control; got {self.delay!r}.")
        if np.max(checked["gain"]) >= 1:
            raise ValueError(f"gain is a share of the control, so 10% is 0.1. It must be below 1, got {self.gain!r}.")
        if self.sensors is not None and not callable(self.sensors):
            raise TypeError(f"sensors must be a function of x, such as lambda x: x[:, :2]; got {self.sensors!r}.")
        vars(self).update(checked)

    @property
    def faults(self) -> tuple[str, ...]:
        """The names of the arguments in which it differs from the model. Empty for the model itself."""
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return tuple(name for name, value in given.items() if callable(value) or _is_set(name, value))

    def __repr__(self) -> str:
        given = {name: getattr(self, name) for name in self.faults}
        shown = (f"{name}={'<function>' if callable(value) else value}" for name, value in given.items())
        return f"Plant({', '.join(shown)})"


def _is_set(name: str, value: Any) -> bool:
    return bool(value) if name == "unknown" else bool(np.any(value))

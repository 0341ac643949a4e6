"""Checks on the arguments of the theory's functions."""

from __future__ import annotations


def non_negative(**values: float) -> None:
    """Refuse NaN and negative sizes, which would turn a bound into nonsense. Infinity is allowed."""
    for name, value in values.items():
        if not float(value) >= 0:
            raise ValueError(f"{name} must be a number of at least 0, got {value!r}.")


def probabilities(*, strict: bool = False, **values: float) -> None:
    """Refuse anything outside [0, 1], or outside (0, 1) when `strict`."""
    for name, value in values.items():
        if not (0 < value < 1 if strict else 0 <= value <= 1):
            raise ValueError(f"{name} must be a probability in {'(0, 1)' if strict else '[0, 1]'}, got {value!r}.")


def product(a: float, b: float) -> float:
    """a b, where zero times infinity is zero: an event that never happens costs nothing."""
    return float(a) * float(b) if a and b else 0.0

"""How a certificate prints and stores numbers."""

from __future__ import annotations

import decimal
import math


def finite(number: float) -> float | None:
    """The number, or None where JSON has none for it."""
    return number if math.isfinite(number) else None


def rounded_up(bound: float) -> str:
    """Three digits, rounded up, so that what is printed is a bound too."""
    return f"{float(decimal.Context(3, decimal.ROUND_CEILING).create_decimal(repr(float(bound)))):.3g}"


def percent(share: float) -> str:
    """0.999 as 99.9%."""
    return f"{100 * share:.10g}%"

"""Margins: how much of each fault a controller stands before it fails or costs 10% more."""

from sdpi_rl.auditing.margins.search import KINDS, MOST_EXTRA_COST, Margin, Margins, measure_margins

__all__ = ["KINDS", "MOST_EXTRA_COST", "Margin", "Margins", "measure_margins"]

"""Paired rollouts of a policy and its baselines, and the report that comes of them."""

from sdpi_rl.auditing.report import Report
from sdpi_rl.auditing.running import audit

__all__ = ["Report", "audit"]

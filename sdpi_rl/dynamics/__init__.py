"""Dynamics learned from data: transitions, identification, and the errors of the model."""

from sdpi_rl.dynamics.identification import identify
from sdpi_rl.dynamics.transitions import Transitions

__all__ = ["Transitions", "identify"]

"""The control problem: its functions and sets, the Hamiltonian minimiser, and integration."""

from sdpi_rl.problem.problem import Problem
from sdpi_rl.problem.sets import Ball, Box, ControlSet, Finite
from sdpi_rl.problem.structure import Chain, Ring

__all__ = ["Ball", "Box", "Chain", "ControlSet", "Finite", "Problem", "Ring"]

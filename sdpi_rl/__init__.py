"""Nonlinear optimal control by semi-discrete policy iteration. Importing this registers the environments."""

from sdpi_rl.agents.grid import GridSolver
from sdpi_rl.agents.sdpi import SDPI, ConvergenceWarning
from sdpi_rl.dynamics import Transitions, identify
from sdpi_rl.envs import ControlEnv, ControlVectorEnv
from sdpi_rl.problem import Ball, Box, Chain, Finite, Problem, Ring

__all__ = [
    "SDPI",
    "Ball",
    "Box",
    "Chain",
    "ControlEnv",
    "ControlVectorEnv",
    "ConvergenceWarning",
    "Finite",
    "GridSolver",
    "Problem",
    "Ring",
    "Transitions",
    "identify",
]

"""The public names. `sdpi_rl` hands them out as its own."""

import sdpi_rl.theory as theory
from sdpi_rl.agents.grid import GridSolver
from sdpi_rl.agents.sdpi import SDPI, ConvergenceWarning
from sdpi_rl.auditing import audit
from sdpi_rl.baselines import load_baseline, make_baseline
from sdpi_rl.dynamics import Transitions, identify
from sdpi_rl.envs import ControlEnv, ControlVectorEnv
from sdpi_rl.problem import Ball, Box, Chain, Finite, Problem, Ring
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.theory.certificates import certify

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
    "Plant",
    "Problem",
    "Ring",
    "Transitions",
    "audit",
    "certify",
    "identify",
    "load_baseline",
    "make_baseline",
    "theory",
]

"""Nonlinear optimal control by semi-discrete policy iteration. Importing this registers the environments."""

from sdpi_rl.envs import ControlEnv, ControlVectorEnv
from sdpi_rl.problem import Ball, Box, Chain, Finite, Problem, Ring

__all__ = ["Ball", "Box", "Chain", "ControlEnv", "ControlVectorEnv", "Finite", "Problem", "Ring"]

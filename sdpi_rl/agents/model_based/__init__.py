"""Learning the dynamics from an environment's steps."""

from sdpi_rl.agents.model_based.adapter import Adapter
from sdpi_rl.agents.model_based.exploration import System
from sdpi_rl.agents.model_based.foreign_env import ForeignSystem
from sdpi_rl.agents.model_based.rounds import learn_from_steps

__all__ = ["Adapter", "ForeignSystem", "System", "learn_from_steps"]

"""Control of an environment whose dynamics are seen only through `env.step`."""

from sdpi_rl.agents.model_based.adapter import Adapter
from sdpi_rl.agents.model_based.rounds import learn_from_steps

__all__ = ["Adapter", "learn_from_steps"]

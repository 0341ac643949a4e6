"""Declared structure: identical sites in a line or a circle that interact only with their neighbours."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import ClassVar

from sdpi_rl.checks import whole_number


@dataclass(frozen=True)
class Chain:
    """Identical sites in a line. States are listed site by site, and controls actuator by actuator.

    The problem's functions must work for any number of sites (use slices, `roll` and `x.shape[1]`), because
    training runs on a short chain.
    """

    interaction_range: int = 1
    """No term of the dynamics or the costs joins sites further apart than this."""
    actuator_period: int = 1
    """Sites 0, period, 2 period, ... carry the controls."""
    states_per_site: int = 1

    closed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in fields(self):
            least = 0 if field.name == "interaction_range" else 1
            object.__setattr__(self, field.name, whole_number(field.name, getattr(self, field.name), least))

    def actuators(self, sites: int) -> int:
        """How many of `sites` sites are actuated."""
        return -(-sites // self.actuator_period)


@dataclass(frozen=True)
class Ring(Chain):
    """A `Chain` whose last site neighbours its first."""

    closed: ClassVar[bool] = True

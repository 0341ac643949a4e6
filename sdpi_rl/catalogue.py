"""What the library offers, by name. It imports nothing, so that listing it does not wait for torch."""

from __future__ import annotations

from typing import NamedTuple


class Listing(NamedTuple):
    """A built-in problem at its default size."""

    states: int
    is_resizable: bool
    controls: int
    horizon: float
    task: str


ENVIRONMENTS = {
    "sdpi_rl/Duffing-v0": Listing(2, False, 1, 1, "Bring a hardening spring to rest."),
    "sdpi_rl/BangBangDuffing-v0": Listing(
        2, False, 1, 1, "Duffing with no control cost, so that the control switches between its limits."
    ),
    "sdpi_rl/Eikonal-v0": Listing(1, True, 1, 0.5, "End as near the origin as unit speed allows."),
    "sdpi_rl/Saturating-v0": Listing(1, False, 1, 1, "Regulate an integrator whose control saturates."),
    "sdpi_rl/CoupledLQR-v0": Listing(64, True, 64, 1, "Regulate a ring of linearly coupled states."),
    "sdpi_rl/ActiveBox-v0": Listing(
        64, True, 64, 0.75, "Control a nonlinear chain in which two thirds of the controls saturate."
    ),
    "sdpi_rl/SparseAllenCahn-v0": Listing(
        64, True, 8, 0.75, "Hold a bistable reaction-diffusion chain near zero with one actuator in every eight sites."
    ),
}
TRAINED_BASELINES = ("direct", "ppo", "sac", "td3")
BASELINES = ("zero", "proportional", "lqr", "optimal", "mpc", *TRAINED_BASELINES)
ALGORITHMS = ("sdpi", *TRAINED_BASELINES)

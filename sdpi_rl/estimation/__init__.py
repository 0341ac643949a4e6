"""Estimators: from the readings to the state, the unknown parameters and the actuators' faults."""

from sdpi_rl.estimation.belief import Belief, Estimator, flow
from sdpi_rl.estimation.full_state import FullState
from sdpi_rl.estimation.kalman import KalmanFilter
from sdpi_rl.simulation.sampled_plant import SampledPlant

__all__ = ["Belief", "Estimator", "FullState", "KalmanFilter", "estimator_for", "flow"]

_MOST_FILTERED = 32  # states. The filter's work grows with their cube, so beyond this it runs only where it must.


def estimator_for(plant: SampledPlant) -> Estimator:
    """The Kalman filter where it has something to find or to smooth, and otherwise the readings as they are."""
    faults = set(plant.plant.faults)
    is_needed = faults & {"sensors", "unknown"}
    is_useful = faults & {"sensor_noise", "gain", "bias"} and plant.problem.moving <= _MOST_FILTERED
    return KalmanFilter(plant) if is_needed or is_useful else FullState(plant)

"""A plant's sensors as a filter needs them: linearised, with angles read the short way round."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.simulation.sampled_plant import SampledPlant

_FINEST = 1e-3  # of a reading's unit. No sensor is taken to be better, since the model is not either.
_GUESSES = 256  # states of the domain, among which a first reading picks one


class SensorModel:
    """For states whose moving coordinates have `units` (n,). Slopes and deviations are in those units."""

    def __init__(self, plant: SampledPlant, units: Tensor) -> None:
        self.plant = plant
        self.problem = problem = plant.problem
        self._basis = torch.nn.functional.pad(units.diag(), (0, problem.dim - problem.moving))
        x = plant.probe[1]
        _, slopes, bends = self._differences(x, torch.full_like(x[:, : problem.moving], 0.5))
        sizes = slopes.abs().nanmean(0).amax(1)
        self.units = sizes.where(sizes > 0, 1.0)
        """(k,): how much a reading changes over the states' units."""
        self.variance = plant.sensor_noise.maximum(_FINEST * self.units) ** 2
        self._periods = self._reading_periods()

        self.is_linear = bool((bends.sqrt() <= _FINEST * self.units).all())
        is_read = (slopes != 0).any(1).any(0)
        self._spacing = _GUESSES ** (-1 / max(1, int(is_read.sum())))
        guesses = problem.domain.sample(_GUESSES, torch.Generator().manual_seed(0))
        self._guesses = guesses[:, : problem.moving].where(is_read, problem.domain.center[: problem.moving])
        self._guessed_readings = plant.measure(self._guesses).nan_to_num(1e9)

    def _reading_periods(self) -> Tensor:
        """(k,): by how much a reading jumps where an angle wraps, and 0 for one that does not."""
        x = self.plant.probe[1]
        periods = torch.zeros_like(self.units)
        for turn in self.problem.period.diag()[list(self.problem.periodic)]:
            jumps = (self.plant.measure(x + turn) - self.plant.measure(x)).abs()
            is_jump = (jumps.amin(0) > 1e-6 * self.units) & (jumps.std(0) < 1e-6 * jumps.mean(0))
            periods = jumps[0].where(is_jump, periods)
        return periods

    def surprise(self, readings: Tensor, expected: Tensor) -> Tensor:
        """readings - expected, (..., k), the short way round."""
        difference = readings - expected
        if not self.problem.periodic:
            return difference
        periods = beside(self._periods, readings)
        return difference - periods * (difference / periods.where(periods > 0, 1.0)).round()

    def first_guess(self, readings: Tensor) -> Tensor:
        """A state (B, n) of the domain that nearly explains the readings. A tangent from its centre may lead astray."""
        surprises = self.surprise(readings[:, None], beside(self._guessed_readings, readings))
        misses = (surprises / beside(self.units, readings)).where(surprises.isfinite(), 0.0).square().sum(2)
        return beside(self._guesses, readings)[misses.argmin(1)]

    def linearised(self, x: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The readings expected at x (B, k), their slopes (B, k, n), and the variance (B, k) that those leave out.

        The differences are as wide as the `deviations` (B, n), so that a rough estimate does not trust its tangent.
        """
        return self._differences(x, deviations.clamp(_FINEST, self._spacing))

    def _differences(self, x: Tensor, widths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        count = self.problem.moving
        if self.plant.sensors is None:
            slopes = beside(self._basis[:, :count], x).expand(len(x), -1, -1)
            return x[:, :count], slopes, torch.zeros_like(x[:, :count])
        widths = widths.T[:, :, None]
        shifts = widths * beside(self._basis, x)[:, None]
        points = torch.cat([x[None], x + shifts, x - shifts]).flatten(0, 1)
        if self.problem.state_limits is not None:
            points = self.problem.state_limits.project(points)
        expected, above, below = self.plant.measure(points).unflatten(0, (2 * count + 1, -1)).split([1, count, count])
        slopes = ((above - below) / (2 * widths)).permute(1, 2, 0)
        return expected[0], slopes, (above + below - 2 * expected).square().sum(0) / 2

"""An extended Kalman filter of the state, the unknown parameters and the actuators' gains and biases.

It is written in plain tensor operations, with no inverse and no branch, so that it can be recorded and exported.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdpi_rl import limits
from sdpi_rl.devices import beside
from sdpi_rl.estimation.belief import Belief, flow
from sdpi_rl.estimation.sensors import SensorModel
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import stable_substeps
from sdpi_rl.simulation.sampled_plant import SampledPlant

# Each is a share of a coordinate's unit, which is half of its range.
_SHIFT = 1e-3  # for differences. It is wide enough for single precision.
_STATE_DRIFT = 0.02  # in an episode, by what the model leaves out
_CONSTANT_DRIFT = 0.1  # in an episode, of a parameter, a gain or a bias; so the filter never stops listening
_BEYOND = 1.0  # how far outside its range a parameter or a gain may be estimated, to stand in for a fault not declared
_MOST_ESTIMATED = 512

# Surprises that are large and keep one sign show something that the model lacks, such as a push. Noise has no sign.
_FORGETTING = 0.25  # in a step, of their running means
_LARGE = 2.0  # standard deviations
_ONE_SIDED = 0.6  # the squared mean over the mean square
_REOPENING = 2.0  # the factor on the variances in each such step


class _Memory(NamedTuple):
    """What B filters know."""

    mean: Tensor  # (B, z), of z = [x, p, gain, bias]
    covariance: Tensor  # (B, n, n), of the coordinates that are estimated, in their units
    surprises: Tensor  # (B, 2, k): running means of each reading's, and of its square, in standard deviations
    age: Tensor  # (B, 1), in steps, until the first control acts

    def flat(self) -> Tensor:
        return torch.cat([part.flatten(1) for part in self], 1)


def _state_units(problem: Problem) -> Tensor:
    """Half of the domain's width, (d,). A state that starts at one value gets what it may move in a short while."""
    t, x, u = problem.probe(64, problem.domain, torch.Generator().manual_seed(0))
    motion = problem.dynamics(t, x, u).abs().mean(0) * problem.duration / 10
    fallback = motion.where(motion > 0, 1.0)
    fallback[problem.moving :] = 0.0
    return problem.domain.half_width.where(problem.domain.half_width > 0, fallback)


class KalmanFilter:
    """Of the n coordinates that are `estimated`, each has a unit. It starts from a uniform draw of their ranges."""

    def __init__(self, plant: SampledPlant) -> None:
        self.plant = plant
        self.problem = problem = plant.problem
        self._substeps = stable_substeps(problem, plant.dt)
        self._sizes = [problem.dim, problem.controls.dim, problem.controls.dim]
        center = torch.cat([problem.domain.center, 0 * plant.gain, 0 * plant.bias])
        spread = torch.cat([problem.domain.half_width, plant.gain, plant.bias])
        units = torch.cat([_state_units(problem), plant.gain, plant.bias])
        units[plant.known] = 0.0
        self.estimated = units.nonzero()[:, 0]
        self.units = units[self.estimated]
        what = "The number of states and parameters for the Kalman filter"
        limits.require_at_most(what, len(self.units), _MOST_ESTIMATED, "Measure the whole state, or reduce the model.")
        self._basis = units.diag()[self.estimated]  # (n, z): one unit along each estimated coordinate

        is_constant = torch.arange(len(units)) >= problem.moving
        drift = torch.where(is_constant, _CONSTANT_DRIFT, _STATE_DRIFT).double()[self.estimated]
        self._least_variance = drift**2 * plant.dt / problem.duration
        is_bounded = is_constant & (units > 0)
        is_bounded[-problem.controls.dim :] = False  # a bias stands in for any steady disturbance, however large
        self._idle_variance = (self._control_effect() * plant.dt / self.units) ** 2
        self._low, self._high = self._bounds(center, spread, is_bounded)

        self.sensors = SensorModel(plant, units[: problem.moving])
        variance = (spread[self.estimated] / self.units) ** 2 / 3 + self._least_variance
        self.initial = torch.cat([center, variance.diag().flatten(), center.new_zeros(2 * plant.readings + 1)])

    def _control_effect(self) -> Tensor:
        """(n,): how much the rate of each coordinate differs between one control and another."""
        t, x = self.plant.probe
        u = self.problem.typical_controls.sample(len(x), torch.Generator().manual_seed(0))
        effect = (self.problem.dynamics(t, x, u) - self.problem.dynamics(t, x, u.roll(1, 0))).abs().amax(0)
        return torch.cat([effect, 0 * u[0], 0 * u[0]])[self.estimated]

    def _bounds(self, center: Tensor, spread: Tensor, is_bounded: Tensor) -> tuple[Tensor, Tensor]:
        """Where the estimates stay. What has one sign in all of its range, as a mass or 1 + a has, keeps it."""
        zero = torch.cat([0 * self.problem.domain.center, 0 * self.plant.gain - 1, 0 * self.plant.bias])
        low, high = center - spread, center + spread
        wider_low = (low - _BEYOND * spread).maximum(((low + zero) / 2).where(low > zero, -math.inf))
        wider_high = (high + _BEYOND * spread).minimum(((high + zero) / 2).where(high < zero, math.inf))
        return wider_low.where(is_bounded, -math.inf), wider_high.where(is_bounded, math.inf)

    def _split(self, memory: Tensor) -> _Memory:
        count, size = self._basis.shape
        mean, covariance, surprises, age = memory.split([size, count**2, 2 * self.plant.readings, 1], 1)
        return _Memory(mean, covariance.unflatten(1, (count, count)), surprises.unflatten(1, (2, -1)), age)

    def belief(self, memory: Tensor) -> Belief:
        return Belief(*memory[:, : sum(self._sizes)].split(self._sizes, 1))

    def usable(self, y: Tensor) -> Tensor:
        """A reading that is not finite is skipped, but a known parameter cannot be done without."""
        is_reading = torch.arange(y.shape[1], device=y.device) < self.plant.readings
        return (y.isfinite() | is_reading).all(1)

    def correct(self, memory: Tensor, y: Tensor) -> Tensor:
        """One reading at a time, in Joseph's form, which keeps the covariance positive in single precision too."""
        mean, covariance, history, age = self._split(memory)
        moving = self.problem.moving
        readings = y[:, : self.plant.readings]
        mean = self._before_update(mean, y, is_first=age == 0)
        deviations = covariance.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()
        expected, slopes, bends = self.sensors.linearised(self.belief(mean).x, deviations[:, :moving])
        surprises = self.sensors.surprise(readings, expected)
        is_read = (surprises + bends).isfinite()
        surprises = surprises.where(is_read, 0.0)
        slopes = pad(slopes.where(is_read[:, :, None], 0.0), (0, len(self.units) - moving))
        variances = beside(self.sensors.variance, y) + bends.where(is_read, 0.0)

        scores = surprises / ((slopes @ covariance * slopes).sum(2) + variances).sqrt()
        recent = history + _FORGETTING * (torch.stack([scores, scores**2], 1) - history)
        history = recent.where(is_read[:, None], history)
        covariance = _reopened(covariance, history.where(is_read[:, None], 0.0))

        change = torch.zeros_like(deviations)
        for slope, surprise, variance in zip(slopes.unbind(1), surprises.unbind(1), variances.unbind(1)):
            cross = (covariance * slope[:, None]).sum(2)
            weight = cross / ((cross * slope).sum(1) + variance)[:, None]
            change = change + weight * (surprise - (slope * change).sum(1))[:, None]
            covariance = covariance - weight[:, :, None] * cross[:, None]
            error = (covariance * slope[:, None]).sum(2) - weight * variance[:, None]
            covariance = covariance - error[:, :, None] * weight[:, None]
        mean = (mean + change @ beside(self._basis, y)).clamp(beside(self._low, y), beside(self._high, y))
        x, gain, bias = self.belief(mean)
        mean = torch.cat([self.problem.admit(x), gain, bias], 1)
        return _Memory(mean, (covariance + covariance.mT) / 2, history, age).flat()

    def _before_update(self, mean: Tensor, y: Tensor, is_first: Tensor) -> Tensor:
        """`mean` with the known parameters in place, and the state at the sensors' first guess if they need one."""
        moving = self.problem.moving
        columns = list(mean.unbind(1))
        for index, value in zip(self.plant.known, y.unbind(1)[self.plant.readings :]):
            columns[index] = value.where(value.isfinite(), columns[index])
        if not self.sensors.is_linear:
            guess = self.sensors.first_guess(y[:, : self.plant.readings])
            columns[:moving] = guess.where(is_first, mean[:, :moving]).unbind(1)
        return torch.stack(columns, 1)

    def predict(self, memory: Tensor, t: Tensor, line: Tensor) -> Tensor:
        mean, covariance, history, age = self._split(memory)
        belief = self.belief(mean)
        acting = self.plant.acting(line)
        average = torch.stack([u * (span / self.plant.dt) for u, span in acting]).sum(0)
        t = t.clamp(max=self.problem.horizon)
        transition = self.transition(t, mean, average)
        # What acts before the first control arrives is not taken on trust.
        idle_variance = beside(self._idle_variance, t).where(age < self.plant.pending, 0.0)
        added = self._process_variance(t, belief) + idle_variance
        covariance = transition @ covariance @ transition.mT + added.diag_embed()
        x = belief.x
        for u, span in acting:
            x = flow(self.problem, t, x, belief.given(u), span, self._substeps)
            t = t + span
        mean = torch.cat([x, belief.gain, belief.bias], 1)
        predicted = _Memory(mean, covariance, history, (age + 1).clamp(max=self.plant.pending + 1)).flat()
        # An estimate that has left the model's range starts again, and does not stay NaN for ever.
        return predicted.where(predicted.sum(1, keepdim=True).isfinite(), beside(self.initial, predicted))

    def transition(self, t: Tensor, mean: Tensor, u: Tensor) -> Tensor:
        """How an error (n,) grows in one step, (B, n, n): exp(A dt), with A by differences."""
        count = len(self.units)
        shifts = _SHIFT * beside(self._basis, mean)
        points = self.belief(torch.cat([mean[None] + shifts[:, None], mean[None] - shifts[:, None]]).flatten(0, 1))
        rates = self.problem.dynamics(t.repeat(2 * count), points.x, points.given(u.repeat(2 * count, 1)))
        above, below = rates.unflatten(0, (2, count, -1)).unbind(0)
        slopes = (above - below).permute(1, 2, 0)[:, : self.problem.moving]
        slopes = slopes / beside(2 * _SHIFT * self.units[: self.problem.moving, None], slopes)
        small = pad(slopes, (0, 0, 0, count - self.problem.moving)) * self.plant.dt / self._substeps
        identity = torch.eye(count, dtype=mean.dtype, device=mean.device)
        substep = identity + small @ (identity + small @ (identity + small / 3) / 2)
        return torch.linalg.matrix_power(substep, self._substeps) if self._substeps > 1 else substep

    def _process_variance(self, t: Tensor, belief: Belief) -> Tensor:
        """(B, n), added in one step."""
        sigma = torch.cat([self.plant.sigma(t, belief.x), torch.zeros_like(belief.gain).repeat(1, 2)], 1)
        sigma = sigma[:, beside(self.estimated, t)] / beside(self.units, t)
        return (sigma**2 * self.plant.dt).maximum(beside(self._least_variance, t))


def _reopened(covariance: Tensor, history: Tensor) -> Tensor:
    """`covariance`, grown towards the first one where some reading keeps surprising the filter in one direction."""
    mean, square = history.unbind(1)
    is_misled = ((square > _LARGE**2) & (mean**2 > _ONE_SIDED * square)).any(1, keepdim=True)
    room = 1 / (3 * covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-30))
    growth = room.clamp(1, _REOPENING).sqrt().where(is_misled, 1.0)
    return growth[:, :, None] * covariance * growth[:, None]

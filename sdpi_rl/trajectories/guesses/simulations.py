"""First guesses for the optimiser, from simulations under random controls."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from sdpi_rl.trajectories.collocation.arrays import Batched, call
from sdpi_rl.trajectories.collocation.model import Model
from sdpi_rl.trajectories.collocation.smooth import Smooth
from sdpi_rl.trajectories.collocation.units import Units
from sdpi_rl.trajectories.guesses.beam_search import AHEAD, explore
from sdpi_rl.trajectories.plan import Plan

TRIALS = 64  # simulations from which guesses are chosen
MOST_SUBSTEPS = 40  # in an interval; a stiffer simulation diverges, and its guess stands still instead
RUNAWAY = 1e6  # times the size of the start and the domain: a simulation that goes further has diverged
BREAKING = 10.0  # units of cost that a simulation is charged for breaking a constraint by its range
WILD = 10.0  # units of cost above the best simulation: IPOPT takes long to come back from further
FOCUS = 0.9, 0.3  # of the beam searches: one spreads widely, and one stays near the cheapest candidates
MOST_CYCLES = 4  # of a random control over the horizon: enough to pump a swing


class Simulations:
    """Simulations of a model, which show where its states go and offer places to start the optimiser."""

    def __init__(self, model: Model, generator: np.random.Generator) -> None:
        self.model = model
        self.generator = generator
        low, high = model.usual
        self.rest = model.feasible(np.where((low < 0) & (high > 0), 0.0, (low + high) / 2))
        field = ca.Function("field", model.inputs, [model.admitted(model.drift)])
        t, x, p, w = model.inputs
        h = ca.SX.sym("h")
        slope = ca.SX.zeros(model.moving)
        moved = x
        for weight, reach in ((1, 0.0), (2, 0.5), (2, 0.5), (1, 1.0)):
            slope = field(t + reach * h, x + reach * h * slope, p, w)
            moved = moved + weight / 6 * h * slope
        moved = ca.if_else(moved < model.floor, model.floor, ca.if_else(moved > model.ceiling, model.ceiling, moved))
        self._step = Batched([x, ca.vertcat(t, h, p, w)], [moved])

    def _controls(self, shares: np.ndarray, count: int) -> np.ndarray:
        """Rest, and then waves of random size and phase, half of which die away: (count, len(shares), k)."""
        low, high = self.model.usual
        offset, phase, cycles, size = self.generator.random((4, count, 1, len(low)))
        wave = 2 * size * np.cos(2 * math.pi * (phase + MOST_CYCLES * cycles**2 * shares[:, None])) + offset - 0.5
        lasting = shares[:, None] < 2 * self.generator.random((count, 1, 1))
        push = (high - low) / 2 * wave * lasting * 100 ** -(self.generator.random((count, 1, 1)) ** 3)
        push[0] = 0.0
        return self.model.feasible((self.rest + push).clip(low, high))

    def _substeps(self, span: float) -> int:
        return int(np.clip(np.ceil(span * self.model.problem.fastest_rate), 1, MOST_SUBSTEPS))

    def _move(self, now: float, then: float, x: np.ndarray, p: np.ndarray, w: np.ndarray) -> np.ndarray:
        count = self._substeps(then - now)
        for t in np.linspace(now, then, count, endpoint=False):
            (x,) = self._step(x, np.hstack([np.tile([t, (then - now) / count, *p], (len(x), 1)), w]))
        return x

    def explored(self, smooth: Smooth, units: Units, start: np.ndarray, times: np.ndarray) -> list[Plan]:
        """Guesses from beam searches."""
        model = self.model
        fine = BREAKING * units.cost

        def prices(t: float, x: np.ndarray, p: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (_, rate, path) = model.along(t, x, p, w)
            (final, target) = model.at_end(x, p)
            broken, missed = (
                (rows / sizes).clip(0).sum(1)
                for rows, sizes in ((path, smooth.path_ranges), (target, smooth.target_ranges))
            )
            return rate[:, 0] + fine * broken / (AHEAD * (times[-1] - times[0])), final[:, 0] + fine * missed

        with np.errstate(all="ignore"):
            found = [explore(model, self._move, prices, start, times, self.rest, focus) for focus in FOCUS]
        return [plan for plan in found if plan is not None]

    def simulate(self, start: np.ndarray, times: np.ndarray, count: int = TRIALS) -> list[Plan]:
        """`count` trajectories from the state and parameters `start`. One that diverges stands still from then on."""
        model = self.model
        steps = np.diff(times)
        x, p = np.split(start, [model.moving])
        decisions = self._controls((times[:-1] - times[0]) / (times[-1] - times[0]), count)
        substeps = max(2, self._substeps(steps.max()))
        k = np.arange(len(steps)).repeat(substeps)
        data = np.empty((count, len(k), 2 + len(p) + decisions.shape[2]))
        data[..., 1] = steps[k] / substeps
        data[..., 0] = times[k] + np.tile(np.arange(substeps), len(steps)) * data[..., 1]
        data[..., 2 : 2 + len(p)] = p
        data[..., 2 + len(p) :] = decisions[:, k]
        (moved,), _ = call(self._step.function.mapaccum(len(k)).map(count), np.tile(x, count), data)
        states = np.insert(moved.reshape(count, len(k), -1)[:, substeps - 1 :: substeps], 0, x, axis=1)
        reach = RUNAWAY * (1 + np.abs(x) + model.problem.domain.half_width.numpy()[: model.moving])
        sound = np.logical_and.accumulate((np.abs(states) < reach).all(2), axis=1)
        # The last sound state may already be far out, so it is dropped too.
        last = np.where(sound[:, -1], len(steps), (sound.sum(1) - 2).clip(0))
        states = np.take_along_axis(states, np.minimum(np.arange(len(times)), last[:, None])[:, :, None], 1)
        rates = model.along(times[1:, None], states[:, 1:], p, decisions)[1][..., 0]
        weights = np.exp(-model.problem.discount * (times[1:] - times[0]))
        costs = np.hstack([rates * steps * weights, weights[-1] * model.at_end(states[:, -1], p)[0]])
        costs[~sound[:, -1] | ~np.isfinite(costs).all(1)] = math.inf
        return [Plan(times, x, w, p, cost) for x, w, cost in zip(states, decisions, costs)]

    def straight(
        self, start: np.ndarray, times: np.ndarray, goal: np.ndarray | None, detour: np.ndarray | float = 0.0
    ) -> Plan:
        """A line from the start to `goal`, whatever the dynamics say, with a random bend of the size `detour`."""
        x, p = np.split(start, [self.model.moving])
        gap = 0 * x if goal is None else self.model.difference(goal, x)
        share = np.linspace(0, 1, len(times))[:, None]
        bend = np.sin(math.pi * share * [1, 2]) @ self.generator.uniform(-1, 1, (2, len(x))) * detour
        states = (x + share * gap + bend).clip(self.model.floor, self.model.ceiling)
        return Plan(times, states, np.tile(self.rest, (len(times) - 1, 1)), p)

    def guesses(
        self, smooth: Smooth, units: Units, start: np.ndarray, times: np.ndarray, goal: np.ndarray | None, count: int
    ) -> list[Plan]:
        """`count` guesses: the best simulation, the straight line, other simulations, and bent lines."""
        model = self.model
        trials = self.simulate(start, times)
        n = len(times) - 1
        (x, p) = np.split(start, [model.moving])
        costs = np.array([plan.cost for plan in trials])
        states = np.stack([plan.states[1:] for plan in trials])
        decisions = np.stack([plan.decisions for plan in trials])
        broken = (model.along(times[1:, None], states, p, decisions)[2] / smooth.path_ranges).clip(0).sum(2).mean(1)
        misses = (model.at_end(states, p)[1] / smooth.target_ranges).clip(0).sum(2)
        ends = np.full(len(trials), n)
        if model.problem.stop_at_target:  # each ends where it comes nearest
            ends = (misses.argmin(1) + 1).clip(max(1, n // 8))
            costs = np.array([plan.costs[:k].sum() + plan.costs[-1] for plan, k in zip(trials, ends)])
        scores = costs / units.cost + BREAKING * (broken + misses[np.arange(len(trials)), ends - 1])
        still = model.along(times[1:, None], x, p, self.rest)[1][:, 0] @ np.diff(times) + model.at_end(x, p)[0][0]
        scores[~(costs < still + WILD * units.cost) | np.isnan(scores)] = math.inf
        trials = [Plan(times[: k + 1], plan.states[: k + 1], plan.decisions[:k], p) for plan, k in zip(trials, ends)]
        chosen = np.argsort(scores, kind="stable")[: max(1, count - 1 - count // 5)]
        guesses = [trials[i] for i in chosen if scores[i] < scores.min() + WILD]
        guesses.insert(1, self.straight(start, times, goal))
        return guesses[:count] + [self.straight(start, times, goal, units.x) for _ in range(count - len(guesses))]

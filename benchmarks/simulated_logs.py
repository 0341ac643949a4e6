"""The free run of `identify(extra_states="auto")` on simulated plants of the kinds that real logs come from.

Each is fitted on one log and tested on another. Errors are in units of the true plant's own, without its noise and
drift, so 1 is the best possible. ARX is the better of the two of `measured_log.py`.
"""

import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from benchmarks import harness
from benchmarks.measured_log import Arx, free_run_error
from sdpi_rl import Transitions, identify

FINE = 5  # steps of the simulation in a row


def lag(u, time_constant):
    kept = np.exp(-1 / (FINE * time_constant))
    return u[0] + lfilter([0, 1 - kept], [1, -kept], u - u[0])


def late(u, delay):
    return np.append(np.full(round(FINE * delay), u[0]), u)[: len(u)]


def swing(u, period, damping):
    pole = np.exp(2 * np.pi / (FINE * period) * complex(-damping, np.sqrt(1 - damping**2)))
    below = np.poly([pole, pole.conjugate()]).real
    return u[0] + lfilter([0, below.sum()], below, u - u[0])


def tanks(u):
    """The lower of two tanks that drain by gravity. The upper one overflows."""
    upper = lower = (0.3 + 0.7 * u[0]) ** 2
    levels = []
    for inflow in 0.3 + 0.7 * u:
        levels.append(lower)
        lower += (np.sqrt(upper) - np.sqrt(lower)) / (10 * FINE)
        upper = min(0.85, upper + (inflow - np.sqrt(upper)) / (10 * FINE))
    return [np.array(levels)]


def column(reflux, steam):
    """Two products, each moved by both inputs, after four different dead times."""
    top = 1.3 * lag(late(reflux, 1), 17) - 1.9 * lag(late(steam, 3), 21)
    bottom = 0.7 * lag(late(reflux, 7), 11) - 1.9 * lag(late(steam, 3), 14)
    return [top, bottom]


@dataclass(frozen=True)
class Kind:
    """`respond` takes the inputs, each in [0, 1], and gives the outputs. Noise and drift are shares of their spread."""

    respond: Callable
    inputs: int = 1
    rows: int = 800
    hold: int = 25
    runs: int = 1
    noise: float = 0.03
    drift: float = 0.0

    def log(self, random):
        """The transitions, and what they would end in without noise and drift."""
        controls, true, seen = [], [], []
        for _ in range(self.runs):
            changes = np.cumsum(random.uniform(size=(self.inputs, 2 * self.rows)) < 1 / self.hold, axis=1)
            u = np.take_along_axis(random.uniform(size=changes.shape), changes, 1)
            y = np.transpose(self.respond(*u.repeat(FINE, 1)))[::FINE][self.rows :]  # so that it starts in motion
            wander = lfilter([np.sqrt(1 - 0.995**2)], [1, -0.995], random.normal(size=y.shape), axis=0)
            controls.append(u.T[self.rows :])
            true.append(y[1:])
            seen.append(y + y.std(0) * (self.noise * random.normal(size=y.shape) + self.drift * wander))
        times = [np.arange(float(self.rows))] * self.runs
        return Transitions.from_trajectories(times, seen, controls), np.vstack(true)


KINDS = {
    "dead-time": Kind(lambda u: [lag(lag(late(u, 17.4), 20), 6)]),
    "inverse-response": Kind(lambda u: [2 * lag(u, 25) - lag(u, 4)]),
    "resonance": Kind(lambda u: [swing(u, 30, 0.05) + 0.4 * swing(u, 7, 0.05)], hold=4),
    "column": Kind(column, inputs=2),
    "drift": Kind(lambda u: [lag(lag(u, 15), 5)], drift=0.4),
    "integrator": Kind(lambda u: [np.cumsum(lag(u, 6) - 0.5) / FINE], hold=15, noise=0.01),
    "valve": Kind(lambda u: [lag(lag(20 ** (u - 1), 15), 5)]),
    "saturating-sensor": Kind(lambda u: [np.tanh(4 * lag(lag(u, 12), 5) - 2)]),
    "tanks": Kind(tanks, hold=40),
    "short-runs": Kind(lambda u: [lag(swing(u, 25, 0.3), 8)], rows=80, hold=10, runs=8),
    "noisy": Kind(lambda u: [lag(lag(late(u, 3), 20), 10)], noise=0.3),
}


def measure(kind, seed):
    random = np.random.default_rng(seed)
    (fit, _), (test, true) = kind.log(random), kind.log(random)
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = identify(fit, extra_states="auto", seed=seed)
    seconds, least = time.process_time() - started, free_run_error(true, test)
    rivals = [free_run_error(Arx(fit, same_row).simulate(test), test) for same_row in (False, True)]
    return {
        "error": float((free_run_error(model.simulate(test), test) / least).max()),
        "ARX": float((np.min(rivals, axis=0) / least).max()),
        "states": model.dim,
        "faults": len(model.report.faults),
        "CPU seconds": seconds,
    }


if __name__ == "__main__":
    harness.main({name: functools.partial(measure, kind) for name, kind in KINDS.items()}, __doc__)

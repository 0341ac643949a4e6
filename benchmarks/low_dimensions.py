"""Accuracy and speed on Duffing and eikonal, against grids, exact values and the paper's training recipe."""

import functools
import statistics
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

import sdpi_rl
from benchmarks import harness, references
from sdpi_rl.run_files import read_target

TOLERANCE = 7e-4  # so that the value is trained on once the policy is good
RECIPE = Path(__file__).parents[1] / "configs" / "paper" / "duffing.toml"


@functools.cache
def recipe_seconds() -> float:
    """The paper's recipe on this machine: the median of 120 of its steps, times its 18,000."""
    spec, clock = read_target(str(RECIPE)), []
    with warnings.catch_warnings(action="ignore"):
        agent = sdpi_rl.SDPI(seed=0, **spec.settings | {"steps": 120})
        agent.learn(spec.make_env(), callback=lambda *_: clock.append(time.perf_counter()) or True)
    return float(statistics.median(np.diff(clock))) * spec.settings["steps"]


def _train(name: str, seed: int, callback=None, **settings) -> sdpi_rl.SDPI:
    return sdpi_rl.SDPI(seed=seed, **settings).learn(gym.make(f"sdpi_rl/{name}-v0"), callback)


def semi_discrete(name: str, seed: int) -> dict[str, float]:
    """h = 0.005 and N = 2.1 against the grid. The error is looked at every fifth step, off the clock."""
    exact, recipe = references.duffing_grid(0.005, name), recipe_seconds()
    reached, calls, watching, started = [], [], [0.0], time.perf_counter()

    def watch(variables, _):
        calls.append(now := time.perf_counter())
        if not reached and len(calls) % 5 == 0:
            if np.abs(references.duffing_values(variables["self"]) - exact).max() <= 1e-2:
                reached.append(now - started - watching[0])
            watching[0] += time.perf_counter() - now
        return True

    agent = _train(name, seed, watch, h=0.005, N=2.1)
    seconds, first = agent.training_seconds - watching[0], reached[0] if reached else float("inf")
    return {
        "error": float(np.abs(references.duffing_values(agent) - exact).max()),
        "seconds": seconds,
        "seconds_to_1e-2": first,
        "recipe_seconds": recipe,
        "share_of_recipe": seconds / recipe,
        "share_to_1e-2": first / recipe,
        "peak_gib": harness.peak_gib(),
    }


def continuous(seed: int) -> dict[str, float]:
    """Duffing with no h, against the extrapolated grids. Also the time of one `predict`."""
    agent, observation = _train("Duffing", seed, tolerance=TOLERANCE), np.array([0.3, -0.4, 0.5], np.float32)
    clock = [time.perf_counter() for _ in range(2000) if agent.predict(observation)]
    return {
        "error": float(np.abs(references.duffing_values(agent) - references.duffing_continuous()).max()),
        "seconds": agent.training_seconds,
        "predict_ms": 1e3 * float(statistics.median(np.diff(clock))),
    }


def eikonal(seed: int) -> dict[str, float]:
    """With no h, against max(|x| - T, 0)."""
    agent, x = _train("Eikonal", seed, tolerance=TOLERANCE), np.linspace(-1, 1, 4001)
    error = np.abs(agent.value(0.0, x[:, None]) - np.maximum(np.abs(x) - 0.5, 0)).max()
    return {"error": float(error), "seconds": agent.training_seconds}


if __name__ == "__main__":
    cases = {
        "duffing": functools.partial(semi_discrete, "Duffing"),
        "bang-bang": functools.partial(semi_discrete, "BangBangDuffing"),
        "continuous": continuous,
        "eikonal": eikonal,
    }
    harness.main(cases, __doc__)

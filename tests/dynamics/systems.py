"""Known systems, simulated with NumPy alone, for the tests to compare with."""

import gymnasium as gym
import numpy as np


def duffing(t, x, u):
    return np.stack([x[:, 1], u[:, 0] - x[:, 0] - 0.5 * x[:, 0] ** 3], axis=1)


def simulate(f, runs=8, steps=60, dt=0.05, dim=2, control_dim=1, spread=1.0, hold=3, uneven=0.0, seed=0, start=None):
    """Times (runs, steps + 1), states and held random controls, by finely stepped Runge-Kutta."""
    random = np.random.default_rng(seed)
    spans = dt * (1 + uneven * random.uniform(-1, 1, (runs, steps)))
    times = np.pad(spans.cumsum(1), ((0, 0), (1, 0)))
    controls = random.uniform(-1, 1, (runs, steps, control_dim)).repeat(hold, axis=1)[:, :steps]
    states = [spread * random.uniform(-1, 1, (runs, dim)) if start is None else start]
    parts = max(1, int(dt / 0.01))
    for k in range(steps):
        t, x, u, h = times[:, k], states[-1], controls[:, k], spans[:, k] / parts
        for _ in range(parts):
            a = f(t, x, u)
            b = f(t + h / 2, x + h[:, None] / 2 * a, u)
            c = f(t + h / 2, x + h[:, None] / 2 * b, u)
            d = f(t + h, x + h[:, None] * c, u)
            t, x = t + h, x + h[:, None] / 6 * (a + 2 * b + 2 * c + d)
        states.append(x)
    return times, np.stack(states, axis=1), controls


def largest_error(model, f, dim=2, control_dim=1, spread=1.0, horizon=1.0):
    """Of the model against the truth, over fresh uniform points."""
    random = np.random.default_rng(99)
    t, x = random.uniform(0, horizon, 500), spread * random.uniform(-1, 1, (500, dim))
    u = random.uniform(-1, 1, (500, control_dim))
    return np.abs(model(t, x, u) - f(t, x, u)).max()


class _Corridor(gym.Env):
    observation_space, action_space = gym.spaces.Box(-9.0, 9.0, (1,)), gym.spaces.Box(-1.0, 1.0, (1,))

    def reset(self, *, seed=None, options=None):
        self.place = np.zeros(1, dtype=np.float32)
        return self.place, {}

    def step(self, action):
        self.place = self.place + 0.1 * action
        return self.place, -1.0, bool(self.place[0] > 1), False, {}


def corridor():
    """An env with no Problem, in which each step costs 1 until the place passes 1."""
    return gym.wrappers.TimeLimit(_Corridor(), 50)

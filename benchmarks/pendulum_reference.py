"""Dynamic programming on the true equations of Gymnasium's Pendulum-v1, as a reference for its mean return."""

from collections.abc import Callable

import gymnasium as gym
import numpy as np
from scipy.sparse import csr_matrix

STEPS = 200
ANGLES, SPEEDS = 400, 321
FIRST_SEED = 1_000_000  # of the resets. No setting was chosen on these.


def _options(angle: np.ndarray, speed: np.ndarray, torques: np.ndarray) -> tuple[np.ndarray, csr_matrix]:
    """For n states and k torques: the costs (n, k), and the matrix that interpolates a table at the next states."""
    angle, speed = angle[:, None], speed[:, None]
    cost = ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2 + 0.001 * torques**2
    speed = np.clip(speed + 0.05 * (15 * np.sin(angle) + 3 * torques), -8, 8)
    row = ((angle + 0.05 * speed) * ANGLES / (2 * np.pi)).ravel()
    column = np.minimum((speed + 8) / 16 * (SPEEDS - 1), SPEEDS - 1 - 1e-9).ravel()
    nodes, weights = [], []
    for i, j in ((0, 0), (0, 1), (1, 0), (1, 1)):
        nodes.append((np.floor(row).astype(int) + i) % ANGLES * SPEEDS + column.astype(int) + j)
        weights.append(np.abs(1 - i - row % 1) * np.abs(1 - j - column % 1))
    entries = np.stack(weights, 1).ravel(), np.stack(nodes, 1).ravel(), 4 * np.arange(len(row) + 1)
    return cost, csr_matrix(entries, shape=(len(row), ANGLES * SPEEDS))


def returns(env_id: str, act: Callable[[int, np.ndarray], np.ndarray], episodes: int) -> np.ndarray:
    """The return of `act(step, observations)` in the real env, for each reset seed from `FIRST_SEED` on."""
    envs = [gym.make(env_id) for _ in range(episodes)]
    observations = np.stack([env.reset(seed=seed)[0] for seed, env in enumerate(envs, FIRST_SEED)])
    totals, running, step = np.zeros(episodes), np.ones(episodes, dtype=bool), 0
    while running.any():
        for k, action in zip(np.flatnonzero(running), act(step, observations[running])):
            observations[k], reward, terminated, truncated, _ = envs[k].step(action)
            totals[k] += reward
            running[k] = not (terminated or truncated)
        step += 1
    return totals


def optimal_returns(episodes: int) -> np.ndarray:
    """The returns of the policy that is greedy for the tabulated cost-to-go."""
    grid = np.meshgrid(np.arange(ANGLES) * 2 * np.pi / ANGLES, np.linspace(-8, 8, SPEEDS), indexing="ij")
    cost, moves = _options(grid[0].ravel(), grid[1].ravel(), np.linspace(-2, 2, 9))
    to_go = [np.zeros(ANGLES * SPEEDS)]
    for _ in range(STEPS - 1):
        to_go.append((cost + (moves @ to_go[-1]).reshape(cost.shape)).min(1))
    torques = np.linspace(-2, 2, 81)

    def act(step: int, observations: np.ndarray) -> np.ndarray:
        cos, sin, speed = observations.astype(np.float64).T
        cost, moves = _options(np.arctan2(sin, cos), speed, torques)
        return torques[(cost + (moves @ to_go[STEPS - 1 - step]).reshape(cost.shape)).argmin(1), None]

    return returns("Pendulum-v1", act, episodes)

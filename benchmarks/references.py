"""Exact and near-exact values for the built-in problems. They score a solver, and are never shown to one."""

import functools
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from scipy.integrate import solve_ivp

import sdpi_rl

CACHE = Path("results") / "references"
TIMES_TO_GO = (0.25, 0.5, 0.75, 1.0)
_LINE = np.linspace(-1, 1, 51)
DUFFING_POINTS = np.stack(np.meshgrid(_LINE, _LINE, indexing="ij"), axis=-1).reshape(-1, 2)


def duffing_values(agent) -> np.ndarray:
    """V on the 51 x 51 points of K, which are nodes of every grid used here, at the four times to go."""
    return np.stack([agent.value(1 - tau, DUFFING_POINTS) for tau in TIMES_TO_GO])


@functools.cache
def duffing_grid(h: float, name: str = "Duffing") -> np.ndarray:
    """`duffing_values` of the grid solution with N = 2.1. It is kept on disk: h = 0.0025 takes minutes."""
    path = CACHE / f"{name}-{h}.npy"
    if not path.exists():
        # The chain spreads as sqrt(h), and so does the margin that keeps the grid's edge from mattering.
        margin = 5 * math.sqrt(h)
        half = [0.04 * math.ceil((reach + margin) / 0.04) for reach in (1.5, 1.8)]
        solver = sdpi_rl.GridSolver(h, 2.1, region=sdpi_rl.Box([-half[0], -half[1]], half), slices=4)
        values = duffing_values(solver.learn(gym.make(f"sdpi_rl/{name}-v0")))
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, values)
    return np.load(path)


def duffing_continuous() -> np.ndarray:
    """The continuous value, by Richardson extrapolation from h = 0.02, 0.01 and 0.005."""
    return (8 * duffing_grid(0.005) - 6 * duffing_grid(0.01) + duffing_grid(0.02)) / 3


def active_box_exact(tau: torch.Tensor, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """g, the manufactured semi-discrete value, and its policy."""
    gap = x[:, :-1] - x[:, 1:]
    energy = (1 - x.cos()).sum(1) + (1 - gap.cos()).sum(1) / 4
    slope = x.sin()
    slope[:, :-1] += gap.sin() / 4
    slope[:, 1:] -= gap.sin() / 4
    growth = 1 + 0.3 * tau
    policy = (-math.sin(0.01) / 0.01 * growth[:, None] * slope).clamp(-0.5, 0.5)
    return energy, growth * energy + 1.5 * x.shape[1] * tau, policy


def riccati_exact(tau: float, x: torch.Tensor, viscosity: float) -> tuple[torch.Tensor, torch.Tensor]:
    """The coupled regulator's semi-discrete value and policy, from one Riccati equation per Fourier mode."""
    dim = x.shape[1]
    eigenvalues = -1 + 0.4 * np.cos(2 * np.pi * np.arange(dim) / dim)

    def flow(_: float, y: np.ndarray) -> np.ndarray:
        return np.append(2 * eigenvalues * y[:-1] + 1 - y[:-1] ** 2, viscosity * y[:-1].sum())

    end = solve_ivp(flow, (0, tau), np.append(np.ones(dim), 0), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    gradient = torch.fft.ifft(torch.from_numpy(end[:-1]) * torch.fft.fft(x)).real
    return (x * gradient).sum(1) / 2 + end[-1], -gradient

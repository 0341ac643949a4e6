"""The experiments in many dimensions. Structured models are trained by Gauss-Newton at either size."""

import time

import numpy as np
import torch

import sdpi_rl
from benchmarks.high_dimensions import active_box_errors, lqr_errors
from benchmarks.paper.rows import Row, error, near, seeds, train, within

GENERIC = {"value_model": "auto", "activation": "silu", "hidden": [64] * 3, "optimizer": "adam", "continuation": False}


def _generic(dim: int, steps: int, batch: int) -> sdpi_rl.SDPI:
    region = sdpi_rl.Box([-0.9] * dim, [0.9] * dim)
    return train("lqr", dim, steps=steps, batch_size=batch, region=region, sampling="uniform", **GENERIC)[0]


def lqr(full: bool, axes) -> list[Row]:
    rows, dims = [], (64, 256, 1024)
    spectral = [np.mean([lqr_errors(train("lqr", d, seed)[0])["value_error"] for seed in seeds(full)]) for d in dims]
    generic = [
        lqr_errors(_generic(d, *((12000, 256) if full else (200, 32))))["value_error"] for d in dims[: 3 if full else 1]
    ]
    for name, errors, paper in (
        ("spectral", spectral, (4.1e-4, 7.9e-4, 1.35e-3)),
        ("generic", generic, (8.92e-3, 0.0676, 0.332)),
    ):
        rows += [error(f"{name} model, d = {d}: value error", *pair) for d, *pair in zip(dims, errors, paper)]
        axes.loglog(dims[: len(errors)], errors, "o-", label=name)
    axes.set(xlabel="d", ylabel="relative value error")
    return rows


def active_box(full: bool, axes) -> list[Row]:
    def errors(dim: int, radius: int) -> np.ndarray:
        size = {} if full else {"steps": 120, "batch_size": 640, "hidden": [12, 12]}
        agents = [train("active_box", dim, seed, radius=radius, **size)[0] for seed in seeds(full)]
        return np.mean([list(active_box_errors(agent).values()) for agent in agents], axis=0)

    names, rows = ("correction error", "policy error", "wrong active set"), []
    paper = {64: (6.38e-4, 1.05e-2, 0.0045), 256: (4.84e-4, 1.46e-2, 0.0056), 1024: (6.15e-4, 2.82e-2, 0.0111)}
    for dim in paper if full else (1024,):
        axes.semilogy(names, found := errors(dim, 1), "o-", label=f"d = {dim}")
        rows += [error(f"d = {dim}: {name}", *pair) for name, *pair in zip(names, found, paper[dim])]
    axes.semilogy(names, found := errors(256, 0), "o-", label="d = 256, no pair term")
    return rows + [
        near(f"no pair term: {name}", *pair, 0.03) for name, *pair in zip(names, found, (0.290, 0.312, 0.157))
    ]


def allen_cahn(full: bool, axes) -> list[Row]:
    """The paper does not give its initial states in full, and these ratios depend on them."""
    paper, ratios = {0: 1.0778, 1: 0.9586, 2: 0.9542, 4: 0.9537}, []
    size = {} if full else {"steps": 40, "batch_size": 256, "hidden": [6, 6]}
    proportional = None
    for radius in paper:
        costs = []
        for seed in seeds(full):
            agent, env = train("allen_cahn", 256 if full else 64, seed, radius=radius, **size)
            proportional = proportional or sdpi_rl.make_baseline("proportional", env)
            report = sdpi_rl.audit(agent, env, {"proportional": proportional}, episodes=640 if full else 8)
            costs.append(report.costs["sdpi"].mean() / report.costs["proportional"].mean())
        ratios.append(np.mean(costs))
    axes.plot(list(paper), ratios, "o-", label="SDPI")
    axes.set(xlabel="radius", ylabel="cost over the proportional controller's")
    return [near(f"cost ratio, radius {radius}", ours, paper[radius], 0.01) for radius, ours in zip(paper, ratios)]


def scaling(full: bool, axes) -> list[Row]:
    """One stencil of 8 states, through `control`. Memory is the total that the call allocates."""
    dims, seconds, allocated = (64, 128, 256, 512, 1024), {"local": [], "all 2d + 1 queries": []}, []
    for dim in dims:
        x = np.random.default_rng(0).uniform(-0.5, 0.5, (8, dim))
        local = train(
            "lqr",
            dim,
            value_model="pairs",
            radius=4,
            hidden=[40, 40],
            steps=1,
            batch_size=8,
            region=sdpi_rl.Box([-1] * dim, [1] * dim),
            optimizer="adam",
        )[0]
        for name, agent in zip(seconds, (local, _generic(dim, 1, 8))):
            clock = [time.perf_counter() for _ in range(6) if agent.control(0.5, x) is not None]
            seconds[name].append(np.diff(clock).min())
        with torch.profiler.profile(profile_memory=True) as profile:
            local.control(0.5, x)
        allocated.append(sum(max(0, event.self_cpu_memory_usage) for event in profile.events()))
    for name, times in seconds.items():
        axes.loglog(dims, times, "o-", label=name)
    axes.set(xlabel="d", ylabel="seconds")
    speedup = np.divide(*reversed(seconds.values()))
    return [
        near(
            "exponent of the local stencil's memory in d", np.polyfit(np.log(dims), np.log(allocated), 1)[0], 0.968, 0.1
        ),
        within("its speed-up at d = 1024, within a factor of 2 of 61.7 on a GPU", speedup[-1], 31, 123),
    ]

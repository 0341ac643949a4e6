"""The experiments on grids and on the jump chain."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import torch

from benchmarks.paper.bench import Bench
from benchmarks.paper.rows import Row, near, within
from sdpi_rl import Box, GridSolver, Problem, theory


def _nodes(half_width: float, h: float, dim: int = 1) -> np.ndarray:
    line = h * np.arange(-int(half_width / h + 1e-9), int(half_width / h + 1e-9) + 1)
    return np.stack(np.meshgrid(*[line] * dim), axis=-1).reshape(-1, dim)


def consistency(bench: Bench, axes) -> list[Row]:
    rows = []
    for dim, box, target, rates in ((1, 3, 1, (None, 0.545, 0.534, 0.525)), (2, 2, 0.75, (0.616, 0.618, 0.603))):
        shifts = 0.04 / 2 ** np.arange(len(rates) + 1 if bench.is_full or dim == 1 else 2)
        env, errors = gym.make("sdpi_rl/Eikonal-v0", dim=dim), []
        for h in shifts:
            solver = GridSolver(h, 0.5, region=Box([-box] * dim, [box] * dim), courant=0.05625, slices=1).learn(env)
            x = _nodes(target, h, dim)
            errors.append(np.abs(solver.value(0.0, x) - np.maximum(np.linalg.norm(x, axis=1) - 0.5, 0)).max())
        axes.loglog(shifts, errors, "o-", label=f"d = {dim}")
        found = zip(shifts[1:], -np.diff(np.log2(errors)), rates)
        rows += [near(f"rate in {dim}-D, to h = {h:g}", ours, rate, 0.01) for h, ours, rate in found if rate]
    axes.set(xlabel="h", ylabel="error at the final time")
    axes.set_xticks([0.0025, 0.005, 0.01, 0.02, 0.04], ["0.0025", "0.005", "0.01", "0.02", "0.04"])
    axes.set_xticks([], minor=True)
    return rows


def policy_iteration(bench: Bench, axes) -> list[Row]:
    env, times, peaks, ratios, steepest = gym.make("sdpi_rl/Saturating-v0"), np.linspace(0, 1, 101), [], [], []
    for h in (0.02, 0.01, 0.005, 0.0025):
        x, solver = _nodes(1 + h, h), GridSolver(h, 0.5, region=Box(-3, 3), slices=100)

        def table(solved: GridSolver, x: np.ndarray = x) -> np.ndarray:
            return np.stack([solved.value(t, x) for t in times])

        best = table(solver.learn(env))
        gaps = np.stack([table(iterate) - best for iterate in solver.policy_iteration(env, 7)])
        errors, slopes = gaps[:, :, 1:-1].max(2), np.abs(gaps[:, :, 2:] - gaps[:, :, :-2]).max(2) / (2 * h)
        peaks.append(errors.max(1))
        ratios.append(slopes[:4].sum(1) / errors[:4].sum(1))
        kept = errors[:4] >= 0.01 * errors[:4].max(1, keepdims=True)
        steepest.append((slopes[:4][kept] / errors[:4][kept]).max())
        axes.semilogy(np.maximum(peaks[-1], 1e-16), "o-", label=f"h = {h}")
    axes.set(xlabel="iteration", ylabel="policy error on K")
    third, paper = np.array(peaks)[:, 2], ((1.99, 2.00), (2.87, 2.94), (4.28, 4.43), (7.57, 9.10))
    return [
        near("error after two iterations: largest over smallest across h", third.max() / third.min(), 1, 0.25).derived,
        within("largest restricted slice-gradient ratio", max(steepest), 2, 15, 0.5),
        *(within(f"integrated ratio, n = {n}, mean over h", np.mean(ratios, 0)[n], *paper[n], 0.05) for n in range(4)),
    ]


def poisson_tail(bench: Bench, axes) -> list[Row]:
    margins, exceeded, batches = np.arange(0.705, 1.4, 0.01), 0, 20
    for seed in range(batches):
        start = torch.zeros(100_000, 1, dtype=torch.float64)
        paths = theory.simulate_chain(lambda tau, x: torch.ones_like(x), start, 1.0, 0.01, 0.5, seed=seed)
        exceeded = exceeded + (np.asarray(paths.displacement).reshape(-1, 1) >= margins).mean(0) / batches
    tail = np.array([theory.poisson_tail(margin, 1.0, 0.01, 0.5, 1) for margin in margins])
    axes.semilogy(margins, tail, label="Poisson tail")
    axes.semilogy(margins, exceeded, ".", label="two million paths")
    axes.set(xlabel="displacement", ylabel="probability")
    # An exact sampler stays this near in 999 draws of 1,000, by the Dvoretzky-Kiefer-Wolfowitz inequality.
    allowed = round(np.sqrt(np.log(2 / 0.001) / (2 * 100_000 * batches)), 4)
    row = within("largest distance from the tail, two million paths", np.abs(exceeded - tail).max(), 0, allowed)
    return [replace(row, paper=f"0.0004; chance allows {allowed}")]


def localisation(bench: Bench, axes) -> list[Row]:
    problem, x, margins = (
        gym.make("sdpi_rl/Saturating-v0").unwrapped.problem,
        _nodes(1, 0.01),
        (0.01, 0.05, 0.1, 0.2, 0.3),
    )

    def values(problem: Problem, N: float) -> np.ndarray:
        solver = GridSolver(0.01, N, region=Box(-5, 5)).learn(problem)
        return np.stack([solver.value(t, x) for t in np.linspace(0, 1, 21)])

    def gap(margin: float, N: float) -> float:
        # Where the control has no effect, the cheapest one is the default, zero.
        local = problem.replace(dynamics=lambda t, x, u: u * (x.abs() < 1 + margin - 1e-9))
        return float((values(local, N) - values(problem, N)).max())

    gaps = [gap(margin, 1.0) for margin in margins]
    axes.semilogy(margins, np.maximum(gaps, 1e-16), "o-", label="N = 1")
    axes.set(xlabel="margin", ylabel="localisation gap")
    return [
        within("gap at N = 1, margin 0.01: its order of magnitude", np.log10(gaps[0]), -2, -2, 0.5),
        near("gap at N = 1, margin 0.3", gaps[-1], 0, 1e-12),
        near("gap at N = 0.5, margin 0.05", gap(0.05, 0.5), 0, 1e-12),
    ]


def monotonicity(bench: Bench, axes) -> list[Row]:
    """The paper does not give its transport problem. Here x' = 1 and g = |x|."""
    sets = {"controls": Box(0, 0), "domain": Box(-1, 1), "horizon": 0.5}
    problem = Problem(lambda t, x, u: torch.ones_like(x), lambda t, x, u: 0, lambda x: x[:, 0].abs(), **sets)
    x, errors, below = _nodes(1, 0.01), {}, {}
    for N in (0, 0.1, 0.25, 0.4, 0.5, 1, 2, 4):
        solver = GridSolver(0.01, N, region=Box(-3, 3), slices=1, allow_non_monotone=True).learn(problem)
        difference = solver.value(0.0, x) - np.abs(x[:, 0] + 0.5)
        errors[N], below[N] = np.abs(difference).max(), max(0, -difference.min())
    axes.plot(list(errors), list(errors.values()), "o-", label="error")
    axes.plot(list(below), list(below.values()), "o-", label="undershoot")
    axes.set(xlabel="N")
    threshold = min(N for N in below if all(below[larger] < 1e-12 for larger in below if larger >= N))
    return [
        near("least N without undershoot", threshold, 0.5, 0),
        near("error at N = 0.5", errors[0.5], 0.042, 0.001),
        near("error at N = 4", errors[4], 0.159, 0.001),
    ]

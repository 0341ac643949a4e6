"""The neural experiments in one and two dimensions. The reduced size trains Adam far more briefly."""

import numpy as np
import torch

import sdpi_rl
from benchmarks import references
from benchmarks.calibration import calibrate
from benchmarks.paper.rows import Row, error, near, seeds, train, within
from sdpi_rl import Box, GridSolver, theory

SHORT_ADAM = {"steps": 900, "batch_size": 384, "learning_rate": 5e-3}
GAUSS_NEWTON = {"optimizer": "gauss-newton", "activation": "tanh", "hidden": [14] * 3, "batch_size": 1024, "steps": 120}


def _adam(full: bool) -> dict:
    return {} if full else SHORT_ADAM


def estimator(full: bool, axes) -> list[Row]:
    def policy(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return -(2 * x).tanh()

    x, inner, h, ratios = np.linspace(-2.99, 2.99, 1197)[:, None], np.linspace(-1, 1, 201)[:, None], 0.01, []
    u = -np.tanh(2 * x[:, 0])
    for seed in seeds(full):
        agent, env = train("estimator", seed=seed, default_policy=policy, **_adam(full))
        grid, residuals = GridSolver(h, 0.5, region=Box(-4, 4), slices=10).learn(env, policy=policy), []
        for t in np.linspace(1e-4, 1 - 1e-4, 201):
            value, up, down = (agent.value(t, x + shift) for shift in (0, h, -h))
            rate = (agent.value(t - 1e-4, x) - agent.value(t + 1e-4, x)) / 2e-4
            flow = u * (up - down) / (2 * h) + 0.5 * (up + down - 2 * value) / h
            residuals.append(np.abs(rate - flow - (x[:, 0] ** 2 + u**2) / 2).max())
        worst = max(np.abs(agent.value(t, inner) - grid.value(t, inner)).max() for t in np.linspace(0, 0.9, 10))
        ratios.append(max(residuals) / worst)
        axes.loglog(worst, max(residuals), "o", label=f"seed {seed}")
    axes.set(xlabel="measured error", ylabel="sampled indicator")
    return [
        within("least effectivity: the indicator exceeds the error", min(ratios), 1, np.inf),
        within("mean effectivity", np.mean(ratios), 1.10, 1.53),
    ]


def calibration(full: bool, axes) -> list[Row]:
    proved = calibrate(0)
    axes.bar(list(proved), list(proved.values()), log=True, label="proved")
    return [error("verified certificate", proved["bound"], 6.9e-5)]


def _duffing_error(config: str, seed: int, h: float = 0.005, **changes) -> float:
    exact = references.duffing_grid(h, "BangBangDuffing" if config.startswith("bang") else "Duffing")
    return float(np.abs(references.duffing_values(train(config, seed=seed, h=h, **changes)[0]) - exact).max())


def refinement(full: bool, axes) -> list[Row]:
    shifts, rows, method = (0.02, 0.01, 0.005), [], {} if full else GAUSS_NEWTON | {"iterations": None}
    errors = [np.mean([_duffing_error("duffing", seed, h, **method) for seed in seeds(full)]) for h in shifts]
    finest = references.duffing_grid(0.0025 if full else 0.005)
    biases = [np.abs(references.duffing_grid(h) - finest).max() for h in shifts]
    for h, ours, bias, paper, paper_bias in zip(
        shifts, errors, biases, (0.0059, 0.008, 0.0103), (0.124, 0.0539, 0.0179)
    ):
        rows.append(error(f"error against its own grid, h = {h}, {'Adam' if full else 'Gauss-Newton'}", ours, paper))
        if full:
            rows.append(near(f"grid bias against h = 0.0025, h = {h}", bias, paper_bias, 2e-4))
        elif h > 0.005:
            rows.append(near(f"grid bias against h = 0.005, h = {h}", bias, round(paper_bias - 0.0179, 4), 5e-4))
    axes.loglog(shifts, errors, "o-", label="network against its grid")
    axes.loglog(shifts[: 2 + full], biases[: 2 + full], "o-", label="grid bias")
    axes.set(xlabel="h")
    return rows


def against_direct(full: bool, axes) -> list[Row]:
    rows, direct = [], {"residual": "bellman", "iterations": None, "initial_policy": "greedy"}
    for config, count, paper in (("duffing", 3, (0.01029, 0.00688)), ("bang_bang_duffing", 5, (0.02209, 0.03029))):
        for name, method in (("Adam", _adam(full)), ("Gauss-Newton", GAUSS_NEWTON | {"iterations": None})):
            frozen, free = (
                np.mean([_duffing_error(config, seed, **method | changes) for seed in seeds(full, count)])
                for changes in ({}, direct)
            )
            label = f"{config.replace('_', ' ')}, {name}"
            rows += [error(f"{label}: SDPI error", frozen, paper[0]), error(f"{label}: direct error", free, paper[1])]
            if name == "Adam":
                rows.append(near(f"{label}: SDPI over direct", frozen / free, round(paper[0] / paper[1], 2), 0.25))
            axes.semilogy(["SDPI", "direct"], [frozen, free], "o-", label=label)
    return rows


def spurious_solution(full: bool, axes) -> list[Row]:
    x, rows = np.linspace(-1, 1, 801), []
    samplings = {"uniform": {}, "band": {"focus": Box(-0.03, 0.03)}, "adaptive": {"sampling": "adaptive"}}
    # With a negligible h, and no viscosity, the stencil is the plain derivative.
    continuous = {"residual": "unsafe-continuous", "h": 1e-7, "dtype": "float64"}
    for (sampling, changes), paper in zip(samplings.items(), (0.493, 0.083, 0.044)):
        for name, residual in (("continuous", continuous), ("shifted", {})):
            agents = [train("eikonal", seed=seed, **_adam(full), **changes, **residual)[0] for seed in seeds(full)]
            values = np.stack([agent.value(0.0, x[:, None]) for agent in agents])
            worst = np.abs(values - np.maximum(np.abs(x) - 0.5, 0)).max(1).mean()
            label = f"{name} residual, {sampling} sampling"
            is_spurious = name == "continuous" or sampling == "uniform"
            rows.append(
                near(label, worst, 0.5 if residual else paper, 0.02) if is_spurious else error(label, worst, paper)
            )
            axes.plot(x, values[0], label=label)
    axes.set(xlabel="x", ylabel="V at the final time")
    return rows


def data_budget(full: bool, axes) -> list[Row]:
    problem = train("duffing", steps=1, iterations=None, batch_size=8)[0].problem
    line = torch.linspace(-1.5, 1.5, 201 if full else 51, dtype=torch.float64)
    grid = torch.cartesian_prod(line, line, torch.linspace(-1, 1, 21, dtype=torch.float64))
    probe, budgets, envelopes, rows = (0 * grid[:, 0], grid[:, :2], grid[:, 2:]), (100, 300, 1000, 3000, 10000), [], []
    for budget in budgets:
        errors, passes, models = [], 0, []
        for seed in range(5):
            random = np.random.default_rng(seed)
            x, u = random.uniform(-1.5, 1.5, (budget, 2)), random.uniform(-1, 1, (budget, 1))
            drift = problem.dynamics(torch.zeros(budget).double(), torch.tensor(x), torch.tensor(u)).numpy()
            data = sdpi_rl.Transitions.from_labels(x, u, drift + random.normal(0, 0.02, drift.shape))
            models.append(sdpi_rl.identify(data, model="sparse", seed=seed))
            learned = models[-1](*probe)
            mistake = learned - problem.dynamics(*probe)
            errors.append(float(mistake.norm(dim=1).max()))
            passes += bool(theory.is_monotone(learned, 2.1, float(mistake.abs().max())))
        envelopes.append(np.mean(errors))
        if paper := {100: (0.0992, 0), 1000: (0.0241, 0), 10000: (0.00538, 5)}.get(budget):
            rows.append(error(f"model error, M = {budget}", envelopes[-1], paper[0]))
            rows.append(near(f"margin tests passed of 5, M = {budget}", passes, paper[1], 0))
    axes.loglog(budgets, envelopes, "o-", label="largest drift error")
    axes.set(xlabel="labels")
    return [*rows, near("decay exponent", np.polyfit(np.log(budgets), np.log(envelopes), 1)[0], -0.605, 0.1)]

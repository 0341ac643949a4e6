"""The paper's experiments on the Duffing oscillator."""

import functools

import numpy as np
import torch

from benchmarks import references
from benchmarks.paper.bench import Bench, Iterate
from benchmarks.paper.recipe import configurations
from benchmarks.paper.recipe.cubic_library import cubic_fit
from benchmarks.paper.rows import Row, error, near, within
from sdpi_rl import theory


def value_error(agent, name: str = "Duffing") -> float:
    """The largest on K, at four times to go, against the grid with the agent's own h."""
    return float(np.abs(references.duffing_values(agent) - references.duffing_grid(agent.h, name)).max())


def _greedy_gap(iterate: Iterate, step: int) -> float:
    """The most that the policy evaluated up to `step` loses in the Hamiltonian of its value, at 40,000 points of K."""
    run, problem = iterate.run, iterate.problem
    t, x, _ = problem.probe(40_000, problem.domain, torch.Generator().manual_seed(1))
    gradient = torch.cat([stencil.gradient for *_, stencil in iterate.stencils(t, x)])
    before = 0 * x[:, :1] if step == run.recipe.steps else Iterate(run, step - run.recipe.steps).control(t, x)
    old, new = (
        (problem.dynamics(t, x, u) * gradient).sum(1) + problem.running_cost(t, x, u)
        for u in (before, iterate.control(t, x))
    )
    return float((old - new).max())


def grid_bias(bench: Bench, axes) -> list[Row]:
    shifts, finest = (0.02, 0.01, 0.005), references.duffing_grid(0.0025)
    biases = [np.abs(references.duffing_grid(h) - finest).max() for h in shifts]
    axes.loglog(shifts, biases, "o-", label="distance from the grid at h = 0.0025")
    axes.set(xlabel="h")
    return [
        near(f"Duffing at h = {h}, against h = 0.0025", ours, paper, 2e-4)
        for h, ours, paper in zip(shifts, biases, (0.124, 0.0539, 0.0179))
    ]


def duffing(bench: Bench, axes) -> list[Row]:
    recipe = configurations.duffing()
    steps = recipe.steps * np.arange(1, 7)
    errors = [bench.mean(value_error, recipe, step) for step in steps.tolist()]
    gaps = [bench.mean(functools.partial(_greedy_gap, step=step), recipe, step) for step in steps.tolist()]
    direct = bench.mean(value_error, configurations.duffing(is_direct=True))
    scaled = bench.mean(value_error, configurations.scaled(recipe, 1 / 1.5))
    axes.semilogy(range(1, 7), errors, "o-", label="value error")
    axes.semilogy(range(1, 7), np.maximum(gaps, 1e-16), "o-", label="greedy gap")
    axes.axhline(direct, color="0.5", linestyle=":", label="value error of direct training")
    axes.set(xlabel="policy iteration")
    return [
        within("error after three iterations", errors[2], 0, 0.015),
        error("error after six", errors[-1], 0.0089, 0.0119),
        within("orders of magnitude by which the greedy gap falls", np.log10(gaps[0] / (gaps[-1] or np.nan)), 5, 5, 1),
        error("error of direct training", direct, 0.00688),
        near("SDPI's error over that", errors[-1] / direct, 1.5, 0.4).derived,
        error("SDPI's error with x over 1.5", scaled, 0.0089, 0.0119),
        *(
            error(f"SDPI's error at h = {h}", bench.mean(value_error, configurations.duffing(h)), *theirs)
            for h, theirs in ((0.02, (0.0047, 0.0071)), (0.01, (0.0067, 0.0094)))
            if bench.is_full
        ),
    ]


def bang_bang(bench: Bench, axes) -> list[Row]:
    score = functools.partial(value_error, name="BangBangDuffing")
    frozen, direct = (bench.mean(score, configurations.bang_bang(kind), seeds=5) for kind in (False, True))
    axes.bar(["SDPI", "direct"], [frozen, direct], label="value error")
    return [
        error("SDPI's error", frozen, 0.02209),
        error("error of direct training", direct, 0.03029),
        within("SDPI's error over that", frozen / direct, 0.687, 0.772, 0.15),
    ]


def data_budget(bench: Bench, axes) -> list[Row]:
    true, line = configurations.problem_of("Duffing"), torch.linspace(-1.5, 1.5, 201, dtype=torch.float64)
    grid = torch.cartesian_prod(line, line, torch.linspace(-1, 1, 21, dtype=torch.float64))
    probe, budgets, envelopes, rows = (0 * grid[:, 0], grid[:, :2], grid[:, 2:]), (100, 300, 1000, 3000, 10000), [], []
    for budget in budgets:
        errors, passes = [], 0
        for seed in range(5):
            mistake = (learned := cubic_fit(true, budget, seed).dynamics(*probe)) - true.dynamics(*probe)
            errors.append(float(mistake.norm(dim=1).max()))
            passes += bool(theory.is_monotone(learned, 2.1, mistake.abs().amax(0)))
        envelopes.append(np.mean(errors))
        if paper := {100: (0.0992, 0), 1000: (0.0241, 0), 10000: (0.00538, 5)}.get(budget):
            rows.append(error(f"model error from {budget:,} labels", envelopes[-1], paper[0]))
            rows.append(near(f"margin tests passed of 5, from {budget:,}", passes, paper[1], 0))
    axes.loglog(budgets, envelopes, "o-", label="largest drift error")
    axes.set(xlabel="labels")
    return [*rows, near("decay exponent", np.polyfit(np.log(budgets), np.log(envelopes), 1)[0], -0.605, 0.1)]


def learned_values(bench: Bench, axes) -> list[Row]:
    paper = {100: 0.0342, 1000: 0.0144, 10000: 0.0131}
    errors = [
        np.mean([value_error(Iterate(bench.run(configurations.learned(labels, seed), seed))) for seed in bench.seeds()])
        for labels in paper
    ]
    known = bench.mean(value_error, configurations.duffing(), 12_000)
    axes.loglog(list(paper), errors, "o-", label="learned dynamics")
    axes.axhline(known, color="0.5", linestyle=":", label="known dynamics")
    axes.set(xlabel="labels", ylabel="value error")
    rows = [error(f"error from {labels:,} labels", ours, paper[labels]) for labels, ours in zip(paper, errors)]
    return [*rows, error("error with known dynamics", known, 0.00992)]

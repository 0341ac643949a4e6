"""The paper's neural experiments in one dimension."""

from dataclasses import replace

import numpy as np
import torch

from benchmarks import calibration as calibrating
from benchmarks.paper.bench import Bench, Iterate
from benchmarks.paper.recipe import configurations
from benchmarks.paper.recipe.training import Recipe
from benchmarks.paper.rows import Row, error, near, shown, within
from sdpi_rl import Box, GridSolver, theory


def estimator(bench: Bench, axes) -> list[Row]:
    recipe, inner = configurations.estimator(), np.linspace(-1, 1, 201)[:, None]
    grid = GridSolver(0.01, 0.5, region=Box(-4, 4), slices=10).learn(recipe.problem, policy=recipe.first_policy)
    net = torch.cartesian_prod(torch.linspace(0, 1, 201), torch.linspace(-3, 3, 1201)).double()

    def indicator_and_error(iterate: Iterate) -> tuple[float, float]:
        """The largest residual on the net, plus a sampled slope times the farthest that a point is from the net."""
        run, fill = iterate.run, 0.005 / 2**0.5
        points = run.points(40_000)
        moves = fill * torch.nn.functional.normalize(run.points(40_000) - points)
        here, there, on_net = (run.residuals(iterate.model, None, z) for z in (points, points + moves, net))
        misses = [iterate.value(t, inner).numpy() - grid.value(t, inner) for t in np.linspace(0, 0.9, 10)]
        slope = float((there - here).abs().max()) / fill
        return theory.cover_bound(on_net.numpy(), slope, fill), np.abs(misses).max()

    steps, rows = (*recipe.snapshots, recipe.steps), []
    for label, each in (("x as it is", recipe), ("x over 3", configurations.scaled(recipe, 1 / 3))):
        indicators, errors = np.transpose([bench.mean(indicator_and_error, each, step) for step in steps])
        (line,) = axes.loglog(steps, indicators, "o-", label=f"indicator, {label}")
        axes.loglog(steps, errors, "o--", color=line.get_color(), label=f"error, {label}")
        rows += [
            error(f"{label}: final indicator", indicators[-1], 0.0238),
            error(f"{label}: final error", errors[-1], 0.0194),
            near(f"{label}: their ratio", indicators[-1] / errors[-1], 1.26, 0.24),
            shown(f"{label}: least ratio at four checkpoints", (indicators / errors).min(), "above 1"),
        ]
    axes.set(xlabel="Adam steps")
    return rows


def calibration(bench: Bench, axes) -> list[Row]:
    def proved(iterate: Iterate) -> list[float]:
        try:
            terms = calibrating.prove(iterate.model.theta.double())
        except ValueError:  # the proof needs a control that does not saturate
            return [np.inf, np.inf]
        return [terms["bound"], terms["true_error"]]

    recipe, rows = configurations.calibration(), []
    longer = replace(recipe, name="calibration-longer", steps=20_000, batch=512)
    for label, each in (("5,000 steps", recipe), ("20,000 steps of 512 points", longer)):
        bound, true_error = bench.mean(proved, each, seeds=1)
        axes.semilogy(["certificate", "true error"], [bound, true_error], "o-", label=label)
        rows += [
            error(f"{label}: proved certificate", bound, 6.9e-5),
            error(f"{label}: proved error", true_error, 9e-6),
        ]
    return rows


_X = np.linspace(-1, 1, 801)


def _distances(iterate: Iterate) -> np.ndarray:
    """At the full horizon: to the viscosity solution, and to the spurious one."""
    value, spurious = iterate.value(0.0, _X[:, None]).numpy(), np.abs(_X) - 0.5
    return np.abs([value - np.maximum(spurious, 0), value - spurious]).max(1)


def spurious_solution(bench: Bench, axes) -> list[Row]:
    """An untrained network is also 0.5 from the right solution, so a spurious run is known by where it ends."""

    def distances(label: str, recipe: Recipe) -> np.ndarray:
        axes.plot(_X, Iterate(bench.run(recipe)).value(0.0, _X[:, None]), label=label)
        return bench.mean(_distances, recipe)

    rows, spurious = [], "distance to the spurious solution"
    for sampling in ("uniform", "band", "adaptive"):
        found = distances(label := f"continuous, {sampling}", configurations.eikonal("continuous", sampling))
        rows.append(within(f"{label}: {spurious}", found[1], 0, 5e-4).derived)  # a residual of 0.001, for a time of 0.5
    uniform, paper = configurations.eikonal("shifted", "uniform"), round(0.5 - 0.4933, 4)
    rows.append(error(f"shifted, uniform: {spurious}", distances("shifted, uniform", uniform)[1], paper).derived)
    rows.append(error("the same after 500 steps", bench.mean(_distances, uniform, 500)[1], paper).derived)
    for sampling, theirs in (("band", (0.070, 0.096)), ("adaptive", (0.044,))):
        recipe, label = configurations.eikonal("shifted", sampling), f"shifted, {sampling}"
        rows.append(error(f"{label}: error", distances(label, recipe)[0], *theirs))
        sharper = distances(f"{label}, x times 4", configurations.scaled(recipe, 4))
        rows.append(error("the same with x times 4", sharper[0], *theirs))
    axes.plot(_X, np.maximum(np.abs(_X) - 0.5, 0), "k:", label="viscosity solution")
    axes.set(xlabel="x", ylabel="V at the full horizon")
    return rows


def continuation(bench: Bench, axes) -> list[Row]:
    recipes = configurations.continuation()
    errors = [bench.mean(_distances, recipe, seeds=6)[0] for recipe in recipes]
    axes.loglog([recipe.h for recipe in recipes], errors, "o-", label="error")
    axes.set(xlabel="h")
    return [error(f"error at h = {r.h}", *pair) for r, *pair in zip(recipes, errors, (0.0504, 0.0327, 0.0347))]

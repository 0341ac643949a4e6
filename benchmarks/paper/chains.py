"""The paper's neural experiments in many dimensions."""

import functools
from dataclasses import replace

import numpy as np
import torch

import sdpi_rl
from benchmarks import references
from benchmarks.high_dimensions import active_box_errors, lqr_errors
from benchmarks.paper.bench import Bench, Iterate
from benchmarks.paper.recipe import configurations
from benchmarks.paper.recipe.training import Run
from benchmarks.paper.rows import Row, error, near, shown
from sdpi_rl.simulation.closed_loop import Policy, rollout

_BOX_ERRORS = "correction error", "policy error", "wrong active set"


def _lqr(bench: Bench, model: str, dim: int, h: float = 0.01, is_uniform: bool = False) -> np.ndarray:
    return bench.mean(lambda agent: list(lqr_errors(agent).values()), configurations.lqr(model, dim, h, is_uniform))


def lqr(bench: Bench, axes) -> list[Row]:
    paper = {
        ("spectral", 64): ((3.18e-4, 5.09e-4), (1.71e-3, 2.89e-3)),
        ("spectral", 256): ((7.39e-4, 8.35e-4), (8.39e-3, 9.74e-3)),
        ("generic", 64): ((8.92e-3,), (7.07e-2,)),
    }
    if bench.is_full:
        paper["spectral", 1024] = (1.13e-3, 1.57e-3), (1.48e-2, 1.86e-2)
        paper |= {("generic", 256): ((6.76e-2,), (0.836,)), ("generic", 1024): ((0.332,), (2.25,))}
    found, rows = {case: _lqr(bench, *case) for case in paper}, []
    for (model, dim), ranges in paper.items():
        pairs = zip(("value", "policy"), found[model, dim], ranges)
        rows += [error(f"{model} model, d = {dim}: {name} error", ours, *theirs) for name, ours, theirs in pairs]
    for model in ("spectral", "generic"):
        dims = [dim for kind, dim in paper if kind == model]
        axes.loglog(dims, [found[model, dim][0] for dim in dims], "o-", label=model)
    axes.set(xlabel="d", ylabel="relative value error")
    for h, theirs in ((0.02, 7.42e-4), (0.005, 8.21e-4)):
        rows.append(error(f"spectral model, d = 256, h = {h}: value error", _lqr(bench, "spectral", 256, h)[0], theirs))
    for model in ("spectral", "generic"):
        uniform = _lqr(bench, model, 64, is_uniform=True)[0]
        rows.append(error(f"{model} model, d = 64, uniform states only: value error", uniform, *paper[model, 64][0]))
    return rows


def lqr_bias(bench: Bench, axes) -> list[Row]:
    x, shifts = (
        configurations.problem_of("CoupledLQR", dim=256).domain.sample(4096, torch.Generator()),
        (0.02, 0.01, 0.005),
    )
    exact, *viscous = (
        torch.cat([references.riccati_exact(tau, x, 1.45 * h)[0] for tau in references.TIMES_TO_GO])
        for h in (0, *shifts)
    )
    biases = [float((value - exact).norm() / exact.norm()) for value in viscous]
    axes.loglog(shifts, biases, "o-", label="relative viscosity bias")
    axes.set(xlabel="h")
    return [
        near(f"relative bias at h = {h}", *pair, 0.002) for h, *pair in zip(shifts, biases, (0.170, 0.0852, 0.0426))
    ]


def _active_box(bench: Bench, dim: int, variant: str = "sdpi") -> np.ndarray:
    return bench.mean(lambda agent: list(active_box_errors(agent).values()), configurations.active_box(dim, variant))


def active_box(bench: Bench, axes) -> list[Row]:
    # The paper's mean, less and plus its deviation over seeds.
    paper = {
        64: ((2.65e-4, 10.11e-4), (0.0058, 0.0152), (0.0023, 0.0067)),
        256: ((2.9e-4, 6.78e-4), (0.0083, 0.0209), (0.0032, 0.008)),
        1024: ((3.66e-4, 8.64e-4), (0.0179, 0.0385), (0.007, 0.0152)),
    }
    rows, found = [], {dim: _active_box(bench, dim) for dim in paper}
    for dim, ranges in paper.items():
        axes.semilogy(_BOX_ERRORS, found[dim], "o-", label=f"d = {dim}")
        rows += [
            error(f"d = {dim}: {name}", ours, *theirs) for name, ours, theirs in zip(_BOX_ERRORS, found[dim], ranges)
        ]
    axes.semilogy(_BOX_ERRORS, direct := _active_box(bench, 1024, "direct"), "x:", label="d = 1024, direct training")
    for name, ours, theirs in zip(_BOX_ERRORS, direct, ((4.34e-4, 6.76e-4), (0.0232, 0.0312))):
        rows.append(error(f"d = 1024, direct training: {name}", ours, *theirs))
    return rows


def pair_term(bench: Bench, axes) -> list[Row]:
    """Training hardly changes the policy's errors here, so they get no verdict."""
    rows = []
    for variant, label in (("no-psi", "dropped from F"), ("no-pairs", "dropped from F and g")):
        axes.semilogy(_BOX_ERRORS, found := _active_box(bench, 256, variant), "o-", label=label)
        rows.append(near(f"{label}: {_BOX_ERRORS[0]}", found[0], 0.290, 0.03))
        rows += [shown(f"{label}: {name}", *pair) for name, *pair in zip(_BOX_ERRORS[1:], found[1:], (0.312, 0.157))]
    return rows


class AllenCahn:
    """Mean costs on the chain of `dim` sites, over that of the best proportional controller."""

    def __init__(self, dim: int, episodes: int, size: float = 1.0) -> None:
        """`size` scales the initial states."""
        self.problem = problem = configurations.problem_of("SparseAllenCahn", dim=dim)
        self.starts = (size * problem.sample_starts(64, torch.Generator().manual_seed(1))).clamp(-0.85, 0.85)
        laws = {gain: functools.partial(configurations.proportional, gain) for gain in (0.5, 1, 2, 3, 4, 5, 6, 8)}
        self.gain = min(laws, key=lambda gain: self.cost(laws[gain]))
        self.starts = (size * problem.sample_starts(episodes, torch.Generator().manual_seed(2))).clamp(-0.85, 0.85)
        self.proportional = self.cost(laws[self.gain])

    def cost(self, policy: Policy) -> float:
        return float(rollout(self.problem, policy, self.starts, 0.005).costs.mean())

    def ratio(self, agent) -> float:
        return self.cost(agent.control) / self.proportional


def allen_cahn(bench: Bench, axes) -> list[Row]:
    paper, episodes = {0: 1.0778, 1: 0.9586, 2: 0.9542, 4: 0.9537}, 640 if bench.is_full else 32
    chain, long = AllenCahn(256, episodes), AllenCahn(1024, episodes)
    recipes = {radius: configurations.allen_cahn(256, radius, chain.gain) for radius in paper}
    ratios = [bench.mean(chain.ratio, recipe) for recipe in recipes.values()]
    axes.plot(list(paper), ratios, "o-", label="ours")
    axes.plot(list(paper), list(paper.values()), "x:", label="the paper")
    axes.set(xlabel="radius", ylabel="cost over the proportional controller's")
    rows = [near(f"d = 256, radius {radius}", ours, paper[radius], 0.01) for radius, ours in zip(paper, ratios)]

    recipe = configurations.allen_cahn(1024, 4, long.gain)
    if bench.is_full:
        ours = bench.mean(long.ratio, recipe)
    else:  # the model's parameters serve any length
        run, short = Run(recipe, 0), bench.run(recipes[4])
        run.value.load_state_dict(short.value.state_dict())
        ours = long.ratio(Iterate(run))
    env = sdpi_rl.ControlEnv(long.problem, 0.005)
    direct = sdpi_rl.make_baseline("direct", env, iterations=400 if bench.folder else 1)
    faster = {r: replace(recipes[r], name=f"{recipes[r].name}-faster", learning_rate=0.01) for r in (1, 4)}
    smaller, long_smaller = AllenCahn(256, episodes, 0.6), AllenCahn(1024, episodes, 0.6)
    return [
        *rows,
        near("d = 1024, radius 4", ours, 0.9499, 0.01),
        near("d = 1024, a policy trained directly", long.ratio(direct), 0.9437, 0.01),
        near("SDPI's cost over that one's", ours / long.ratio(direct), 1.0065, 0.005),
        near("radius 0, initial states times 0.6", bench.mean(smaller.ratio, recipes[0]), paper[0], 0.01),
        near("the direct policy, initial states times 0.6", long_smaller.ratio(direct), 0.9437, 0.01),
        *(
            near(f"radius {r}, ten times the learning rate", bench.mean(chain.ratio, faster[r]), paper[r], 0.01)
            for r in faster
        ),
    ]

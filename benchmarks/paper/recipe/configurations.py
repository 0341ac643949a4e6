"""The paper's neural runs, at its sizes. Where it leaves a choice open, the choice made here is named."""

import functools
from dataclasses import replace

import gymnasium as gym
import torch
from torch import Tensor

from benchmarks.calibration import problem as calibration_problem
from benchmarks.paper.recipe.chain_models import Energies, Spectral, Trigonometric
from benchmarks.paper.recipe.cubic_library import cubic_fit, cubic_minimiser
from benchmarks.paper.recipe.models import Continuous, Cosine, Generic
from benchmarks.paper.recipe.training import Recipe
from sdpi_rl import Problem
from sdpi_rl.randomness import uniform


def problem_of(name: str, **arguments: int) -> Problem:
    return gym.make(f"sdpi_rl/{name}-v0", **arguments).unwrapped.problem


def estimator() -> Recipe:
    recipe = Recipe("estimator", problem_of("Saturating"), 0.01, 0.5, 3, 4096, 1, 13_500)
    return replace(recipe, first_policy=lambda t, x: -(2 * x).tanh(), snapshots=(500, 1500, 4500))


def calibration() -> Recipe:
    return Recipe("calibration", calibration_problem(), 0.1, 1.0, 8, 4096, 1, 5000, 5e-3, Cosine, is_direct=True)


def duffing(h: float = 0.005, is_direct: bool = False) -> Recipe:
    recipe = Recipe(f"duffing-{h}", problem_of("Duffing"), h, 2.1, 1.5, 8192, 6, 3000)
    return _direct(recipe) if is_direct else recipe


def bang_bang(is_direct: bool = False) -> Recipe:
    recipe = Recipe("bang-bang", problem_of("BangBangDuffing"), 0.005, 2.1, 1.5, 8192, 2, 3000, first_policy="terminal")
    return _direct(recipe) if is_direct else recipe


def _direct(recipe: Recipe) -> Recipe:
    return replace(
        recipe, name=f"{recipe.name}-direct", is_direct=True, iterations=1, steps=recipe.iterations * recipe.steps
    )


def scaled(recipe: Recipe, scale: float) -> Recipe:
    """The same run, with the network's input x multiplied by `scale`."""
    return replace(recipe, name=f"{recipe.name}-scaled-{scale:.2g}", model=functools.partial(Generic, scale=scale))


def eikonal(residual: str, sampling: str, h: float = 0.01) -> Recipe:
    """`residual` is "shifted" or "continuous", and `sampling` is "uniform", "band" or "adaptive"."""
    recipe = Recipe(f"eikonal-{residual}-{sampling}-{h}", problem_of("Eikonal"), h, 0.5, 2, 4096, 1, 6000)

    def band(count: int, generator: torch.Generator) -> Tensor:
        return 3 * h * (2 * uniform((count, 1), generator) - 1)

    model, focus = Generic if residual == "shifted" else Continuous, band if sampling == "band" else None
    return replace(
        recipe, model=model, focus=focus, is_adaptive=sampling == "adaptive", is_direct=True, snapshots=(500,)
    )


def continuation() -> list[Recipe]:
    """The paper gives no budget for these. Each h gets that of one adaptive run."""
    recipes = [eikonal("shifted", "adaptive", 0.02)]
    for h in (0.01, 0.005):
        recipes.append(replace(eikonal("shifted", "adaptive", h), name=f"eikonal-continued-{h}", start=recipes[-1]))
    return recipes


def learned(labels: int, seed: int) -> Recipe:
    problem = cubic_fit(problem_of("Duffing"), labels, seed)
    return replace(duffing(), name=f"learned-{labels}", problem=problem, iterations=4, minimiser=cubic_minimiser)


def lqr(model: str, dim: int, h: float = 0.01, is_uniform: bool = False) -> Recipe:
    """The paper gives no size for the "generic" model. It gets that of the others, and the spectral model's budget.

    Nor does it say how the box is sampled. Unless that `is_uniform`, half the states are shrunk by a random factor.
    """
    problem, name = problem_of("CoupledLQR", dim=dim), f"lqr-{model}-{dim}-{h}" + "-shrunk" * (not is_uniform)

    def shrunk(count: int, generator: torch.Generator) -> Tensor:
        return uniform((count, 1), generator) * problem.domain.sample(count, generator)

    recipe = Recipe(name, problem, h, 1.45, 0.9, 256, 4, 3000, model=Spectral if model == "spectral" else Generic)
    return recipe if is_uniform else replace(recipe, focus=shrunk, focus_share=0.5)


def active_box(dim: int, variant: str = "sdpi") -> Recipe:
    """`variant` may be "direct", "no-psi" (F has no pair term) or "no-pairs" (nor has the model's g)."""
    problem = problem_of("ActiveBox", dim=dim)

    def mixed(count: int, generator: torch.Generator) -> Tensor:
        """The paper does not give its mixture. Here half the states have a random spread about a random level."""
        level, spread = 2 * uniform((count, 1), generator) - 1, uniform((count, 1), generator)
        return torch.pi * ((1 - spread) * level + spread * (2 * uniform((count, dim), generator) - 1))

    def model(problem: Problem) -> Trigonometric:
        if variant == "no-pairs":
            problem = problem.replace(terminal_cost=lambda x: (1 - x.cos()).sum(1))
        return Trigonometric(problem, radius=0 if variant.startswith("no-") else 1)

    recipe = Recipe(f"active-box-{dim}-{variant}", problem, 0.01, 0.75, torch.pi, 128, 3, 600, 1e-3, model)
    return replace(recipe, is_direct=variant == "direct", focus=mixed, focus_share=0.5, selects=True)


def allen_cahn(dim: int, radius: int, gain: float) -> Recipe:
    """Half the states are drawn as the initial states are. The first policy is proportional, with `gain`."""
    problem, model = problem_of("SparseAllenCahn", dim=dim), functools.partial(Energies, radius=radius)
    recipe = Recipe(f"allen-cahn-{dim}-{radius}", problem, 0.005, 5.5, 0.9, 128, 3, 600, 1e-3, model)
    first = functools.partial(proportional, gain)
    return replace(recipe, first_policy=first, focus=problem.sample_starts, focus_share=0.5, selects=True)


def proportional(gain: float, t: Tensor, x: Tensor) -> Tensor:
    """Allen-Cahn's baseline: each actuator feeds back its own site."""
    return (-gain * x[:, ::8]).clamp(-3, 3)

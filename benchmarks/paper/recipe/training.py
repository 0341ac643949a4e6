"""The paper's Algorithm 1. A run is saved as it goes, and resumes where it stopped."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.paper.recipe.models import Generic, Value
from sdpi_rl import Box, Problem
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.scheme.stencil import Differences, Stencil

Policy = Callable[[Tensor, Tensor], Tensor]
_QUERIES = 140_000  # of a network at once. A batch is split to fit.
_SAVED_EVERY = 100  # steps
_REPLAYED, _CANDIDATES, _KEPT, _REFRESHED_EVERY = 0.3, 65_536, 512, 500  # the paper gives all but the last


@dataclass(frozen=True)
class Recipe:
    """One line of the paper's table of neural configurations."""

    name: str
    problem: Problem
    h: float
    N: float
    reach: float  # states are drawn from [-reach, reach]^d
    batch: int
    iterations: int
    steps: int  # in each iteration, over which the learning rate falls as a cosine
    learning_rate: float = 2e-3
    model: Callable[[Problem], Value] = Generic
    minimiser: Callable[[Problem, Tensor, Tensor, Tensor], Tensor] | None = None  # by default the library's
    first_policy: Policy | str = "zero"  # or "terminal", which is greedy for g, or u(t, x)
    is_direct: bool = False  # train on the Bellman residual, with no frozen policy
    focus: Callable[[int, torch.Generator], Tensor] | None = None  # draws the states of `focus_share` of a batch
    focus_share: float = 0.3
    is_adaptive: bool = False  # replay the points with the largest residuals
    selects: bool = False  # end each iteration at its checkpoint with the least held-out residual
    start: "Recipe | None" = None  # go on from the end of this run
    snapshots: tuple[int, ...] = ()  # steps at which to keep the value, besides the end of each iteration


class Run:
    """A recipe and a seed. `values` holds the kept iterates by step."""

    def __init__(self, recipe: Recipe, seed: int) -> None:
        self.recipe, problem, size = recipe, recipe.problem, torch.ones(recipe.problem.dim).double()
        self.region, self.generator = Box(-recipe.reach * size, recipe.reach * size), torch.Generator()
        self.equation = Equation(problem, recipe.h * size, recipe.N * size, extends=False)
        self.minimiser = recipe.minimiser or choose_minimiser(problem, self.region)
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            self.value = recipe.model(problem)
        self.generator.manual_seed(seed)
        self.held_out = self.points(2 * recipe.batch)
        self.step, self.seconds, self.least, self.replay = 0, 0.0, math.inf, torch.empty(0, problem.dim + 1).double()
        self.weights: dict[int, dict[str, Tensor]] = {}
        self.best: dict[str, Tensor] = {}
        self.adam: dict = {}

    def at(self, step: int) -> Value:
        """The value as it was kept at `step`. An untrained run has only its first."""
        value = copy.deepcopy(self.value, {id(self.value.problem): self.value.problem})
        value.load_state_dict(self.weights[step] if self.weights else self.value.state_dict())
        return value.requires_grad_(False)

    def points(self, count: int, is_plain: bool = False) -> Tensor:
        """(count, 1 + d): times to go, then states."""
        recipe, generator = self.recipe, self.generator
        tau = recipe.problem.horizon * torch.rand(count, 1, generator=generator, dtype=torch.float64)
        x = self.region.sample(count, generator)
        if recipe.focus is not None and not is_plain:
            focused = int(recipe.focus_share * count)
            x[:focused] = recipe.focus(focused, generator)
        return torch.cat([tau, x], dim=1)

    def blocks(self, points: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The points as (tau, x), in blocks that fit."""
        size = max(1, _QUERIES // self.value.queries)
        if self.recipe.problem.dim <= 2:
            points = points.T.contiguous().T  # sums over a few coordinates are far quicker by columns
        return [(block[:, 0], block[:, 1:]) for block in points.split(size)]

    def greedy(self, tau: Tensor, x: Tensor, of: Stencil | Differences) -> Tensor:
        """The library's greedy step, for a value with these differences."""
        gradient = (of.up - of.down).detach() / (2 * self.recipe.h)
        return self.minimiser(self.recipe.problem, self.recipe.problem.horizon - tau, x, gradient)

    def residual(self, value: Value, frozen: Value | None, tau: Tensor, x: Tensor) -> Tensor:
        """Of `value`, under the policy that is greedy for `frozen`, or else under the first policy."""
        recipe, g = self.recipe, value.of_terminal(x, self.recipe.h)
        stencil = value(tau, x, recipe.h, g)
        with torch.no_grad():
            if recipe.is_direct or frozen is not None:
                u = self.greedy(tau, x, stencil if recipe.is_direct else frozen(tau, x, recipe.h, g))
            elif isinstance(recipe.first_policy, str):
                is_zero = recipe.first_policy == "zero"
                u = x.new_zeros(len(x), recipe.problem.controls.dim) if is_zero else self.greedy(tau, x, g)
            else:
                u = recipe.first_policy(recipe.problem.horizon - tau, x)
            equation = self.equation.frozen(tau, x, u)
        return equation.residual(stencil)

    @torch.no_grad()
    def residuals(self, value: Value, frozen: Value | None, points: Tensor) -> Tensor:
        return torch.cat([self.residual(value, frozen, *block) for block in self.blocks(points)])

    def largest(self, frozen: Value | None) -> Tensor:
        """The candidates with the largest residuals."""
        candidates = self.points(_CANDIDATES, is_plain=True)
        return candidates[self.residuals(self.value, frozen, candidates).abs().topk(_KEPT).indices]

    def _descend(self, optimiser: torch.optim.Optimizer, frozen: Value | None) -> None:
        recipe, done = self.recipe, self.step / self.recipe.steps % 1
        points = self.points(recipe.batch)
        if recipe.is_adaptive and self.step and self.step % _REFRESHED_EVERY == 0:
            self.replay = self.largest(frozen)
        if len(self.replay):
            count = int(_REPLAYED * recipe.batch)
            points[:count] = self.replay[torch.randint(_KEPT, (count,), generator=self.generator)]
        optimiser.param_groups[0]["lr"] = recipe.learning_rate * (1 + math.cos(math.pi * done)) / 2
        optimiser.zero_grad()
        for block in self.blocks(points):
            (self.residual(self.value, frozen, *block).square().sum() / recipe.batch).backward()
        optimiser.step()
        self.step += 1

    def train(self, path: Path) -> None:
        """Train to the end, from what `path` holds."""
        kept = "step", "seconds", "least", "replay", "weights", "best", "adam"
        if path.exists():
            saved = torch.load(path, weights_only=True)
            vars(self).update({name: saved[name] for name in kept})
            self.value.load_state_dict(saved["value"])
            self.generator.set_state(saved["generator"])
        recipe = self.recipe
        while self.step < recipe.iterations * recipe.steps:
            began, started = self.step - self.step % recipe.steps, time.process_time()
            frozen, optimiser = self.at(began) if began else None, torch.optim.Adam(self.value.parameters(), fused=True)
            if self.step > began:
                optimiser.load_state_dict(self.adam)
            for _ in range(min(_SAVED_EVERY, began + recipe.steps - self.step)):
                self._descend(optimiser, frozen)
            self._keep(frozen, is_last=self.step == began + recipe.steps)
            self.adam, self.seconds = optimiser.state_dict(), self.seconds + time.process_time() - started
            state = {"value": self.value.state_dict(), "generator": self.generator.get_state()}
            torch.save(state | {name: getattr(self, name) for name in kept}, partial := path.with_suffix(".partial"))
            partial.replace(path)

    def _keep(self, frozen: Value | None, is_last: bool) -> None:
        if self.recipe.selects:
            if (error := float(self.residuals(self.value, frozen, self.held_out).square().mean())) < self.least:
                self.least, self.best = error, copy.deepcopy(self.value.state_dict())
            if is_last:
                self.value.load_state_dict(self.best)
                self.least = math.inf
        if is_last or self.step in self.recipe.snapshots:
            self.weights[self.step] = copy.deepcopy(self.value.state_dict())


def trained(recipe: Recipe, seed: int, folder: Path | None) -> Run:
    """The finished run, kept in `folder`. With no folder it is left untrained."""
    run = Run(recipe, seed)
    if folder is not None:
        if recipe.start is not None:
            run.value = trained(recipe.start, seed, folder).value
        folder.mkdir(parents=True, exist_ok=True)
        run.train(folder / f"{recipe.name}-seed-{seed}.pt")
    return run

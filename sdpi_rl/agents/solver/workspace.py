"""What one stage trains on: the model, the scheme and the sampler, kept in step with one another."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from sdpi_rl.agents.solver import schedule
from sdpi_rl.agents.solver.fitting import Fit
from sdpi_rl.agents.solver.improvement import PolicyIteration
from sdpi_rl.agents.solver.plan import Stage, new_model
from sdpi_rl.agents.solver.sampling import Mixture, Points, Sampler
from sdpi_rl.agents.solver.settings import Settings
from sdpi_rl.agents.solver.solution import Scheme, Solution
from sdpi_rl.agents.solver.survey import first_frame, first_region, site_units, spread
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.envelope import largest_speeds, require_monotone
from sdpi_rl.problem.locality import resized, shortest
from sdpi_rl.problem.minimisers import MINIMISERS, choose_minimiser
from sdpi_rl.problem.sets import uniform

_LONG = 8  # the second chain is this many times longer than the short one
REHEAT = 0.003
MIX = {}


def _tiled(values: Tensor, problem: Problem) -> Tensor:
    """Per-coordinate values of a chain, for the length of `problem`."""
    if len(values) == problem.dim or problem.structure is None:
        return values
    width = problem.structure.states_per_site
    return values[:width].repeat(problem.dim // width)


def _tiled_box(box: Box, problem: Problem) -> Box:
    return box if box.dim == problem.dim else Box(_tiled(box.low, problem), _tiled(box.high, problem))


class Workspace:
    """A chain is trained on a short copy, with a few points of a longer one in every batch.

    One length alone cannot tell a constant per site from a constant at the ends. The longer copy is the full chain
    for the last steps.
    """

    def __init__(
        self,
        full: Problem,
        stage: Stage,
        settings: Settings,
        generator: torch.Generator,
        start: Solution | None,
        model_error: Tensor | None,
    ) -> None:
        self.full, self.settings, self.generator = full, settings, generator
        self.is_local = full.structure is not None and stage.kind not in ("dense", "module")
        if self.is_local and not full._resizable:
            raise ValueError("A chain cannot be trained from its saved record. Pass the original environment.")
        self.problem = problem = resized(full, shortest(full, stage.sites(full))) if self.is_local else full
        self.long = resized(full, shortest(full, _LONG * stage.sites(full))) if self.is_local else full
        self.model_error = 0.0 if model_error is None else _tiled(model_error, problem)
        self.asked_h, self.asked_N = settings.h or full.h, self._asked_envelope()

        self.sampler = Sampler(problem, full, self._region(stage), self._mixture(stage), generator)
        if start is not None and self.sampler.follows_rollouts:
            self.sampler.region = _tiled_box(start.region, problem)
        self.is_warm = start is not None and start.model.kind == stage.kind
        if start is not None and self.is_warm:
            self.model = start.model.on(problem)
            if stage.shape.hidden != self.model.shape.hidden:
                self.model = self.model.widened(stage.shape.hidden, generator)
        else:
            frame = first_frame(problem, self.sampler.region, generator, per_site=self.is_local)
            self.model = new_model(stage, problem, frame, settings, generator)
        self.minimiser = choose_minimiser(problem, self.sampler.region)
        self._choose_envelope()
        self.settled_h: Tensor | None = None
        self.shrink(0.0)
        self._lengths: dict[int, Solution] = {}

    def _asked_envelope(self) -> Tensor | None:
        asked = self.settings.N or self.full.N
        if asked is None:
            return None
        if isinstance(asked, tuple) and len(asked) != self.full.dim:
            raise ValueError(f"N must be one number or {self.full.dim}, one per coordinate; got {len(asked)}.")
        N = torch.tensor(asked, dtype=torch.float64).expand(self.full.dim)
        if self.is_local and not torch.equal(_tiled(_tiled(N, self.problem), self.full), N):
            raise ValueError("On a chain, N must be the same at every site.")
        require_monotone(self.problem, _tiled(N, self.problem))
        return _tiled(N, self.problem)

    def _region(self, stage: Stage) -> Box:
        for name in ("region", "focus", "policy_box"):
            if (box := getattr(self.settings, name)) is not None and box.dim != self.full.dim:
                raise ValueError(f"{name} has {box.dim} coordinates, but the problem has {self.full.dim}.")
        if self.settings.region is not None:
            box = _tiled_box(self.settings.region, self.problem)
            return self.problem._confine(box.low, box.high)
        # A quadratic is fixed by its values on any box, and the domain is where the limits are least active.
        return self.problem.domain if stage.kind == "spectral" else first_region(self.problem, self.generator)

    def _mixture(self, stage: Stage) -> Mixture:
        settings = self.settings
        hard = Mixture.hard if settings.sampling == "adaptive" and not self.is_local else 0.0
        extra, source = 0.0, None
        if settings.focus is not None:
            focus, horizon = _tiled_box(settings.focus, self.problem), self.problem.horizon
            extra = 0.3

            def source(count: int, generator: torch.Generator) -> Points:
                return horizon * uniform((count,), generator), focus.sample(count, generator)

        if settings.region is not None or stage.kind == "spectral":
            return Mixture(0.0, 1 - hard - extra, hard, extra, source)
        return Mixture(**{"hard": hard, "extra": extra, "source": source} | MIX)

    def _choose_envelope(self) -> None:
        self.needed = (largest_speeds(self.problem, self.sampler.region, self.generator) + self.model_error) / 2
        N = self.asked_N
        if N is None:
            N = (1.1 * self.needed.cpu()).maximum(1e-6 * self.sampler.region.half_width / self.problem.horizon)
        self.N = N.to(self.generator.device)
        self.extends = bool((self.needed > self.N).any())

    def shrink(self, progress: float) -> None:
        """Set h for this point of the stage."""
        if self.settled_h is None:
            progress = progress if self.settings.continuation else 1.0
            first = REHEAT if self.is_warm else schedule.FIRST_H
            self.h = schedule.shifts(progress, self.sampler.region, self.asked_h, first).to(self.generator.device)
            self.settled_h = self.h if progress >= schedule.SETTLED else None

    def refresh(self, progress: float, until: float) -> None:
        """Follow the present policy to new points, and fit the units, N and the minimiser to where they lie."""
        sampler, model = self.sampler, self.model
        grows = self.settings.continuation and not self.is_warm and sampler.follows_rollouts
        sampler.explore(self.solution, schedule.reach(until if grows else 1.0, model.clock))
        if sampler.visited is None:
            return
        self._choose_envelope()
        self.minimiser = choose_minimiser(self.problem, sampler.region)
        if progress > 0 and self.settings.iterations is None and self.settings.optimizer != "adam":
            tau, x = (part[:1024] for part in sampler.visited)
            g, gate = self.problem.terminal_cost(x), model.clock.read(tau)[0].clamp(min=1e-3)
            learned = (model.values(tau, x) - g - model.frame.offset * model.sites * tau) / gate
            gain = float(learned.square().mean().sqrt()) or model.frame.gain
            units = site_units(sampler.region, len(model.frame.center))
            model.reframe(dataclasses.replace(model.frame, **units, gain=gain, terminal_spread=3 * spread(g)))

    @property
    def solution(self) -> Solution:
        """The present iterate. It changes as training goes on."""
        return Solution(
            self.problem, self.model, Scheme(self.h, self.N, self.extends), self.sampler.region, self.minimiser
        )

    def snapshot(self) -> Solution:
        """A copy of the present iterate."""
        return dataclasses.replace(self.solution, model=self.model.on(self.problem))

    def at_length(self, solution: Solution, problem: Problem) -> Solution:
        """`solution` for a chain of another length, or for another copy of the same problem."""
        scheme = Scheme(_tiled(solution.scheme.h, problem), _tiled(solution.scheme.N, problem), solution.scheme.extends)
        minimiser = MINIMISERS[solution.minimiser.kind](problem)
        return Solution(problem, solution.model.on(problem), scheme, _tiled_box(solution.region, problem), minimiser)

    def fits(self, points: Points, policy: PolicyIteration, progress: float) -> list[Fit]:
        """The least-squares problems of one step."""
        settings = self.settings
        kind = settings.residual == "bellman", settings.residual != "unsafe-continuous"
        fit = Fit(self.solution, *points, policy, *kind)
        fit.balance(by_cost=self.sampler.follows_rollouts and not self.is_local)
        if self.sampler.mixture.hard:
            self.sampler.remember(points, fit.errors)
        if self.long.dim == self.problem.dim:
            return [fit]
        problem = self.full if progress > 0.95 else self.long
        if problem.dim not in self._lengths:
            self._lengths[problem.dim] = self.at_length(self.solution, problem)
        known = self._lengths[problem.dim]
        known.model.theta = self.model.theta
        scheme = Scheme(_tiled(self.h, problem), _tiled(self.N, problem), self.extends)
        count = max(2, points[1].numel() // (4 * problem.dim))
        long = Fit(
            dataclasses.replace(known, scheme=scheme), *self.sampler.lengthened(points, problem, count), policy, *kind
        )
        long.weights = long.weights * (self.problem.dim / problem.dim) ** 0.5
        return [fit, long]

"""The certificate's suprema replaced by maxima over samples. These indicate; they do not bound."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem.minimisers import Hamiltonian, minimiser_gap
from sdpi_rl.scheme.tube import Tube
from sdpi_rl.theory.certificates.candidate import Candidate
from sdpi_rl.theory.certificates.envelope import TOLERANCE
from sdpi_rl.theory.certificates.suprema import Suprema
from sdpi_rl.theory.enclosures.intervals import Interval

_POINTS, _MOST_NUMBERS = (6, 96), 40_000  # for each tube and slab, and in all: about a second of stencils
_SEARCH_RADII = (0.1, 0.03, 0.01, 0.002)  # of the rounds that look around the worst points, in widths of the tube


def _pointwise(candidate: Candidate, tau: Tensor, x: Tensor, generator: torch.Generator) -> Tensor:
    """(8, B): the sizes of the residual, the envelope and model terms, the gap and the initial mismatch; W, L and g."""
    equation = candidate.equation
    problem = candidate.equation.problem
    t = problem.horizon - tau
    stencil = candidate.stencil(tau, x, equation.h)
    p = stencil.gradient
    u = candidate.minimiser(problem, t, x, p.nan_to_num(0.0, 0.0, 0.0))
    gap = torch.zeros_like(t)
    residual = equation.frozen(tau, x, u).residual(stencil)
    if not candidate.minimiser.exact:
        gap = minimiser_gap(Hamiltonian(problem, t, x, p), u, generator)
    tried = problem.controls.sample(len(x), generator)
    other = equation.frozen(tau, x, tried)
    # Walls and the envelope can change the best control, and the minimiser knows of neither.
    gap = gap.maximum(other.residual(stencil) - residual)
    unlimited = replace(equation, N=equation.N + torch.inf, extends=False)
    clipped = torch.maximum(*((unlimited.drift(t, x, z) - equation.drift(t, x, z)).abs() for z in (u, tried)))
    envelope = (clipped.where(~(clipped <= TOLERANCE * equation.N), 0.0) * p.abs()).nan_to_num(0.0).sum(1)
    model = torch.zeros_like(t)
    if candidate.drift_error is not None:
        model = torch.minimum(p.abs() @ candidate.drift_error, candidate.euclidean_error * p.norm(dim=1))
    terminal = problem.terminal_cost(x)
    initial = candidate.value(0 * tau, problem.wrap(x)) - terminal
    ranges = stencil.value - candidate.floor * tau, other.cost - candidate.floor, terminal
    return torch.stack([(residual + gap).abs(), envelope, model, gap, initial.abs(), *ranges])


def _fresh(tube: Tube, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Shares of each slab (K, S, count) and of its box (K, S, count, d): inside, on faces, and along the diagonal."""
    shares = random.random((*tube.offsets.shape[:2], count, 1 + tube.shape.dim))
    style = random.random((*shares.shape[:3], 1))
    shares = np.where(random.random(shares.shape) < 4 * style - 2.5, shares.round(), shares)
    if tube.shape.dim > 2:  # where the errors of a chain's sites all add up
        shares[..., 1:] = np.where(style < 0.25, np.clip(1.4 * shares[..., 1:2] - 0.2, 0, 1), shares[..., 1:])
    return shares[..., 0], shares[..., 1:]


@torch.no_grad()
def sample_suprema(candidate: Candidate, tube: Tube, random: np.random.Generator, deadline: float) -> Suprema:
    """Sample every tube and slab, then search around the worst residuals until the rounds or the time run out."""
    equation = candidate.equation
    trained = candidate.trained_on
    generator = torch.Generator(equation.N.device).manual_seed(int(random.integers(2**31)))
    levels, slabs, dim = *tube.offsets.shape[:2], tube.shape.dim
    count = int(np.clip(_MOST_NUMBERS // (levels * slabs * dim), *_POINTS))
    center = equation.problem.domain.center.numpy()
    low, high = (end[:, :, None] for end in tube.shape.bounding(tube.offsets))
    moment, share = _fresh(tube, count, random)
    points = low + share * (high - low)
    points[:, :, 0] = center  # a favourite place for kinks
    if trained is not None:
        points[:, :, 1::3] = np.clip(points[:, :, 1::3], trained.low.numpy(), trained.high.numpy())
    rounds: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    for radius in (*_SEARCH_RADII, None):
        points = tube.shape.pulled(points, tube.offsets[:, :, None], center)
        tau = np.minimum(tube.taus[:-1, None] + moment * np.diff(tube.taus)[:, None], tube.taus[-1])
        times, states = (equation.N.new_tensor(z) for z in (tau.ravel(), points.reshape(-1, dim)))
        rows = _pointwise(candidate, times, states, generator)
        rounds.append((rows.cpu().numpy().reshape(-1, *moment.shape), moment[None], np.moveaxis(points, -1, 0)))
        values, moments, places = (np.concatenate(parts, axis=-1) for parts in zip(*rounds))
        if radius is None or time.monotonic() > deadline:
            break
        worst = values[:1].argmax(-1, keepdims=True)
        nearby = (levels, slabs, max(2, count // 4))
        moment = np.clip(np.take_along_axis(moments, worst, -1)[0] + 0.3 * random.normal(size=nearby), 0, 1)
        points = np.moveaxis(np.take_along_axis(places, worst, -1), 0, -1)
        points = points + radius * (high - low) * random.normal(size=(*nearby, dim))

    def largest(sizes: np.ndarray) -> np.ndarray:
        return np.maximum.accumulate(np.where(np.isnan(sizes), np.inf, sizes).max(-1))

    inside = True if trained is None else trained.contains(torch.from_numpy(np.moveaxis(places, 0, -1))).numpy()
    return Suprema(
        largest(values[0]),
        largest(np.where(inside, values[0], 0.0)),
        largest(values[1]),
        largest(values[2]),
        largest(values[3]),
        largest(values[4]).max(1),
        *(Interval(-largest(-part).max(1), largest(part).max(1)) for part in values[5:]),
    )

"""Fitting a policy to guides, by Gauss-Newton steps on its network and least squares on its tables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy, embedded
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose, normal, uniform
from sdpi_rl.solver.guides import Guides, table_spacing
from sdpi_rl.solver.optimisers import Fit, GaussNewton

_WIDTH, _BATCH = 24, 3072
_LEAST_SPREAD = 0.02  # of a coordinate's whole range, so that a single path still has a tube around it
_SPARE = 2.0  # times the guides' range of controls, where the limits are further out than that
_NEAREST, _FARTHEST = 0.02, 0.3  # spreads from a guide, for an example
_MOST_CHANGE = 0.3  # of a control's unit; a gain says little about a larger one
_OUTLIER = 2.5  # times the mean error; beyond it an error counts linearly, as two routes cannot both be followed
_SETTLED = 5.0  # the extra weight where an endless run comes to rest, since an error there lasts for ever
_ON_LIMIT = 0.01  # of a control's unit. IPOPT's controls stop just short of a limit.
_DEAD_ZONE = 0.5  # of a control's unit
_NOISE = 2.0  # times what chance explains
_TABLE_EXAMPLES = 40_000
_RIDGE = 0.01  # on the gains, so that a direction in which the guides do not vary gets none


def constraint_ranges(problem: Problem, guides: Guides) -> Tensor:
    """How far each constraint gets from its bound along the guides, (k,)."""
    if problem.constraints is None:
        return guides.t[:0]
    ranges = problem.constraints(guides.t, guides.x, guides.u).abs().amax(0)
    return ranges.where(ranges > 0, 1.0)


def _is_kinked(problem: Problem, guides: Guides, unit: Tensor) -> Tensor:
    """Whether the running cost has a kink at zero in each control, (m,)."""
    bounds, size = problem.controls.bounds, len(unit)
    t, x = guides.t[:1].expand(3 * size), guides.x[:1].expand(3 * size, -1)

    def bend(share: float) -> Tensor:
        u = guides.u[0].where(torch.eye(size).to(unit) == 0, share * unit * unit.new_tensor([1, -1, 0])[:, None, None])
        up, down, middle = problem.running_cost(t, x, bounds.project(u.flatten(0, 1))).view(3, size)
        return (up + down - 2 * middle) / share - 1e-9 * middle.abs()

    is_inside = (bounds.low < 0) & (bounds.high > 0)
    return (is_inside.to(unit.device) & (bend(1e-4) > 0.5 * bend(1e-3)) & (bend(1e-4) > 0)).to(unit)


def first_policy(
    problem: Problem, guides: Guides, dt: float, is_timeless: bool, generator: torch.Generator
) -> FittedPolicy:
    """A policy in the guides' own units, with its tables fitted and a network that adds nothing yet."""
    spacing, e = guides.t.new_tensor(table_spacing(problem, dt)), embedded(problem, guides.x)
    count = 1 if is_timeless else math.ceil(problem.duration / float(spacing) - 1e-6) + 1
    row = (guides.t / spacing).round().long().clamp(max=count - 1)
    # Each row also sees its neighbours, which smooths the spread and fills the rows that no guide reaches.
    distance = (torch.arange(count).to(e)[:, None] - torch.arange(count).to(e)).abs()
    sums = e.new_zeros(count, 1 + e.shape[1]).index_add(0, row, torch.cat([torch.ones_like(e[:, :1]), e], 1))
    near = 1 / (distance + 0.1) ** 8
    center = near @ sums[:, 1:] / (near @ sums[:, :1])
    squares = torch.zeros_like(center).index_add(0, row, (e - center[row]).square())
    wide = 1 / (distance + 0.02 * count) ** 6
    whole = e.amax(0) - e.amin(0)
    whole = whole.where(whole > 1e-9 * e.abs().amax(0), e.abs().amax(0).clamp(min=1e-6))
    spread = (wide @ squares / (wide @ sums[:, :1]) + (_LEAST_SPREAD * whole / 2).square()).sqrt()

    bounds = problem.controls.bounds
    low, high = guides.u.amin(0), guides.u.amax(0)
    typical = problem.typical_controls.bounds.half_width.to(e)
    unit = ((high - low) / 2).maximum(1e-3 * typical).clamp(min=1e-100)
    reach = torch.stack([low - 2 * _SPARE * unit, high + 2 * _SPARE * unit])
    limits = bounds.project(reach)
    empty = e.new_zeros(0)
    policy = FittedPolicy(
        problem,
        spacing,
        center,
        spread,
        e.new_zeros(count, 1 + e.shape[1], bounds.dim),
        unit,
        limits,
        _DEAD_ZONE * _is_kinked(problem, guides, unit),
        constraint_ranges(problem, guides),
        empty,
        empty,
        empty,
    )
    size = policy.inputs(guides.t[:1], guides.x[:1], policy.scaled(guides.t[:1], guides.x[:1])).shape[1]
    first, second = (normal((n, _WIDTH), generator) / math.sqrt(n) for n in (size, 1 + _WIDTH))
    policy = replace(policy, first=first, second=second, last=e.new_zeros(_WIDTH, bounds.dim))
    return with_tables_fitted(policy, Examples.draw(policy, guides, _TABLE_EXAMPLES, generator), is_first=True)


@dataclass(frozen=True)
class Examples:
    """B states near the guides, and what the control should be there, in the policy's units."""

    t: Tensor
    x: Tensor
    z: Tensor  # (B, 1 + e)
    least: Tensor  # (B, m): every output from this one
    most: Tensor  # to this one is right. They differ on a limit, and in the dead zone.
    weights: Tensor  # (B, m)

    @staticmethod
    def draw(policy: FittedPolicy, guides: Guides, count: int, generator: torch.Generator) -> Examples:
        problem, index = policy.problem, choose(len(guides.t), count, generator)
        t, x, u, gains = guides.t[index], guides.x[index], guides.u[index], guides.gains[index]
        spread = policy.spread[policy.place(t)[0]]
        if problem.periodic:
            periodic = list(problem.periodic)
            spread[:, periodic] = (
                spread[:, periodic].hypot(spread[:, problem.dim :]) * problem.period[periodic].to(x) / (2 * math.pi)
            )
        size = _FARTHEST * (_NEAREST / _FARTHEST) ** uniform((count, 1), generator)
        dx = size * spread[:, : problem.dim] * normal(tuple(x.shape), generator) / problem.dim**0.25
        change = (gains @ dx[:, :, None])[:, :, 0]
        shorter = (_MOST_CHANGE / (change / policy.unit).abs().amax(1, keepdim=True)).clamp(max=1)
        wanted, (low, high) = u + shorter * change, policy.limits
        wanted, low, high, zone = (*(z / policy.unit for z in (wanted.clamp(low, high), low, high)), policy.dead_zone)
        output, is_zero = wanted + zone * wanted.sign(), (wanted.abs() < _ON_LIMIT) & (zone > 0)
        least = output.where(~is_zero, -zone).where(wanted > low + _ON_LIMIT, -torch.inf)
        most = output.where(~is_zero, zone).where(wanted < high - _ON_LIMIT, torch.inf)
        weights = torch.ones_like(wanted)
        if problem.is_endless and not problem.stop_at_target:
            weights = weights * (1 + _SETTLED * guides.progress[index, None] ** 2)
        return Examples(t, x := problem.admit(x + shorter * dx), policy.scaled(t, x), least, most, weights)

    def error(self, output: Tensor) -> Tensor:
        """How far an output (B, m) is from the right ones."""
        return output - output.clamp(self.least, self.most)

    def softened(self, error: Tensor) -> Tensor:
        """The weights (B, m) of Huber's loss."""
        size = (self.weights * error).abs()
        limit = _OUTLIER * size.mean() + 1e-300
        return self.weights * (limit / size.maximum(limit)).sqrt()


def with_tables_fitted(policy: FittedPolicy, examples: Examples, is_first: bool = False) -> FittedPolicy:
    """`policy` with each row of its linear table fitted to what the network leaves over."""
    z, (row, share) = examples.z, policy.place(examples.t)
    row, count = row + share.round().long(), len(policy.linear)
    network = policy.layers(policy.inputs(examples.t, examples.x, z))[-1]
    products = (z[:, :, None] * z[:, None, :]).flatten(1)
    for _ in range(3):
        error = examples.error(policy.linear_part(examples.t, z) + network)
        weights = examples.softened(error).square() * (1 if is_first else 0.05 + (error != 0))
        changes = []
        for weight, miss in zip(weights.T, error.T):
            normal_matrix = (
                z.new_zeros(count, products.shape[1])
                .index_add(0, row, weight[:, None] * products)
                .unflatten(1, (z.shape[1], -1))
            )
            right = z.new_zeros(count, z.shape[1]).index_add(0, row, (weight * miss)[:, None] * z)
            ridge = _RIDGE * normal_matrix[:, :1, 0] * (torch.arange(z.shape[1], device=z.device) > 0) + 1e-9
            change = torch.linalg.solve(normal_matrix + ridge.diag_embed(), right)
            # A change that explains no more than chance would is noise, and would make the control jitter.
            sums = z.new_zeros(count, 2).index_add(0, row, torch.stack([(weight * miss).square(), weight], 1))
            chance = _NOISE * z.shape[1] * sums[:, 0] / sums[:, 1].clamp(min=1e-300)
            changes.append(change * (1 - chance / (change * right).sum(1).clamp(min=1e-300)).clamp(min=0)[:, None])
        linear = policy.linear - torch.stack(changes, 2)
        # A row with no example of its own repeats the one before it.
        seen = torch.zeros_like(linear[:, 0, 0]).index_fill(0, row, 1.0) * torch.arange(count).to(z)
        policy = replace(policy, linear=linear[seen.cummax(0).values.long()])
    return policy


class _NetworkFit(Fit):
    """The least-squares problem of one step on the network, with one of the controls at each example."""

    def __init__(self, policy: FittedPolicy, examples: Examples, generator: torch.Generator) -> None:
        self.policy, self.examples = policy, examples
        self.inputs, self.base = (
            policy.inputs(examples.t, examples.x, examples.z),
            policy.linear_part(examples.t, examples.z),
        )
        output = policy.layers(self.inputs)[-1]
        error = examples.error(self.base + output)
        self.column = choose(error.shape[1], len(error), generator)[:, None]
        self.weights, self.residual = self._chosen(examples.softened(error)), self._chosen(error)

    def _chosen(self, values: Tensor) -> Tensor:
        return values.gather(1, self.column)[:, 0]

    def trial(self, theta: Tensor) -> Tensor:
        output = self.policy.with_theta(theta).layers(self.inputs)[-1]
        return self.weights * self._chosen(self.examples.error(self.base + output))

    def jacobian(self, scale: Tensor) -> Tensor:
        seeds = torch.zeros_like(self.base).scatter(
            1, self.column, (scale * self.weights * (self.residual != 0))[:, None]
        )
        return self.policy.jacobian(self.inputs[:, None], seeds[:, None, None])[:, 0]


def imitate(policy: FittedPolicy, guides: Guides, steps: int, generator: torch.Generator) -> FittedPolicy:
    """`policy`, nearer to the guides."""
    optimiser = GaussNewton(memory=0.5)
    for step in range(steps):
        fit = _NetworkFit(policy, Examples.draw(policy, guides, _BATCH, generator), generator)
        policy = policy.with_theta(optimiser.step(policy.theta, [fit], step / steps, 1.0))
        if step in (steps // 3, 2 * steps // 3, steps - 1):
            policy = with_tables_fitted(policy, Examples.draw(policy, guides, _TABLE_EXAMPLES, generator))
    return policy

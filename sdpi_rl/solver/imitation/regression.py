"""Fitting a policy to guides, by Gauss-Newton steps on its network and least squares on its tables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose
from sdpi_rl.solver.imitation.examples import Examples
from sdpi_rl.solver.imitation.guides import Guides
from sdpi_rl.solver.imitation.policy_units import blank_policy
from sdpi_rl.solver.least_squares.optimisers import Fit, GaussNewton

BATCH = 3072  # about three examples for each weight of the network
_REWEIGHTINGS = 3  # of the tables' least squares
_PAST_LIMIT = 0.05  # the weight of an example that is right already, which only keeps a row from drifting
_NOISE = 2.0  # times what chance explains
_TABLE_EXAMPLES = 40_000  # a hundred or more for each row
_RIDGE = 0.01  # on the gains, so that a direction in which the guides do not vary gets none


def first_policy(
    problem: Problem, guides: Guides, dt: float, is_timeless: bool, generator: torch.Generator
) -> FittedPolicy:
    """Linear feedback about the guides' mean, with a network that adds nothing yet."""
    policy = blank_policy(problem, guides, dt, is_timeless, generator)
    return with_tables_fitted(policy, Examples.draw(policy, guides, _TABLE_EXAMPLES, generator), is_first=True)


def with_tables_fitted(policy: FittedPolicy, examples: Examples, is_first: bool = False) -> FittedPolicy:
    """`policy` with each row of its linear table fitted to what the network leaves over."""
    z, row, count = examples.features.z, examples.features.position.round().long(), len(policy.linear)
    network = policy.layers(examples.features.inputs)[-1]
    products = (z[:, :, None] * z[:, None, :]).flatten(1)
    for _ in range(_REWEIGHTINGS):
        error = examples.error((z[:, :, None] * policy.linear[row]).sum(1) + network)
        weights = examples.softened(error).square() * (1 if is_first else _PAST_LIMIT + (error != 0))
        changes = []
        for weight, miss in zip(weights.T, error.T):
            normal_matrix = z.new_zeros(count, products.shape[1]).index_add(0, row, weight[:, None] * products)
            normal_matrix = normal_matrix.unflatten(1, (z.shape[1], -1))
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
        self.inputs = examples.features.inputs
        self.base = examples.features.linear_output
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


def imitate(policy: FittedPolicy, guides: Guides, steps: int, generator: torch.Generator) -> Iterator[FittedPolicy]:
    """`policy` after each step towards the guides."""
    optimiser = GaussNewton(memory=0.5)
    for step in range(steps):
        fit = _NetworkFit(policy, Examples.draw(policy, guides, BATCH, generator), generator)
        policy = policy.with_theta(optimiser.step(policy.theta, [fit], step / steps, 1.0))
        if step in (steps // 3, 2 * steps // 3, steps - 1):
            policy = with_tables_fitted(policy, Examples.draw(policy, guides, _TABLE_EXAMPLES, generator))
        yield policy

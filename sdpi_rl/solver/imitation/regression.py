"""Fitting a policy to guides, by Gauss-Newton steps on its network and least squares on its tables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.randomness import choose
from sdpi_rl.solver.imitation.examples import Examples
from sdpi_rl.solver.imitation.guides import Guides
from sdpi_rl.solver.least_squares.optimisers import Fit, GaussNewton

BATCH = 3072  # about three examples for each weight of the network
_PER_ROW = 100  # examples, for the tables
_RIDGE = 0.01  # on the gains, so that a direction in which the guides do not vary gets none


def with_tables_fitted(policy: FittedPolicy, guides: Guides, generator: torch.Generator) -> FittedPolicy:
    """`policy` with its linear table fitted to what the network leaves over, by three rounds of reweighting."""
    count = len(policy.linear)
    examples = Examples.draw(policy, guides, max(4 * BATCH, _PER_ROW * count), generator)
    position = examples.features.position
    z = examples.features.z
    before = position.long()
    after = (before + 1).clamp(max=count - 1)
    share = position.frac()[:, None]

    def by_row(values: Tensor) -> Tensor:
        """Sums (K, .) of values (B, .), each shared between the two rows that it lies between."""
        sums = values.new_zeros(count, values.shape[1])
        return sums.index_add_(0, before, (1 - share) * values).index_add_(0, after, share * values)

    products = (z[:, :, None] * z[:, None, :]).flatten(1)
    is_gain = torch.arange(z.shape[1], device=z.device) > 0
    network = policy.layers(examples.features.inputs)[-1]
    linear = policy.linear.clone()
    for _ in range(3):
        read = linear[before].lerp(linear[after], share[:, :, None])
        error = examples.error((z[:, :, None] * read).sum(1) + network)
        weights = examples.huber_weights(error).square()
        for i, weight in enumerate(weights.split(1, 1)):
            normal_matrix = by_row(weight * products).unflatten(1, (z.shape[1], -1))
            ridge = (_RIDGE * normal_matrix[:, :1, 0]).where(is_gain, 0.0) + 1e-9
            slope = by_row(weight * error[:, i, None] * z)
            linear[:, :, i] -= torch.linalg.solve(normal_matrix + ridge.diag_embed(), slope)
    # A row with no example of its own repeats the one before it.
    seen = torch.zeros_like(before[:count]).scatter(0, before, before)
    return replace(policy, linear=linear[seen.cummax(0).values])


class _NetworkFit(Fit):
    """The least-squares problem of one step on the network, with one of the outputs at each example."""

    def __init__(self, policy: FittedPolicy, examples: Examples, generator: torch.Generator) -> None:
        self.policy = policy
        self.examples = examples
        error = examples.error(policy.output(examples.features))
        self.column = choose(error.shape[1], len(error), generator)[:, None]
        self.weights = self._chosen(examples.huber_weights(error))
        self.residual = self._chosen(error)

    def _chosen(self, values: Tensor) -> Tensor:
        return values.gather(1, self.column)[:, 0]

    def trial(self, theta: Tensor) -> Tensor:
        output = self.policy.with_theta(theta).output(self.examples.features)
        return self.weights * self._chosen(self.examples.error(output))

    def jacobian(self, scale: Tensor) -> Tensor:
        weights = (scale * self.weights).where(self.residual != 0, 0.0)
        seeds = torch.zeros_like(self.examples.least).scatter(1, self.column, weights[:, None])
        return self.policy.jacobian(self.examples.features.inputs[:, None], seeds[:, None, None])[:, 0]


def imitate(policy: FittedPolicy, guides: Guides, steps: int, generator: torch.Generator) -> Iterator[FittedPolicy]:
    """`policy` after each step towards the guides."""
    optimiser = GaussNewton(memory=0.5)
    for step in range(steps):
        fit = _NetworkFit(policy, Examples.draw(policy, guides, BATCH, generator), generator)
        policy = policy.with_theta(optimiser.step(policy.theta, [fit], step / steps, 1.0))
        if step in (steps // 3, 2 * steps // 3, steps - 1):
            policy = with_tables_fitted(policy, guides, generator)
        yield policy

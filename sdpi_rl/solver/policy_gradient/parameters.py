"""What descent changes in a fitted policy: the network's weights, and then its linear table at a few knots."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import Features, FittedPolicy

_IN_TABLE = 340  # parameters, about


def _hats(policy: FittedPolicy, position: Tensor) -> Tensor:
    """Each knot's share (B, knots) of these positions in the table."""
    rows = len(policy.linear)
    count = max(1, min(rows, _IN_TABLE // policy.linear[0].numel()))
    place = position * (count - 1) / max(1, rows - 1)
    return (1 - (place[:, None] - torch.arange(count).to(place)).abs()).clamp(min=0)


def jacobian(policy: FittedPolicy, features: Features, seeds: Tensor) -> Tensor:
    """Of sum_N seeds . output, in float32: features at G N points and seeds (G, C, N, n) -> (G, C, P)."""
    basis = (_hats(policy, features.position)[:, :, None] * features.z[:, None]).flatten(1).float()
    on_table = torch.einsum("gpk,gcpn->gckn", basis.unflatten(0, (len(seeds), -1)), seeds.float())
    on_network = policy.jacobian(features.inputs.unflatten(0, (len(seeds), -1)), seeds)
    return torch.cat([on_network, on_table.flatten(2)], 2)


def moved(policy: FittedPolicy, change: Tensor) -> FittedPolicy:
    """`policy` with `change` (P,) added to its parameters."""
    on_network, on_table = change.tensor_split([len(policy.theta)])
    hats = _hats(policy, torch.arange(len(policy.linear)).to(change))
    linear = policy.linear + (hats @ on_table.view(hats.shape[1], -1)).view_as(policy.linear)
    return replace(policy.with_theta(policy.theta + on_network), linear=linear)

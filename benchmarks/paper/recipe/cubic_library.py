"""The paper's model of Duffing's drift, which keeps every term of its library. `sdpi_rl.identify` would prune it."""

import torch
from torch import Tensor

from sdpi_rl import Problem
from sdpi_rl.randomness import normal, uniform


def cubic_fit(true: Problem, labels: int, seed: int) -> Problem:
    """Duffing, with its drift fitted to noisy labels by all twenty monomials of degree at most three."""
    generator = torch.Generator().manual_seed(seed)

    def monomials(x: Tensor) -> Tensor:
        a, b = x.unbind(1)
        return torch.stack([torch.ones_like(a), a, b, a * a, a * b, b * b, a * a * a, a * a * b, a * b * b, b * b * b])

    x, u = 3 * uniform((labels, 2), generator) - 1.5, 2 * uniform((labels, 1), generator) - 1
    drift = true.dynamics(x.new_zeros(labels), x, u) + 0.02 * normal((labels, 2), generator)
    counts = 10, 6, 3, 1  # of the monomials in x that go with each power of u
    library = torch.cat([monomials(x)[:count] * u.T**power for power, count in enumerate(counts)])
    fitted = torch.linalg.solve(library @ library.T + 1e-8 * torch.eye(20), library @ drift).split(counts)

    def dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        terms, total = monomials(x), 0
        for part in reversed(fitted):
            total = total * u.T + part.T @ terms[: len(part)]
        return total.T

    return true.replace(dynamics=dynamics)


def cubic_minimiser(problem: Problem, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
    """The greedy control for such a model. The library's search finds the same one, in twice a step's time."""
    levels = x.new_tensor([-1, -0.5, 0.5, 1])
    controls = [level.expand(len(x), 1) for level in levels]
    heights = torch.stack([(problem.dynamics(t, x, u) * p).sum(1) + problem.running_cost(t, x, u) for u in controls])
    _, linear, square, cube = torch.linalg.inv(torch.vander(levels, increasing=True)) @ heights
    return (-linear / (square + (square**2 - 3 * linear * cube).clamp(min=0).sqrt())).clamp(-1, 1)[:, None]

"""The paper's value models for chains, whose parameters do not depend on the number of sites."""

import torch
from torch import Tensor, nn

from benchmarks.paper.recipe.models import Value
from benchmarks.paper.recipe.perceptron import Perceptron
from sdpi_rl import Problem
from sdpi_rl.scheme.stencil import Differences


class Local(Value):
    """F sums one network over the sites, and another over the pairs of sites up to `radius` apart."""

    def __init__(self, problem: Problem, radius: int, site_inputs: int) -> None:
        super().__init__(problem)
        self.on_site, self.on_pair = Perceptron(site_inputs, 40, 2), Perceptron(4, 40, 2)
        self.queries, self.radius = 4 * problem.dim * (1 + radius), radius
        sites, distances = torch.arange(problem.dim), range(1, radius + 1)
        self.left = torch.cat([sites[:0], *(sites[:-r] for r in distances)])
        self.right = torch.cat([sites[:0], *(sites[r:] for r in distances)])

    def term(self, network: Perceptron, tau: Tensor, queries: list[list[Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
        """A network of tau / T and features (B, K), summed over K at the first query.

        Returns that sum, its rate, and each summand's change at the other queries, (queries - 1, B, K).
        """
        shape, horizon = queries[0][0].shape, self.problem.horizon
        rows = tau.new_zeros(*shape, len(queries) + 1, len(queries[0]) + 1)
        rows[..., :-1, 0], rows[..., -1, 0] = tau[:, None, None] / horizon, 1 / horizon
        for query, features in enumerate(queries):
            for place, feature in enumerate(features, 1):
                rows[..., query, place] = feature
        value, *moved, rate = network(rows.flatten(0, 1)).view(*shape, -1).unbind(2)
        return value.sum(1), rate.sum(1), torch.stack(moved) - value

    def site_features(self, x: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def pairs(self, tau: Tensor, left: Tensor, right: Tensor, h: float) -> tuple[Tensor, Tensor, Tensor]:
        """The `term` of the pairs, with the left site moved up and down, and then the right one."""
        raise NotImplementedError

    def correction(self, tau: Tensor, x: Tensor, h: float) -> Differences:
        value, rate, moves = self.term(self.on_site, tau, [self.site_features(x + shift) for shift in (0, h, -h)])
        if not self.radius:
            return Differences(value, rate, *moves)
        pair_value, pair_rate, pair_moves = self.pairs(tau, x[:, self.left], x[:, self.right], h)
        moves = moves.index_add(2, self.left, pair_moves[:2]).index_add(2, self.right, pair_moves[2:])
        return Differences(value + pair_value, rate + pair_rate, *moves)


class Trigonometric(Local):
    """The active box's model, with 3,783 parameters. It also has a term in time alone."""

    def __init__(self, problem: Problem, radius: int = 1) -> None:
        super().__init__(problem, radius, site_inputs=3)
        self.level = Perceptron(1, 20, 1)

    def site_features(self, x: Tensor) -> list[Tensor]:
        return [x.sin(), x.cos()]

    def pairs(self, tau: Tensor, left: Tensor, right: Tensor, h: float) -> tuple[Tensor, Tensor, Tensor]:
        queries = [[*self.site_features(left - right + shift), left.new_ones(())] for shift in (0, h, -h)]
        value, rate, moves = self.term(self.on_pair, tau, queries)
        return value, rate, torch.cat([moves, moves.flip(0)])

    def correction(self, tau: Tensor, x: Tensor, h: float) -> Differences:
        f, rows = super().correction(tau, x, h), torch.stack([tau, torch.ones_like(tau)], dim=1)[..., None]
        level, rate = (x.shape[1] * self.level.plain(rows / self.problem.horizon)).unbind(1)
        return Differences(f.value + level, f.rate + rate, f.up, f.down)


class Energies(Local):
    """The Allen-Cahn model. The paper gives its size, 3,682 parameters, but not its inputs. These give that size."""

    def __init__(self, problem: Problem, radius: int = 4) -> None:
        super().__init__(problem, radius, site_inputs=2)

    def site_features(self, x: Tensor) -> list[Tensor]:
        return [x]

    def pairs(self, tau: Tensor, left: Tensor, right: Tensor, h: float) -> tuple[Tensor, Tensor, Tensor]:
        distance, shifts = (self.right - self.left).to(tau) / self.radius, ((0, 0), (h, 0), (-h, 0), (0, h), (0, -h))
        return self.term(self.on_pair, tau, [[left + a, right + b, distance] for a, b in shifts])


class Spectral(Value):
    """F is a quadratic form on a ring. A mode's weight is a polynomial of degree four in time and its eigenvalue.

    Both are in Chebyshev's basis, in which the eigenvalue's term of degree r joins the sites that are r apart.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.weights, self.level = nn.Parameter(torch.zeros(5, 5)), nn.Parameter(torch.zeros(5))
        self.queries = problem.dim

    def correction(self, tau: Tensor, x: Tensor, h: float) -> Differences:
        s = 2 * tau - 1
        basis = torch.stack([s**0, s, 2 * s**2 - 1, 4 * s**3 - 3 * s, 8 * s**4 - 8 * s**2 + 1], dim=1)
        rates = 2 * torch.stack([0 * s, s**0, 4 * s, 12 * s**2 - 3, 32 * s**3 - 16 * s], dim=1)
        means = torch.stack([(x.roll(r, 1) + x.roll(-r, 1)) / 2 for r in range(5)], dim=1)
        forms, now = (means * x[:, None]).sum(2) / 2, basis @ self.weights
        odd, even = h * (now[:, None] @ means)[:, 0], h * h / 2 * now[:, :1]
        value, rate = (((z @ self.weights) * forms).sum(1) + x.shape[1] * z @ self.level for z in (basis, rates))
        return Differences(value, rate, even + odd, even - odd)

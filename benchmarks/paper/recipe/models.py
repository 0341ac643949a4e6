"""The paper's value models. Each is V = g + tau F, with F in single precision."""

import torch
from torch import Tensor, nn

from benchmarks.paper.recipe.perceptron import Perceptron
from sdpi_rl import Problem
from sdpi_rl.scheme.stencil import Differences, Stencil, TerminalDifferences


class Value(nn.Module):
    """V = g + tau F. A subclass gives F on the stencil."""

    queries: int  # of a network, for one stencil

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem, self.terminal = problem, TerminalDifferences(problem)

    def correction(self, tau: Tensor, x: Tensor, h: float) -> Differences:
        raise NotImplementedError

    def forward(self, tau: Tensor, x: Tensor, h: float, g: Differences | None = None) -> Stencil:
        """V on the stencils around tau (B,) and x (B, d). Pass the differences of `g` if they are at hand."""
        g, f = g or self.of_terminal(x, h), self.correction(tau.float(), x.float(), h)
        up, down = g.up + tau[:, None] * f.up, g.down + tau[:, None] * f.down
        return Stencil(g.value + tau * f.value, f.value + tau * f.rate, up, down, x.new_full(x.shape[1:], h))

    def of_terminal(self, x: Tensor, h: float) -> Differences:
        return self.terminal(x, x.new_full(x.shape[1:], h))


class Generic(Value):
    """F is a perceptron of (tau, scale x), with three layers of 64. The paper does not say how x is scaled."""

    def __init__(self, problem: Problem, scale: float = 1.0) -> None:
        super().__init__(problem)
        self.network, self.queries = Perceptron(problem.dim + 1, 64, 3), 2 * problem.dim + 2
        self.scale = scale

    def correction(self, tau: Tensor, x: Tensor, h: float) -> Differences:
        axes, x, h = torch.eye(x.shape[1] + 1), self.scale * x, self.scale * h
        moves = torch.cat([0 * axes[:1], h * axes[1:], -h * axes[1:], axes[:1]])
        is_point = (torch.arange(len(moves)) < len(moves) - 1).float()[:, None]
        out = self.network(torch.addcmul(moves, is_point, torch.cat([tau[:, None], x], dim=1)[:, None]))
        return Differences(out[:, 0], out[:, -1], *(out[:, 1:-1] - out[:, :1]).chunk(2, dim=1))


class Continuous(Generic):
    """The same model with true derivatives in place of differences, so that the equation has no viscosity."""

    def correction(self, tau: Tensor, x: Tensor, h: float) -> Differences:
        point, axes = torch.cat([tau[:, None], x], dim=1), torch.eye(x.shape[1] + 1)
        rows = torch.stack(torch.broadcast_tensors(point[:, None], axes), dim=2)
        value, slopes = self.network(rows.flatten(0, 1)).view(len(x), -1, 2).unbind(2)
        return Differences(value[:, 0], slopes[:, 0], h * slopes[:, 1:], -h * slopes[:, 1:])

    @torch.enable_grad()
    def of_terminal(self, x: Tensor, h: float) -> Differences:
        g = self.problem.terminal_cost(x := x.detach().requires_grad_())
        step = h * torch.autograd.grad(g.sum(), x)[0]
        return Differences(g.detach(), torch.zeros_like(g), step, -step)


class Cosine(Value):
    """The calibration's model, which is `calibration.candidate`: F = A(tau) cos x + 1, with 25 parameters in A."""

    queries = 1

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.theta = nn.Parameter((2 * torch.rand(25) - 1) / torch.tensor([1.0] * 16 + [8**0.5] * 9))

    def correction(self, tau: Tensor, x: Tensor, h: float) -> Differences:
        inner, bias, outer, constant = self.theta.split(8)
        units, g = (tau[:, None] * inner + bias).tanh(), self.of_terminal(x.double(), h)
        size, rate = units @ outer + constant, (1 - units**2) @ (inner * outer)
        return Differences(size * g.value + 1, rate * g.value, size[:, None] * g.up, size[:, None] * g.down)

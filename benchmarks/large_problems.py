"""Fields, networks and swarms of 24 to 4,096 states, none with a declared structure."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl import Box, Problem

EPISODES = 16


@dataclass(frozen=True)
class Case:
    """`best` is the mean cost over `duration` of open-loop optima from `starts`, found by SciPy's L-BFGS-B."""

    problem: Problem
    dt: float
    duration: float
    best: float | None = None
    published_start: Tensor | None = None

    @property
    def starts(self) -> Tensor:
        x = self.problem.sample_starts(EPISODES, torch.Generator().manual_seed(2024))
        if self.published_start is not None:
            x[0] = self.published_start
        return x


def _symmetric(generator: torch.Generator, *shape: int) -> Tensor:
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1


def _cube(size: float, dim: int) -> Box:
    return Box([-size] * dim, [size] * dim)


def _scaled_uniform(sizes: Tensor | float) -> Callable[[int, int, torch.Generator], Tensor]:
    return lambda count, dim, generator: sizes * _symmetric(generator, count, dim)


def _squares(z: Tensor) -> Tensor:
    return (z * z).sum(1)


def _second_differences(count: int) -> Tensor:
    """With no flux through the ends."""
    links = torch.ones(count - 1, dtype=torch.float64)
    neighbours = links.diag(1) + links.diag(-1)
    return neighbours - neighbours.sum(1).diag()


def burgers30() -> Case:
    """Burgers' equation with a reaction, on Chebyshev nodes, with one control (Nakamura-Zimmerer, Gong and Kang)."""
    order = 31
    chebyshev = np.polynomial.chebyshev
    nodes = np.cos(np.linspace(0, np.pi, order + 1))
    coefficients = np.linalg.inv(chebyshev.chebvander(nodes, order))
    derivative = chebyshev.chebval(nodes, chebyshev.chebder(coefficients)).T
    weights = chebyshev.chebval(1.0, chebyshev.chebint(coefficients, lbnd=-1))
    first, second = (torch.tensor(matrix[1:-1, 1:-1]).T for matrix in (derivative, derivative @ derivative))
    places = torch.tensor(nodes[1:-1])
    patch = ((places > -0.5) & (places < -0.2)).double()
    quadrature = torch.tensor(weights[1:-1])

    def energy(x: Tensor) -> Tensor:
        return (x * x) @ quadrature / 2

    problem = Problem(
        lambda t, x, u: x * (x @ first) + 1.5 * x * (-0.1 * x).exp() + 0.2 * x @ second + u * patch,
        lambda t, x, u: energy(x) + 0.05 * _squares(u),
        energy,
        controls=_cube(math.inf, 1),
        domain=_cube(2.0, 30),
        starts=_scaled_uniform(2.0),
        horizon=8.0,
    )
    return Case(problem, 0.05, 8.0, 0.407155, -2 * (math.pi * places).sin())


def allen64() -> Case:
    """The Allen-Cahn equation on 64 cells with three patches of control, for ever."""
    places = (torch.arange(64, dtype=torch.float64) + 0.5) / 32 - 1
    diffusion = 0.05 * 32**2 * _second_differences(64)
    patches = ((places - torch.tensor([[-0.625], [0.0], [0.625]])).abs() < 0.125).double()
    orders = torch.arange(8, dtype=torch.float64)[:, None]
    shapes = 1.5 / (1 + orders) * (orders * math.pi / 2 * (1 + places)).cos()
    reach = shapes.abs().sum(0)
    problem = Problem(
        lambda t, x, u: x @ diffusion + x - x * x * x + u @ patches,
        lambda t, x, u: _squares(x) / 32 + 0.1 * _squares(u),
        controls=_cube(math.inf, 3),
        domain=Box(-reach, reach),
        starts=lambda count, dim, generator: _symmetric(generator, count, 8) @ shapes,
        horizon=math.inf,
    )
    return Case(problem, 0.05, 6.0, 2.05766, 1 + (2 * math.pi * places).cos() * (math.pi * places).cos())


def _alignment(position: Tensor, velocity: Tensor) -> Tensor:
    """Cucker and Smale's pull towards the velocities of near agents, (B, agents, 2)."""
    lengths = (position * position).sum(2, keepdim=True)
    nearness = 1 / (1 + lengths + lengths.mT - 2 * position @ position.mT)
    return (nearness @ velocity - nearness.sum(2, keepdim=True) * velocity) / position.shape[1]


def cucker80() -> Case:
    """Twenty flocking agents in the plane, brought to rest at the origin."""

    def dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        position, velocity = x.unflatten(1, (20, 4)).chunk(2, 2)
        return torch.cat([velocity, _alignment(position, velocity) + u.unflatten(1, (20, 2))], 2).flatten(1)

    problem = Problem(
        dynamics,
        lambda t, x, u: (_squares(x) + _squares(u)) / 20,
        controls=_cube(math.inf, 40),
        domain=_cube(3.0, 80),
        starts=_scaled_uniform(3.0),
        horizon=math.inf,
    )
    return Case(problem, 0.1, 10.0, 19.7695)


def platoon100() -> Case:
    """Fifty vehicles, each with an error of position and of speed, that must not close in on each other."""

    def closing(x: Tensor) -> Tensor:
        return x[:, 2::2] - x[:, :-2:2]

    def cost(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        spacing = 0.2 * _squares(closing(x)) + 200 * _squares((closing(x) - 1).relu())
        return 0.2 * _squares(x[:, ::2]) + _squares(x[:, 1::2]) + spacing + 10 * _squares(u)

    sizes = torch.tensor([0.3, 0.8] * 50, dtype=torch.float64)
    problem = Problem(
        lambda t, x, u: torch.stack([x[:, 1::2], u - 0.1 * x[:, 1::2]], 2).flatten(1),
        cost,
        constraints=lambda t, x, u: closing(x) - 1.3,
        controls=_cube(1.0, 50),
        domain=Box(-sizes, sizes),
        starts=_scaled_uniform(sizes),
        horizon=12.0,
    )
    return Case(problem, 0.1, 12.0, 73.7073)


def field(side: int) -> Case:
    """The Allen-Cahn equation on a periodic square, with a limited control in each cell."""

    def dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        cells = x.unflatten(1, (side, side))
        neighbours = sum(cells.roll(shift, axis) for shift in (1, -1) for axis in (1, 2))
        return neighbours.flatten(1) - 3 * x - x * x * x + u

    def starts(count: int, dim: int, generator: torch.Generator) -> Tensor:
        waves = (16 * torch.fft.fftfreq(side, dtype=torch.float64)).square()
        spectrum = torch.fft.fft2(torch.randn(count, side, side, generator=generator, dtype=torch.float64))
        smooth = torch.fft.ifft2(spectrum / (1 + (waves[:, None] + waves) / 4)).real.flatten(1)
        return 1.5 * (smooth / smooth.std(1, keepdim=True)).tanh()

    problem = Problem(
        dynamics,
        lambda t, x, u: (_squares(x) + 0.5 * _squares(u)) / 256,
        controls=_cube(1.0, side**2),
        domain=_cube(1.5, side**2),
        starts=starts,
        horizon=4.0,
    )
    return Case(problem, 0.05, 4.0, 0.490308 if side == 16 else None)


def swap24() -> Case:
    """Twelve agents in the plane swap places in pairs, and pay for passing close (after Onken and others)."""
    pairs = [[0, 0, 2, 2], [-10, 0, 10, 0], [-5, -5, 5, 5], [-6, -1, -4, 2], [-5, 5, 5, -5], [-2, -2, 2, -2]]
    places = torch.tensor(pairs, dtype=torch.float64)
    origin = places.flatten()
    goal = places.roll(2, 1).flatten()
    one, other = torch.triu_indices(12, 12, 1)

    def cost(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        agents = x.unflatten(1, (12, 2))
        distances = (agents[:, one] - agents[:, other]).square().sum(2)
        return 300 * (-2 * distances).exp().sum(1) + 0.5 * _squares(u)

    def starts(count: int, dim: int, generator: torch.Generator) -> Tensor:
        return origin + torch.randn(count, dim, generator=generator, dtype=torch.float64).clamp(-3, 3)

    problem = Problem(
        lambda t, x, u: u,
        cost,
        lambda x: 150 * _squares(x - goal),
        controls=_cube(math.inf, 24),
        domain=Box(origin - 3, origin + 3),
        starts=starts,
        horizon=1.0,
    )
    return Case(problem, 0.02, 1.0, 904.628)


def power120() -> Case:
    """Sixty unlike generators on an irregular grid, by the swing equation. Every second one has a limited control."""
    generator = torch.Generator().manual_seed(0)
    ring = torch.arange(60)
    one = torch.cat([ring, torch.randint(60, (30,), generator=generator)])
    other = (one + torch.cat([torch.ones(60).long(), torch.randint(2, 58, (30,), generator=generator)])) % 60
    incidence = (torch.eye(60)[one] - torch.eye(60)[other]).double()
    strengths = 1.5 + _symmetric(generator, 90)
    inertias = 1.25 + 0.75 * _symmetric(generator, 60)
    driven = torch.eye(60, dtype=torch.float64)[::2]

    def dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        angle, frequency = x.chunk(2, 1)
        flows = (strengths * (angle @ incidence.T).sin()) @ incidence
        return torch.cat([frequency, (u @ driven - flows - 0.3 * frequency) / inertias], 1)

    problem = Problem(
        dynamics,
        lambda t, x, u: _squares(x) + _squares(u),
        controls=_cube(1.0, 30),
        domain=_cube(0.9, 120),
        horizon=math.inf,
    )
    return Case(problem, 0.1, 12.0)


def nerve96() -> Case:
    """A FitzHugh-Nagumo fibre of 48 cells, stopped from firing by six electrodes."""
    diffusion = 6 * _second_differences(48)
    electrodes = torch.eye(6, dtype=torch.float64).kron(torch.tensor([[0.0, 0, 1, 1, 1, 1, 0, 0]]).double())
    shapes = (torch.arange(6)[:, None] * torch.linspace(0, math.pi, 48)).cos().double()

    def dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        voltage, recovery = x.chunk(2, 1)
        firing = voltage @ diffusion + voltage - voltage**3 / 3 - recovery + u @ electrodes
        return torch.cat([firing, 0.2 * (voltage - 0.8 * recovery)], 1)

    def starts(count: int, dim: int, generator: torch.Generator) -> Tensor:
        voltage, recovery = (_symmetric(generator, 2, count, 6) @ shapes).tanh()
        return torch.cat([2 * voltage, recovery / 2], 1)

    problem = Problem(
        dynamics,
        lambda t, x, u: _squares(x) / 48 + 0.05 * _squares(u),
        controls=_cube(4.0, 6),
        domain=Box([-2] * 48 + [-0.5] * 48, [2] * 48 + [0.5] * 48),
        starts=starts,
        horizon=6.0,
    )
    return Case(problem, 0.05, 6.0)


def runaway64() -> Case:
    """Sixteen flocking agents that speed up the more the faster they go, so that LQR loses them."""

    def dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        position, velocity = x.unflatten(1, (16, 4)).chunk(2, 2)
        thrust = 0.5 * velocity.square().sum(2, keepdim=True) * velocity
        return torch.cat([velocity, _alignment(position, velocity) + thrust + u.unflatten(1, (16, 2))], 2).flatten(1)

    problem = Problem(
        dynamics,
        lambda t, x, u: (_squares(x) + _squares(u)) / 16,
        controls=_cube(math.inf, 32),
        domain=_cube(1.7, 64),
        horizon=math.inf,
    )
    return Case(problem, 0.05, 7.0)


CASES: dict[str, Callable[[], Case]] = {
    **{case.__name__: case for case in (burgers30, allen64, cucker80, platoon100, swap24)},
    **{f"field{side**2}": lambda side=side: field(side) for side in (16, 32, 64)},
    **{case.__name__: case for case in (power120, nerve96, runaway64)},
}

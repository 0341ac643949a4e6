"""The problems and environments behind each release's saved files. Changing one breaks the match with those files."""

import gymnasium as gym
import numpy as np
import torch
from torch.nn import functional

from sdpi_rl import Ball, Box, Chain, ControlEnv, Finite, Problem, Ring

MATRIX = torch.tensor([[2.0, 0.3], [0.3, 1.0]], dtype=torch.float64)
KNOTS = torch.linspace(-3, 3, 7, dtype=torch.float64)


def squares(z):
    return (z * z).sum(1)


def cart(**changes):
    arguments = {
        "dynamics": lambda t, x, u: torch.cat([x[:, 1:], u - 0.2 * x[:, :1].sin() + 0.1 * t[:, None]], 1),
        "running_cost": lambda t, x, u: squares(x) + squares(u),
        "terminal_cost": squares,
        "controls": Box([-1], [1.5]),
        "domain": Box([-1, -1], [1, 1]),
        "horizon": 1.0,
    }
    return Problem(**arguments | changes)


def puck(control_cost, controls):
    return cart(
        dynamics=lambda t, x, u: u - 0.3 * x.flip(1),
        running_cost=lambda t, x, u: squares(x) + control_cost(u),
        controls=controls,
    )


def coupled_cost(u):
    return squares(u) + u.sum(1) ** 2


def sites(structure, count=12):
    def dynamics(t, x, u):
        if structure.closed:
            left, right = x.roll(1, 1), x.roll(-1, 1)
        else:
            padded = functional.pad(x, (1, 1))
            left, right = padded[:, :-2], padded[:, 2:]
        return 0.3 * (left - 2 * x + right) - x**3 + u

    box = Box([-1] * count, [1] * count)
    return cart(dynamics=dynamics, controls=box, domain=box, structure=structure, horizon=0.5)


def pointwise_terms(x):
    a, b = x[:, 0], x[:, 1]
    small, positive = 0.5 * a.tanh(), 1.5 + b.cos()
    terms = [getattr(torch, name)(small) for name in "sin cos tan asin acos atan sinh cosh asinh atanh".split()]  # noqa: SIM905
    terms += [getattr(torch, name)(small) for name in "exp exp2 expm1 erf erfc erfinv sigmoid sinc neg".split()]  # noqa: SIM905
    terms += [getattr(torch, name)(positive) for name in "log log2 log10 log1p sqrt rsqrt reciprocal lgamma".split()]  # noqa: SIM905
    terms += [getattr(torch, name)(a) for name in "abs sign sgn floor ceil round trunc frac relu deg2rad".split()]  # noqa: SIM905
    terms += [getattr(functional, name)(a) for name in "elu gelu silu mish softplus leaky_relu hardtanh".split()]  # noqa: SIM905
    terms += [getattr(torch, name)(a, positive) for name in "atan2 hypot maximum minimum fmax fmin".split()]  # noqa: SIM905
    terms += [getattr(torch, name)(a, positive) for name in "remainder fmod logaddexp xlogy copysign".split()]  # noqa: SIM905
    terms += [functional.logsigmoid(a), (1 + positive).acosh(), (0.5 + 0.5 * small).logit(), positive**b, 2**small]
    terms += [1 - a, a.clamp(-0.3, 0.4), a.clamp_min(0.1), a.clamp_max(0.2), a.lerp(b, 0.3), a.addcmul(a, b)]
    terms += [a.addcdiv(b, positive), a.nan_to_num(), a // positive, a.masked_fill(b > 0, 0.5), (a > b).to(a.dtype)]
    terms += [torch.where((a < 0) & (b >= 0.1) | ~(a <= 0.7) ^ (b != 0), a, b), a.div(0.3, rounding_mode="floor")]
    return torch.stack(terms, 1)


def reducing_terms(x):
    z = torch.cat([x, x.sin() + 0.5, x[:, :1] * x[:, 1:]], 1)
    terms = [z.mean(1), z.prod(1), z.amax(1), z.amin(1), z.max(1).values, z.min(1).values, z.var(1), z.norm(dim=1)]
    terms += [z.logsumexp(1), z.softmax(1)[:, 0], z.log_softmax(1)[:, 1], z.cumsum(1)[:, 3], z.cumprod(1)[:, 2]]
    terms += [z.sort(1).values[:, 1], z.gather(1, z.argmax(1, keepdim=True))[:, 0], (z > 1).any(1).to(z.dtype)]
    terms += [functional.layer_norm(z, (5,))[:, 0], functional.huber_loss(z, 0 * z, reduction="none").sum(1)]
    terms += [functional.mse_loss(z, z.flip(1), reduction="none").sum(1), z.unfold(1, 2, 1).prod(2).sum(1)]
    terms += [functional.conv1d(z[:, None], KNOTS[None, None, :3]).sum((1, 2)), torch.bucketize(x[:, 0], KNOTS).to(x)]
    terms += [functional.pad(z[:, None], (1, 1), mode=mode)[:, 0, 0] for mode in ("reflect", "replicate", "circular")]
    terms += [KNOTS.cos()[torch.searchsorted(KNOTS, x[:, 1].contiguous()).clamp(max=6)], z[:, [4, 0]].sum(1)]
    terms += [
        z.index_select(1, torch.tensor([2]))[:, 0],
        z.roll(2, 1)[:, 0],
        z.repeat(1, 2)[:, 7],
        z.split(2, 1)[1][:, 0],
    ]
    terms += [torch.linalg.cross(z[:, :3], z[:, 2:])[:, 0], z @ torch.arange(5, dtype=z.dtype), z.unbind(1)[3]]
    return torch.stack(terms, 1)


def many_operations():
    def dynamics(t, x, u):
        mass = MATRIX + torch.diag_embed(x.cos() ** 2) + 0.1 * (x[:, :, None] * x[:, None]).tanh().tril()
        force = torch.zeros_like(x)
        force[:, 0] = x[:, 1]
        force[:, 1:] += u
        force.mul_(1.5)
        pushed = torch.linalg.solve(mass, force[:, :, None])[:, :, 0]
        turned = (torch.linalg.inv(mass).transpose(1, 2) @ x[:, :, None]).squeeze(2) * torch.linalg.det(mass)[:, None]
        return pushed - 0.1 * turned - 0.1 * functional.linear(x, MATRIX, MATRIX[0]) @ torch.eye(2, dtype=x.dtype)

    def running_cost(t, x, u):
        terms = torch.cat([pointwise_terms(x), reducing_terms(x)], 1)
        weights = torch.linspace(0.01, 0.02, terms.shape[1], dtype=x.dtype)  # unequal, so that no two can be swapped
        return terms @ weights + torch.einsum("bi,ij,bj->b", x, MATRIX, x) + squares(u) + x.new_ones(len(x))

    return cart(dynamics=dynamics, running_cost=running_cost)


PROBLEMS = {
    "box": cart,
    "periodic": lambda: cart(
        periodic=[0],
        domain=Box([-np.pi, -1], [np.pi, 1]),
        state_limits=Box([-np.inf, -3], [np.inf, 3]),
        running_cost=lambda t, x, u: 1 - x[:, 0].cos() + squares(u),
        terminal_cost=None,
        starts=lambda count, dim, generator: torch.rand(count, dim, generator=generator, dtype=torch.float64),
    ),
    "finite": lambda: cart(controls=Finite([-1, 0, 0.5])),
    "ball": lambda: puck(squares, Ball(0.8, 2)),
    "kinked": lambda: cart(running_cost=lambda t, x, u: squares(x) + 0.3 * u.abs().sum(1) + squares(u)),
    "coupled": lambda: puck(coupled_cost, Box([-0.2, -1], [1, 0.2])),
    "coupled_ball": lambda: puck(coupled_cost, Ball(0.4, 2)),
    "numerical": lambda: cart(dynamics=lambda t, x, u: torch.cat([x[:, 1:], u.sin()], 1)),
    "operations": many_operations,
    "chain": lambda: sites(Chain()),
    "ring": lambda: sites(Ring()),
    "unrecorded": lambda: cart(terminal_cost=lambda x: squares(x) if float(x.detach().abs().max()) < 1e9 else x[:, 0]),
}

FEATURED = {
    "wall": lambda: cart(constraints=Box([-3, -1.05], [3, 1.05])),
    "mixed": lambda: cart(constraints=lambda t, x, u: u[:, 0] + 0.5 * x[:, 1] - 0.8),
    "target": lambda: cart(domain=Box([0.1, -0.1], [0.2, 0.1]), target=Box([-0.05, -0.5], [0.05, 0.5])),
    "minimum_time": lambda: cart(
        dynamics=lambda t, x, u: torch.cat([x[:, 1:], u], 1),
        running_cost=lambda t, x, u: 1,
        terminal_cost=None,
        domain=Box([0.4, -0.1], [0.6, 0.1]),
        target=lambda x: squares(x) - 0.04,
        stop_at_target=True,
        horizon=2.0,
    ),
    "endless": lambda: cart(
        dynamics=lambda t, x, u: torch.cat([x[:, 1:], u - x[:, :1].sin()], 1),
        terminal_cost=None,
        controls=Box(-np.inf, np.inf),
        horizon=np.inf,
        discount=0.5,
    ),
    "set_point": lambda: Problem(
        lambda t, x, u, p: u - x**3,
        lambda t, x, u, p: squares(x - p) + 0.1 * squares(u - p**3),
        controls=Box(-3, 3),
        domain=Box(-1, 1),
        parameters=Box(-1, 1),
        horizon=np.inf,
    ),
}


class Turntable(gym.Env):
    """No Problem: discrete actions set the speed of an angle that is observed as (cos, sin)."""

    observation_space = gym.spaces.Box(-1.0, 1.0, (2,))
    action_space = gym.spaces.Discrete(3, start=-1)

    def observe(self):
        return np.array([np.cos(self.angle), np.sin(self.angle)], dtype=np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.angle = self.np_random.uniform(-np.pi, np.pi)
        return self.observe(), {}

    def step(self, action):
        self.angle += 0.1 * action
        return self.observe(), -np.cos(self.angle), False, False, {}


FOREIGN = {
    "pendulum": lambda: gym.make("Pendulum-v1", max_episode_steps=40),
    "turntable": lambda: gym.wrappers.TimeLimit(Turntable(), 40),
    "cartpole": lambda: gym.make("CartPole-v1", max_episode_steps=40),
}


def env_of(name):
    return FOREIGN[name]() if name in FOREIGN else ControlEnv((PROBLEMS | FEATURED)[name](), 0.1)

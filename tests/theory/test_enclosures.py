"""Enclosures against Arb, and against torch's own values and derivatives inside the cells."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from flint import arb, arb_series, ctx

from sdpi_rl.theory.certificates.stencils import cube
from sdpi_rl.theory.enclosures import series
from sdpi_rl.theory.enclosures.interpreter import Enclosure
from sdpi_rl.theory.enclosures.intervals import Interval
from sdpi_rl.theory.enclosures.monomials import monomials
from sdpi_rl.theory.enclosures.operations import Unsupported
from sdpi_rl.theory.enclosures.taylor import Taylor

BASIS = monomials(2, 4, True)
EXAMPLES = (torch.rand(16, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)),)
MATRIX = torch.tensor([[0.7, -1.3, 0.2], [0.4, 0.9, -2.0]], dtype=torch.float64)


def arb_tanh(z):
    return 1 - 2 / (1 + (2 * z).exp())


@pytest.mark.parametrize(
    ("ours", "theirs", "positive"),
    [
        (series.exp, lambda z: z.exp(), False),
        (series.log, lambda z: z.log(), True),
        (series.sin, lambda z: z.sin(), False),
        (series.cos, lambda z: z.cos(), False),
        (series.atan, lambda z: z.atan(), False),
        (series.tanh, arb_tanh, False),
        (series.power(5), lambda z: z * z * z * z * z, False),
        (series.power(-2), lambda z: 1 / (z * z), True),
        (series.power(0.5), lambda z: z.sqrt(), True),
        (series.power(0.3), lambda z: (z.log() * 0.3).exp(), True),
    ],
)
def test_taylor_coefficients_hold_arbs(ours, theirs, positive):
    random = np.random.default_rng(0)
    low = random.normal(size=120) * 10.0 ** random.uniform(-3, 1.2, 120)
    low = np.abs(low) if positive else low
    high = low + np.tile([0, 1e-9, 0.1, 4], 30)
    boxes = [ours(k, Interval(low, high)) for k in range(6)]
    with ctx.workprec(300):
        for i, point in enumerate(np.clip(low + random.uniform(-0.2, 1.2, 120) * (high - low), low, high)):
            exact = theirs(arb_series([point, 1], prec=6))
            assert all(box.low[i] <= exact[k] <= box.high[i] for k, box in enumerate(boxes))
    assert (boxes[0].high - boxes[0].low)[::4].max() < 1e-12 * (1 + boxes[0].magnitude[::4].max())


def cells(seed, count, smallest=-4):
    random = np.random.default_rng(seed)
    center, radius = random.uniform(-1.5, 1.5, (count, 2)), 10.0 ** random.uniform(smallest, 0, (count, 2))
    center[::5] = radius[::5] * random.uniform(-1, 1, radius[::5].shape)  # across the kinks at zero
    return cube(BASIS, center - radius, center + radius), random


def test_a_network_and_its_slopes_hold_arbs_down_to_rounding():
    def network(x):
        return (((x @ MATRIX).tanh() @ MATRIX.T + x.sin()).tanh() * x).sum(1)

    def in_arb(x):
        weights = MATRIX.tolist()
        hidden = [arb_tanh(x[0] * weights[0][j] + x[1] * weights[1][j]) for j in range(3)]
        return sum(arb_tanh(sum(z * w for z, w in zip(hidden, weights[i])) + x[i].sin()) * x[i] for i in range(2))

    x, random = cells(1, 60, smallest=-9)
    model = Enclosure("network", network, EXAMPLES)(x)
    with ctx.workprec(300):
        for i in range(60):
            for j in range(2):
                unit = [arb_series([z, int(k == j)], prec=2) for k, z in enumerate(random.choice([-1, 0.3, 1], 2))]
                point = [
                    unit[k] * float(x.coefficients[1 + k, i, k]) + float(x.coefficients[0, i, k]) for k in range(2)
                ]
                rest = in_arb(point)
                for powers, coefficient in zip(BASIS.powers.tolist(), model.coefficients[:, i].tolist()):
                    rest -= math.prod([unit[0]] * powers[0] + [unit[1]] * powers[1], start=arb(coefficient))
                assert abs(rest[0]) <= model.error[0, i] and abs(rest[1]) <= model.error[1 + j, i]
    assert model.error[0].min() < 1e-11


def written_in_place(x):
    out = torch.zeros(len(x), 3, dtype=x.dtype)
    first = out[:, 0]
    out[:, :2] = x
    out[:, 0] *= x[:, 1]
    out[:, 2].add_(first.sin())
    out[:, [1]] = 2 * out[:, [2]]
    return out.sum(1) + first


FUNCTIONS = {
    "polynomial": lambda x: x[:, 0] ** 3 * x[:, 1] - 2 * x[:, 1] ** 6 + (x * x).mean(1) + x.prod(1),
    "quotient": lambda x: (1 - x[:, 0]) / (2 + x[:, 1] ** 2) + (1 + x[:, 0] ** 2).rsqrt(),
    "waves": lambda x: (3 * x[:, 0]).cos() * x[:, 1].atan() + (0.3 * x[:, 0]).tan(),
    "exponentials": lambda x: x[:, 0].sinh() - x[:, 1].cosh().log() + 2 ** x[:, 0] + x[:, 1].expm1(),
    "activations": lambda x: (F.silu(x) + F.softplus(3 * x) + x.sigmoid() + F.leaky_relu(x, 0.1)).sum(1),
    "kinks": lambda x: x[:, 0].abs() * x[:, 1].relu() + x[:, 0].clamp(-0.5, 0.2) + x.amax(1) - x.min(1).values,
    "norms": lambda x: x.norm(dim=1) + x.norm(p=1, dim=1) + (x * x).sum(1).sqrt() + x[:, 0].abs() ** 1.5,
    "branches": lambda x: torch.where((x[:, 0] > 0) & ~(x[:, 1] <= 0.1), x[:, 0] + 1, x[:, 1] ** 2),
    "flags": lambda x: ((x[:, 0] > 0) + (x[:, 1] > 0)) * x[:, 0] + (x[:, 0] < 0.3).double() + (x > 0).any(1),
    "jumps": lambda x: x[:, 0].sign() + (x[:, 1] % 0.7) + x[:, 0].floor(),
    "layout": lambda x: (F.pad(x, (1, 1), value=2.0).roll(1, 1).flip(1)[:, [0, 2, 3]] * (x @ MATRIX)).sum(1),
    "products": lambda x: torch.einsum("bi,bj,ij->b", x, x, MATRIX[:, :2]) + F.linear(x, MATRIX.T, MATRIX[0])[:, 1],
    "in place": written_in_place,
    "look-ups": lambda x: x.sin().gather(1, x.argmax(1, keepdim=True))[:, 0] + MATRIX[0][(x > 0).sum(1)],
    "solves": lambda x: torch.linalg.solve(MATRIX[:, :2] + 0.1 * x[:, None].sin(), x)[:, 0] + x[:, 1].asinh(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_divided_differences_lie_in_the_model(name):
    x, random = cells(2, 400)
    model = Enclosure(name, FUNCTIONS[name], EXAMPLES)(x)

    def remainder(unit):
        def polynomial(z):
            powers = np.prod(unit[None] ** BASIS.powers[: len(z.coefficients), None], axis=2)
            return np.einsum("cb,cb...->b...", powers, z.coefficients)

        values = FUNCTIONS[name](torch.from_numpy(polynomial(x))).numpy()
        assert ((model.span.low <= values + 1e-13) & (values - 1e-13 <= model.span.high)).all()
        return values - polynomial(model)

    for trial in range(12):
        first = np.clip(random.uniform(-1.3, 1.3, (400, 2)), -1, 1)
        second, j = first.copy(), trial % 2
        second[:, j] = random.uniform(-1, 1, 400)
        assert (np.abs(remainder(first)) <= model.error[0] + 1e-13).all()
        change, allowed = (
            np.abs(remainder(first) - remainder(second)),
            model.error[1 + j] * np.abs(first - second)[:, j],
        )
        assert not (change > allowed + 1e-13).any()
    assert np.quantile(model.error[0], 0.1) < 1e-9 and np.nanquantile(model.error[1:].clip(max=1), 0.1) < 1e-9


def test_a_jump_in_one_variable_keeps_the_slope_in_another():
    a, b = (Taylor.spanning(BASIS, Interval(-np.ones(1), np.ones(1)), j) for j in range(2))
    model = Enclosure("f", lambda a, b: torch.where(a > 0, 3 * b, b), tuple(EXAMPLES[0].T))(a, b)
    assert not np.isfinite(model.error[1])
    assert model.coefficients[2] - model.error[2] <= 1 and 3 <= model.coefficients[2] + model.error[2] < 3.001


@pytest.mark.parametrize("function", [torch.sqrt, torch.log, torch.reciprocal, lambda z: z**-1.5])
@pytest.mark.parametrize("hide", [torch.tanh, lambda z: 0 * z, lambda z: z.clamp(0, 1), lambda z: (z > 0).double()])
def test_what_may_be_undefined_stays_unknown(function, hide):
    x = cube(BASIS, np.array([[-0.1, 0], [1, 0]]), np.array([[0.2, 1], [2, 1]]))
    span = Enclosure("f", lambda z: hide(function(z[:, 0])), EXAMPLES)(x).span
    assert np.isnan(span.magnitude[0]) and np.isfinite(span.magnitude[1])


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x[:, 0].lgamma(), "lgamma"),
        (lambda x: x[:, 0].float().double(), "float32"),
        (lambda x: x[:, 0] if x[0, 0] > 0 else x[:, 1], "branches"),
    ],
)
def test_an_unsupported_operation_is_named(function, named):
    with pytest.raises(Unsupported, match=named):
        Enclosure("running_cost", function, EXAMPLES)(cells(0, 4)[0])

"""Every operation of the table, in every back end, against torch."""

import math
import shutil

import casadi
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import linalg, nn

from sdpi_rl.graphs import c, operations
from sdpi_rl.graphs.arrays import interpreted
from sdpi_rl.graphs.casadi import expression, lower
from sdpi_rl.graphs.graph import Graph, TraceError, trace
from sdpi_rl.graphs.lowering import to_program
from sdpi_rl.graphs.onnx import to_onnx
from sdpi_rl.graphs.replay import Replay
from sdpi_rl.theory.enclosures.interpreter import Enclosure
from sdpi_rl.theory.enclosures.intervals import Interval
from sdpi_rl.theory.enclosures.monomials import monomials
from sdpi_rl.theory.enclosures.taylor import Taylor

GENERATOR = torch.Generator().manual_seed(0)
X = (4 * torch.rand(24, 4, generator=GENERATOR) - 2).double()
W, TABLE = (torch.randn(shape, generator=GENERATOR).double() for shape in ((4, 4), (6, 5)))
KNOTS = torch.tensor([-3, -1, -0.2, 0.1, 1.5, 3], dtype=torch.float64)
WARNINGS = ("unused-variable", "unused-const-variable", "unused-parameter", "double-promotion", "parentheses")
ORDER = torch.tensor([2, 0, 0, 3])


def layer(module):
    module = module.double().eval().requires_grad_(False)
    for tensor in module.state_dict().values():
        tensor.copy_(0.5 + torch.rand(tensor.shape, generator=GENERATOR))
    return module


LAYERS = [layer(m) for m in (nn.PReLU(4), nn.LayerNorm(4), nn.BatchNorm1d(4), nn.GroupNorm(2, 4), nn.RMSNorm(4))]
CELL = layer(nn.GRUCell(4, 4))
CONVOLUTION = layer(nn.Conv1d(2, 4, 2, padding=2, dilation=2, stride=2, groups=2))


def general(x, n):
    return (W + x[:, :, None] * x[:, None].cos())[:, :n, :n]


def mass(x, n):
    return general(x, n) @ general(x, n).mT + torch.eye(n, dtype=x.dtype)


def factorised(x):
    factor, b = linalg.cholesky(mass(x, 4)), x[:, :, None]
    return [
        *(factor, linalg.cholesky(mass(x, 2), upper=True), torch.cholesky_solve(b, factor), factor.cholesky_inverse()),
        linalg.solve_triangular(factor.mT, b.mT, upper=True, left=False),
    ]


def looked_up(x):
    cell = torch.searchsorted(KNOTS, x.contiguous()) - 1
    i, j = cell[:, 0], (x[:, 1] + 2).long()
    return [
        *(TABLE[:, 0][cell], TABLE[i], TABLE[i, j], TABLE[:, j].T, TABLE[-1 - j], TABLE.index_select(0, i)),
        *(TABLE.take(cell), F.embedding(i, TABLE), torch.bucketize(x, KNOTS, right=True)),
        *(x.gather(1, x.argmin(1, keepdim=True)), x[torch.arange(len(x)), j], x.scatter(1, j[:, None], 7.0)),
    ]


def assigned(x):
    y, z, w, out = x.clone(), x.clone(), x.clone(), torch.zeros(len(x), 3, dtype=x.dtype)
    y[y < 0] = 0.0
    z[x > 1] = x[x > 1].sqrt()
    w[x[:, 0] > 0, 1] *= 3
    w[x[:, 1] > 0] = W[0]
    first = out[:, 0]
    out[:, :2] = x[:, 2:]
    out[:, 0] *= x[:, 1]
    out[:, [2]] = 2 * out[:, [1]]
    return [y, z, w, out, first, x.index_add(1, ORDER, x * x), x.scatter_add(1, ORDER.expand(len(x), 4), x)]


def differentiated(x):
    with torch.enable_grad():
        x = x.clone().requires_grad_()
        y = (x.tanh() + x.sigmoid() + F.silu(x) + F.softplus(x) + F.leaky_relu(x) + F.threshold(x, 0.1, 2.0))[
            :, 1:
        ].sum() + x[:, ORDER].square().sum()
        return [torch.autograd.grad(y + (x[:, 0] * x.roll(1, 1)[:, 0]).sum(), x)[0]]


def each(module, names, *arguments):
    return [getattr(module, name)(*arguments) for name in names.split()]


FUNCTIONS = {
    "unary": lambda x: each(
        torch,
        "neg abs sign sgn floor ceil round trunc frac exp exp2 expm1 sin cos tan atan sinh cosh tanh asinh "
        "sigmoid sinc deg2rad rad2deg reciprocal square",
        x,
    ),
    "positive": lambda x: each(torch, "sqrt rsqrt log log2 log10 log1p acosh", x.abs() + 1.1),
    "unit": lambda x: [*each(torch, "asin acos atanh", x / 2.1), (x / 5 + 0.5).logit(), x.round(decimals=1)],
    "binary": lambda x: each(
        torch,
        "add sub mul div atan2 hypot maximum minimum fmax fmin remainder fmod floor_divide copysign logaddexp "
        "heaviside lt le gt ge eq ne logical_and logical_or logical_xor",
        x,
        x.roll(1, 1),
    ),
    "powers": lambda x: [x**2, x**3, x**-1, 2**x, x.abs() ** 1.5, x.abs() ** x, x.abs() ** W[0], x.xlogy(x * x)],
    "mixed": lambda x: [1 - x, x.add(x, alpha=2), x.addcmul(x, W[0], value=2), x.addcdiv(x, W[0]), x.lerp(W[0], 0.3)],
    "clamps": lambda x: [x.clamp(-1, 0.5), x.clamp_min(0), x.clamp_max(W[0]), x.clamp(W[0].where(W[0] > 0, -math.inf))],
    "activations": lambda x: [
        *each(
            F,
            "relu relu6 leaky_relu hardtanh hardsigmoid hardswish hardshrink softshrink elu selu celu silu mish "
            "softplus logsigmoid softsign",
            2 * x,
        ),
        F.threshold(x, 0.1, 2.0),
        F.gelu(x, approximate="tanh"),
    ],
    "flags": lambda x: [
        (x > 0) & (x < 1),
        (x > 1) | ~(x > -1),
        (x > 0) ^ (x > 1),
        (x > 0) + (x > 1),
        (x > 0).any(1),
        (x > -1).all(1),
        (x > 0).sum(1),
        x.signbit(),
        x.logical_not(),
        x.masked_fill(x > 0, 2.0),
        torch.where(x > 0, x.sqrt(), 1.0),
        x.long(),
    ],
    "reductions": lambda x: [
        *each(
            torch, "sum mean prod amax amin argmax argmin var std logsumexp cumsum cumprod softmax log_softmax", x, 1
        ),
        *x.max(1),
        *x.topk(2),
        torch.cdist(x, W),
        *x.min(1, keepdim=True),
        *x.sort(1, descending=True),
        general(x, 3).sum((1, 2)),
        *(x.norm(p, dim=1) for p in (1, 2, 3, math.inf)),
    ],
    "losses": lambda x: [f(x, x * x, reduction="none") for f in (F.mse_loss, F.huber_loss, F.smooth_l1_loss)],
    "layout": lambda x: [
        F.pad(x, (1, 2), value=2.0),
        F.pad(x[:, None], (1, 1), "reflect"),
        F.pad(x[:, None], (1, 1), "replicate"),
        x.flip(1)[:, [0, 2]],
        x.diag_embed(),
        general(x, 3).tril(),
        x.unfold(1, 2, 1),
        x.repeat(1, 2),
        x.index_copy(1, ORDER[:2], x[:, 2:]).index_fill(1, ORDER[3:], 2.0),
        x[:, :1].squeeze()[:, None],
        x[:, W[0] > 0],
        torch.ones_like(x),
        x[:, :0].sum(1),
    ],
    "products": lambda x: [
        x @ W,
        (W @ x.T).T,
        x @ W[0],
        F.linear(x, W, W[1]),
        mass(x, 3),
        x * W.trace(),
        *general(x, 3).slogdet(),
        linalg.cross(x[:, :3], x[:, 1:]),
        torch.einsum("bi,bj,ij->b", x, x, W),
        x[:, 0].addmv(x, W[0], alpha=2),
        x * W[0].dot(W[1]),
        W.baddbmm(mass(x, 4), general(x, 4), beta=3),
    ],
    "solves": lambda x: [
        z
        for n in (1, 2, 3, 4)
        for a in [general(x, n)]
        for z in (linalg.solve(a, x[:, :n]), linalg.inv(a), linalg.det(a), linalg.solve(W[:n, :n], x[:, :n].T).T)
    ],
    "layers": lambda x: (
        [module(x) for module in LAYERS]
        + [f(torch.stack([x, x * x], 1)) for f in (CONVOLUTION, F.instance_norm)]
        + [CELL(x, x)]
    ),
    **{function.__name__: function for function in (factorised, looked_up, assigned, differentiated)},
    "no enclosure": lambda x: [
        (4 * x).erf(),
        x.erfc(),
        F.gelu(x),
        x.log().nan_to_num(3.0),
        (1 / x.floor()).isinf(),
        x.log().isnan(),
    ],
}


@pytest.fixture(scope="module", params=FUNCTIONS)
def case(request):
    def function(x):
        return torch.cat([z.double().reshape(len(x), -1) for z in FUNCTIONS[request.param](x)], 1)

    return request.param, function, trace(function, [X]), function(X).numpy()


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_casadi(case, kind):
    _, _, graph, expected = case
    x = kind.sym("x", 4)
    for translated in (lower(graph, x), expression(to_program(graph, [(4,)]), x)):
        np.testing.assert_allclose(casadi.Function("f", [x], [translated])(X.numpy().T).T, expected, 1e-9, 1e-12)


def test_onnx(case):
    onnxruntime, (_, _, graph, expected) = pytest.importorskip("onnxruntime"), case
    session = onnxruntime.InferenceSession(to_onnx(to_program(graph, [(4,)]), {"x": (4,)}, "y"))
    np.testing.assert_allclose(session.run(None, {"x": X.float().numpy()})[0], expected, 1e-7, 1e-12)


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_c(case):
    _, _, graph, expected = case
    unit = c.Unit("f")
    function = c.Function(unit, "f", to_program(graph, [(4,)]), ["x"])
    strict = "".join(f'#pragma GCC diagnostic error "-W{name}"\n' for name in WARNINGS)
    (run,) = c.load(strict + unit.source(str(function)), unit, [function])
    np.testing.assert_allclose(run(X.numpy()), expected, 1e-9, 1e-12)


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_c_on_several_rows_at_once(case):
    _, _, graph, expected = case
    np.testing.assert_allclose(c.Code(to_program(graph, [(4,)]), [4]).bound()(X.numpy()), expected, 1e-9, 1e-12)


def test_numpy(case):
    _, _, graph, expected = case
    program = to_program(graph, [(4,)])
    np.testing.assert_allclose(interpreted(program)(X.numpy()), expected, 1e-9, 1e-12)
    assert interpreted(program, "float32")(X.numpy()).dtype == np.float32


def test_torch_after_saving(case):
    _, _, graph, expected = case
    loaded = Graph.from_record(*graph.to_record("f"))
    for replay in (loaded, Replay(loaded, [X])):
        assert np.array_equal(replay(X), expected)
        np.testing.assert_allclose(replay(X[3:4]), expected[3:4], 1e-10)


def test_enclosures(case):
    name, function, _, expected = case
    enclose, x = (
        Enclosure(name, function, [X]),
        Taylor.spanning(monomials(1, 2, True), Interval(X.numpy(), X.numpy() + 1e-9), 0),
    )
    if name == "no enclosure":
        with pytest.raises(ValueError, match="erf"):
            enclose(x)
        return
    low, high = enclose(x).span
    slack = 1e-11 * (1 + np.abs(expected))
    assert ((low - slack <= expected) & (expected <= high + slack)).all()
    assert np.quantile((high - low) / (1 + np.abs(expected)), 0.9) < 1e-5


@pytest.mark.parametrize("back_end", ["SX", "MX", "ONNX"])
def test_whole_divisions_are_exact_on_multiples_of_the_divisor(back_end):
    def schedule(t):
        parts = [t // 0.1, t // -0.1, t % 0.1, t % -0.3, t.fmod(0.1), (t % 0.3) // 0.1, (t / 0.1).long()]
        return torch.cat([*parts, t.div(0.1, rounding_mode="floor"), t.div(0.1, rounding_mode="trunc")], 1)

    times = torch.arange(-60, 60, dtype=torch.float64)[:, None] * (0.25 if back_end == "ONNX" else 0.05)
    program = to_program(trace(schedule, [times]), [(1,)])
    if back_end == "ONNX":
        session = pytest.importorskip("onnxruntime").InferenceSession(to_onnx(program, {"t": (1,)}, "y"))
        found = session.run(None, {"t": times.float().numpy()})[0]
    else:
        t = getattr(casadi, back_end).sym("t")
        found = casadi.Function("f", [t], [expression(program, t)])(times.numpy().T).T
    np.testing.assert_allclose(found, schedule(times), rtol=1e-7, atol=0)


def test_the_cases_reach_every_rule():
    used = {
        node[0].partition(".")[0].removesuffix("_")
        for function in FUNCTIONS.values()
        for node in trace(lambda x, f=function: f(x)[0], [X]).nodes
    }
    assert set(operations.RULES) - used == {"cholesky"}  # which torch has deprecated


def test_expressions_are_lean_and_their_slopes_finite_on_the_axes():
    x = casadi.SX.sym("x", 4)
    limits = torch.tensor([0, -math.inf, -math.inf, -math.inf], dtype=torch.float64)
    cost = lower(trace(lambda x: (x.clamp(min=limits) ** 2).sum(1) + x[:, 1].abs(), [X]), x)
    assert casadi.n_nodes(cost) <= 15 and "?" not in str(cost)
    angle = lower(trace(lambda x: torch.atan2(x[:, 0], x[:, 1]), [X]), x)
    slope = casadi.Function("slope", [x], [casadi.gradient(angle, x)])
    np.testing.assert_allclose(slope(np.array([[2, 0, 0, 0], [0, -2, 0, 0]]).T)[:2, :], [[0, -0.5], [-0.5, 0]])


def test_an_operation_with_no_primitives_is_saved_but_named_when_lowered():
    graph = trace(torch.lgamma, [X])
    assert torch.equal(Graph.from_record(*graph.to_record("f"))(X), X.lgamma())
    with pytest.raises(TraceError, match="lgamma"):
        lower(graph, casadi.SX.sym("x", 4))

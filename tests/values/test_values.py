import math
import runpy

import pytest
import torch
from cases import built_in, double_integrator, seeded, squares

from sdpi_rl import Box, Problem, Ring
from sdpi_rl.problem.locality import resized
from sdpi_rl.scheme.stencil import MOST_VALUES, Differences
from sdpi_rl.values import MODELS, ModuleValue
from sdpi_rl.values.base import Frame, Query, Shape
from sdpi_rl.values.module import perceptron

CPU = torch.device("cpu")


def rotors():
    return Problem(
        lambda t, x, u: (x.roll(1, 1) - x).sin() + u,
        lambda t, x, u: squares(u),
        lambda x: (x - x.roll(1, 1)).cos().sum(1),
        controls=Box([-1] * 14, [1] * 14),
        domain=Box([-math.pi] * 14, [math.pi] * 14),
        horizon=1,
        periodic=range(14),
        structure=Ring(),
    )


def oscillators():
    return resized(runpy.run_path("envs/oscillators.py")["problem"], 12)


CASES = {
    "dense": ("dense", lambda: double_integrator(periodic=[0])),
    "exponential": ("dense", lambda: double_integrator(periodic=[0])),
    "module": ("module", lambda: double_integrator(periodic=[1])),
    "pairs": ("pairs", lambda: built_in("ActiveBox", dim=17)),
    "pairs on a periodic ring": ("pairs", rotors),
    "windows": ("windows", lambda: built_in("SparseAllenCahn", dim=35)),
    "windows of two states": ("windows", oscillators),
    "spectral": ("spectral", lambda: built_in("CoupledLQR", dim=12)),
    "spectral of two states": ("spectral", oscillators),
}


def make(name, dtype="float64"):
    kind, build = CASES[name]
    problem, generator = build(), seeded()
    width = problem.dim if problem.structure is None else problem.structure.states_per_site
    frame = Frame(
        (0.1,) * width, (1.5, 2.0)[:width], 3.0, 1.0, 2.0, 0.3, 0.5, 0.2, -0.7 if name == "exponential" else None
    )
    arguments = problem, Shape((5, 4), 4, 2, dtype=dtype), frame, CPU
    if kind == "module":
        model = ModuleValue.of(perceptron(4, (5, 4), "silu", generator), *arguments)
    else:
        model = MODELS[kind](*arguments)
    theta = model.initialise(generator).theta
    model = model.with_theta(theta + 0.2 * torch.randn(theta.shape, generator=generator))
    tau, x, _ = problem.probe(3, problem.domain, generator)
    return model, tau, x


def brute_force(model, theta, tau, x, h):
    model = model.with_theta(theta)
    value = model(tau, x)
    up, down = (torch.stack([model(tau, x + s * e) - value for e in torch.diag(h)], 1) for s in (1, -1))
    return value, (model(tau + 1e-5, x) - model(tau - 1e-5, x)) / 2e-5, up, down


@pytest.mark.parametrize("name", CASES)
def test_the_stencil_and_its_jacobian_match_all_the_shifted_queries(name):
    model, tau, x = make(name)
    h = torch.full((x.shape[1],), 0.05).double()
    query, expected = Query(model, tau, x, h), brute_force(model, model.theta, tau, x, h)
    found = query.stencil()
    for part, reference, tolerance in zip(Differences._fields, expected, (1e-11, 1e-5, 1e-11, 1e-11)):
        torch.testing.assert_close(getattr(found, part), reference, atol=tolerance, rtol=tolerance)
    torch.testing.assert_close(model.gradient(tau, x, h), (expected[2] - expected[3]) / (2 * h))

    seeds = Differences(*(torch.randn(part.shape, generator=seeded()).double() for part in expected))

    def form(theta):
        return sum((a * b).reshape(3, -1).sum(1) for a, b in zip(seeds, brute_force(model, theta, tau, x, h)))

    jacobian = torch.autograd.functional.jacobian(form, model.theta)
    torch.testing.assert_close(query.jacobian(seeds), jacobian, atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(query.pullback(seeds), jacobian.sum(0), atol=1e-5, rtol=1e-5)
    assert torch.equal(model(0 * tau, x), model.problem.terminal_cost(x))


@pytest.mark.parametrize("name", ["dense", "windows"])
def test_float32_keeps_the_viscosity_term_at_tiny_h(name):
    (single, tau, x), double = make(name, "float32"), make(name)[0]
    h = torch.full((x.shape[1],), 1e-6).double()
    found, expected = single.stencil(tau, x, h), double.stencil(tau, x, h)
    # Subtracting float32 values would leave errors near 1.
    assert (found.gradient - expected.gradient).abs().max() < 1e-4
    assert ((found.curvature - expected.curvature) * h).abs().max() < 1e-4
    torch.testing.assert_close(double.gradient(tau, x, h), expected.gradient, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", ["dense", "pairs"])
def test_widening_and_new_units_keep_the_function(name):
    model, tau, x = make(name)
    before, width = model(tau, x), len(model.frame.center)
    wide = model.widened((9, 7), seeded())
    wide = wide.reframed(Frame((-0.4,) * width, (0.7,) * width, 0.5, 9.0, 5.0, 9.0, 9.0, 9.0))
    assert len(wide.theta) > len(model.theta)
    torch.testing.assert_close(wide(tau, x), before)


def test_a_plain_network_streams_its_stencil_in_bounded_blocks():
    problem, sizes = built_in("Eikonal", dim=1024), []
    module = perceptron(1025, (4,), "tanh", seeded())
    module.register_forward_hook(lambda _, inputs, output: sizes.append(inputs[0].numel()))
    frame = Frame((0.0,) * 1024, (1.0,) * 1024, 1.0, 0.0, 1.0, 0.0, 1.0, 1.0)
    model = ModuleValue.of(module, problem, Shape(dtype="float64"), frame, CPU).initialise(seeded())
    tau, x, _ = problem.probe(4, problem.domain, seeded())
    found = model.stencil(tau, x, torch.full((1024,), 1e-4).double())
    assert max(sizes) <= 1.01 * MOST_VALUES < 2049 * x.numel() / 4
    torch.testing.assert_close(found.gradient, model.slope(tau, x), atol=1e-8, rtol=1e-6)

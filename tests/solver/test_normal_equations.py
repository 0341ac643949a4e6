"""The linear algebra of a step, against a dense solve."""

import contextlib

import pytest
import torch
from cases import seeded
from simulated_cuda import simulated_cuda

from sdpi_rl.solver.least_squares.normal_equations import Factor, gram


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_an_old_factor_solves_the_system_blended_with_a_new_batch(device):
    old, change = torch.randn(2, 200, 12, generator=seeded()).double() * torch.logspace(-2, 2, 12)
    new, right, eye = old + 0.5 * change, torch.ones(12).double(), torch.eye(12)
    before = old.T @ old + 0.1 * eye
    blended = 0.3 * before + 0.7 * (new.T @ new + 0.2 * eye)
    with simulated_cuda() if device == "cuda" else contextlib.nullcontext():
        old, new, there = (z.to(device) for z in (old, new, right))
        factor = Factor.of(gram(old), 0.1 * there)
        found = factor.solve(there).cpu(), factor.solve_blended(new, 0.2, 0.7, there).cpu()
        assert Factor.of(gram(old), -1e3 * there) is None
    torch.testing.assert_close(found[0], torch.linalg.solve(before, right))
    torch.testing.assert_close(found[1], torch.linalg.solve(blended, right), rtol=1e-3, atol=1e-7)

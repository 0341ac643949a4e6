import functools
from dataclasses import replace

import pytest
import torch
from matplotlib.figure import Figure

from benchmarks.paper import __main__ as paper
from benchmarks.paper.bench import Bench
from benchmarks.paper.recipe import configurations
from benchmarks.paper.recipe.perceptron import Perceptron, compiled
from benchmarks.paper.recipe.training import Run, trained
from benchmarks.paper.rows import error, near
from sdpi_rl.problem.minimisers import choose_minimiser


def test_an_experiment_runs_by_name_once_and_a_failure_shows(tmp_path, monkeypatch):
    assert paper.main(["monotonicity", "--out", str(tmp_path)]) == 0
    table = (tmp_path / "table.md").read_text(encoding="utf-8")
    assert table.count("| monotonicity |") == table.count("| agrees |") == 3 and "| lqr | not run" in table
    assert (tmp_path / "monotonicity.png").exists()

    monkeypatch.setitem(paper.EXPERIMENTS, "monotonicity", lambda bench, axes: 1 / 0)
    assert paper.main(["monotonicity", "--out", str(tmp_path)]) == 0
    assert paper.main(["monotonicity", "--out", str(tmp_path), "--again"]) == 1
    assert "| monotonicity | not run" in (tmp_path / "table.md").read_text(encoding="utf-8")


def test_a_disagreement_is_reported_and_so_is_an_agreement_that_needs_no_training():
    verdicts = [error("", ours, 1).verdict for ours in (0.5, 1.2, 2, float("nan"))]
    assert verdicts == ["better", "agrees", "differs", "differs"]
    right, wrong = near("", 0.5, 0.5, 0.01), near("", 0.52, 0.5, 0.01)
    assert [right.beside(wrong).verdict, right.beside(right).verdict] == ["agrees", "PASSES UNTRAINED"]


def test_no_untrained_network_passes_for_the_spurious_solution():
    rows = paper.EXPERIMENTS["spurious-solution"](Bench(None), Figure().add_subplot())
    assert {row.verdict for row in rows} == {"differs"}


@pytest.mark.parametrize(("inputs", "width", "depth", "group"), [(3, 64, 3, 6), (4, 40, 2, 4), (65, 64, 3, 130)])
def test_the_compiled_perceptron_gives_the_values_and_gradients_of_torch(inputs, width, depth, group):
    if compiled(width) is None:
        pytest.skip("GCC is not installed")
    torch.manual_seed(0)
    network, rows, seeds = Perceptron(inputs, width, depth), 3 * torch.randn(37, group, inputs), torch.randn(37, group)
    ours, theirs = network(rows), network.plain(rows)
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-5)
    gradients = (torch.autograd.grad(out, list(network.parameters()), seeds) for out in (ours, theirs))
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: configurations.scaled(configurations.duffing(), 2),
        configurations.calibration,
        functools.partial(configurations.lqr, "spectral", 12),
        functools.partial(configurations.active_box, 9),
        functools.partial(configurations.allen_cahn, 9, 2, 1.0),
    ],
)
@torch.no_grad()
def test_a_model_of_the_recipe_is_g_at_the_horizon_and_its_stencil_holds_its_own_differences(make):
    run, h = Run(make(), 0), 0.1
    for weights in run.value.parameters():
        weights += 0.2 * torch.randn(weights.shape, generator=run.generator)
    ((tau, x),) = run.blocks(run.points(5))
    found, moves = run.value(tau, x, h), h * torch.eye(x.shape[1])
    assert torch.equal(run.value(0 * tau, x, h).value, run.recipe.problem.terminal_cost(x))
    for sign, differences in ((1, found.up), (-1, found.down)):
        shifted = torch.stack([run.value(tau, x + sign * move, h).value for move in moves], dim=1)
        torch.testing.assert_close(differences, shifted - found.value[:, None], atol=1e-4, rtol=0)
    rate = (run.value(tau + 0.005, x, h).value - run.value(tau - 0.005, x, h).value) / 0.01
    torch.testing.assert_close(found.rate, rate, atol=0.01, rtol=0.01)


def test_the_closed_form_for_a_cubic_model_is_as_good_as_the_search():
    run = Run(configurations.learned(100, 0), 0)
    problem, generator = run.recipe.problem, torch.Generator().manual_seed(0)
    t, x, _ = problem.probe(200, run.region, generator)
    p = torch.randn(x.shape, generator=generator).double()
    ours, theirs = (way(problem, t, x, p) for way in (run.minimiser, choose_minimiser(problem, run.region)))
    heights = [(problem.dynamics(t, x, u) * p).sum(1) + problem.running_cost(t, x, u) for u in (ours, theirs)]
    assert (heights[0] <= heights[1] + 1e-9).all() and ours.abs().max() == 1


def test_an_interrupted_run_ends_as_one_that_was_not(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.paper.recipe.training._SAVED_EVERY", 2)
    recipe = replace(configurations.duffing(), batch=64, iterations=2, steps=6, selects=True)
    whole, saves, save = trained(recipe, 0, tmp_path / "whole"), [], torch.save

    def interrupting(*arguments):
        if len(saves) == 4:
            raise KeyboardInterrupt
        saves.append(save(*arguments))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(torch, "save", interrupting)
        trained(recipe, 0, tmp_path / "cut")
    resumed = trained(recipe, 0, tmp_path / "cut")
    torch.testing.assert_close(resumed.weights, whole.weights, atol=0, rtol=0)
    assert not torch.equal(whole.weights[12]["network.last.bias"], whole.weights[6]["network.last.bias"])

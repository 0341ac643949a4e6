"""The closed-loop statement, on policies whose costs and failures are known in closed form."""

import dataclasses
import json
import math

import pytest
import torch
from scipy.stats import binom

from sdpi_rl import Box, Problem
from sdpi_rl.storage.problems import problem_from_record, problem_record
from sdpi_rl.theory.certificates.actor import Actor
from sdpi_rl.theory.certificates.episodes import episodes_needed, failure_rate, measure

UNIT = Box([0], [1])


def idle(dt=1.0, **changes):
    """It stays at its uniform start x, and so costs x, where its value says 0."""
    arguments = {"dynamics": lambda t, x, u: u, "running_cost": lambda t, x, u: x[:, 0] + u[:, 0] ** 2}
    problem = Problem(**arguments | {"controls": Box([-1], [1]), "domain": UNIT, "horizon": 1.0} | changes)
    return Actor(problem.joined, lambda t, x: 0 * x[:, :1], dt, lambda t, x: 0 * t)


def test_the_counts_and_limits_are_those_of_the_binomial_law():
    assert [episodes_needed(c, 0.95) for c in (0.9, 0.95, 0.99, 0.999)] == [29, 59, 299, 2995]
    for failures in (0, 3, 58):
        assert binom.cdf(failures, 59, failure_rate(failures, 59, 0.95)) == pytest.approx(0.05)
    assert failure_rate(59, 59, 0.95) == 1


def test_the_two_claims_together_are_wrong_no_more_often_than_the_confidence_allows():
    # The dearest starts are not those that fail, so the claims go wrong in different samples.
    actor = idle(constraints=Box([0.1], [2]))
    claims = [measure(actor, 0.9, 0.6, False, 1.0, seed) for seed in range(300)]
    fewest, most = binom.interval(0.999, 300, 0.9**16)
    assert fewest <= sum(claim.excess < 0.9 for claim in claims) <= most  # the excess is the share that it covers
    wrong = sum(claim.excess < 0.9 or claim.violation_rate < 0.099 for claim in claims)
    assert most < wrong <= binom.ppf(0.999, 300, 0.4)


def test_a_saved_sampler_is_certified_from_each_of_its_draws_once():
    def starts(count, dim, generator):
        return torch.rand(count, dim, generator=generator, dtype=torch.float64)

    actor = idle(starts=starts)
    for _ in range(2):  # saving again must not draw again
        actor = dataclasses.replace(actor, problem=problem_from_record(*problem_record(actor.problem, UNIT)))
    claim, draws = measure(actor, 0.9999, 0.95, False, 1.0, 0), actor.problem.starts.held_out
    assert claim.episodes == len(draws.unique()) == 4096 and "saved with the agent" in claim.starts
    assert claim.mean_cost == pytest.approx(float(draws.mean()), rel=1e-12)
    assert claim.coverage == 0.999 and claim.violation_rate == pytest.approx(1 - 0.025 ** (1 / 4096))
    assert not torch.isin(actor.problem.sample_starts(5000, torch.Generator().manual_seed(0)), draws).any()


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        ({"target": Box([0], [0.75])}, 0.25),
        ({"dynamics": lambda t, x, u: u + 1e40 * (x > 0.5).double()}, 0.5),
    ],
)
def test_a_missed_target_and_a_divergence_count_as_failures(changes, share):
    claim = measure(idle(**changes), 0.999, 0.999, False, 1.0, 0)
    assert share - 0.002 < claim.violation_rate < share + 0.04 and (claim.excess == math.inf) == (share == 0.5)
    assert json.loads(json.dumps(claim.to_dict(), allow_nan=False))["violations"] == claim.violations


def test_it_names_its_starts_and_its_simulator():
    own = idle(starts=lambda count, dim, generator: torch.full((count, dim), 0.25))
    claim = measure(dataclasses.replace(own, on_model=True), None, 0.95, False, 10.0, 0)
    assert claim.excess == pytest.approx(0.25) and claim.coverage == 0.999 and "own sampler" in claim.starts
    assert str(claim).startswith("On the learned model") and "not the real system" in claim.simulator
    assert measure(own, None, 0.95, False, 1e-9, 0).coverage == 0.9


def test_the_gap_is_to_the_best_trajectory():
    # The best control is -(1 - t) / 2 from every start, which saves 1 / 12.
    claim = measure(idle(dt=0.05), 0.9, 0.95, True, 600.0, 0)
    assert claim.gap.excess == pytest.approx(1 / 12, rel=0.01) and claim.gap.episodes == 29
    assert "not the gap to the optimum" in claim.notes()["Gap"]
    hurried = measure(idle(dt=0.05), 0.9, 0.95, True, 1e-9, 0)
    assert hurried.gap is None and "takes more than" in hurried.no_gap

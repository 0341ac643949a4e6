"""From an agent to its certificate."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import torch

from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import choose_minimiser
from sdpi_rl.scheme.arguments import equation_of
from sdpi_rl.scheme.tube import Tube
from sdpi_rl.scheme.tube_training import sampled_tube
from sdpi_rl.theory.certificates import wording
from sdpi_rl.theory.certificates.bias import viscosity_bias
from sdpi_rl.theory.certificates.candidate import Candidate, Value, candidate_of, differenced
from sdpi_rl.theory.certificates.certificate import Certificate
from sdpi_rl.theory.certificates.sampled import sample_suprema
from sdpi_rl.theory.certificates.suprema import Suprema, edge_payoffs
from sdpi_rl.theory.certificates.verified import prove_suprema
from sdpi_rl.theory.evaluation import policy_bound

_ROUND_UP = 1 + 1e-9  # covers the few sums and products that make the terms out of the suprema


def certify(agent: Any, verify: bool = False, max_seconds: float = 600.0, seed: int = 0) -> Certificate:
    """How far a trained agent's value is from the optimal value of its semi-discrete equation.

    Args:
        agent: a trained `SDPI` or `GridSolver`.
        verify: prove the bound by branch and bound, for up to two states. Otherwise suprema are sampled, in seconds.
        max_seconds: about when to stop tightening. A proof that is cut short gives a looser bound, still proved.
        seed: of the samples.
    """
    return _certify(candidate_of(agent), verify, max_seconds, seed)


def certify_value(
    problem: Problem, value: Value, h: float, N: Any, verify: bool = False, max_seconds: float = 600.0, seed: int = 0
) -> Certificate:
    """`certify` for any batched torch function `value(tau, x)`, against the equation with this h and N."""
    equation = equation_of(problem, h, N)
    t, x, _ = problem.probe(5, problem.domain, torch.Generator().manual_seed(0))
    if not isinstance(result := value(t, x), torch.Tensor) or result.shape != t.shape or result.dtype != t.dtype:
        raise ValueError(f"value(tau, x) must return a float64 tensor of shape (B,), but for B=5 gave {result!r}.")
    candidate = Candidate(equation, value, differenced(problem, value), choose_minimiser(problem, problem.domain))
    return _certify(candidate, verify, max_seconds, seed)


def _certify(candidate: Candidate, verify: bool, max_seconds: float, seed: int) -> Certificate:
    deadline = time.monotonic() + positive_number("max_seconds", max_seconds)
    equation, problem = candidate.equation, candidate.equation.problem
    random, bias = np.random.default_rng(whole_number("seed", seed, 0)), viscosity_bias(candidate, seed)
    if verify:
        tube, suprema, finished = prove_suprema(candidate, random, deadline)
    else:
        tube, finished = sampled_tube(equation, random, deadline, candidate.drift_error), time.monotonic() < deadline
        suprema = sample_suprema(candidate, tube, random, deadline)

    payoffs = edge_payoffs(suprema.terminal_cost, suprema.running_cost, suprema.value, problem.horizon)
    options = [_terms(tube, suprema, last, payoff) for last, payoff in enumerate(payoffs)]
    last = int(np.argmin([sum(terms.values()) for terms in options]))
    terms = options[last]
    grades = {name: "verified" if verify and name != "model" else "sampled" for name in terms}
    if candidate.drift_error is None:
        del terms["model"], grades["model"]
    else:
        grades["exit"] = "sampled"  # the tubes rest on the model's sampled error too
    bound, trivial = sum(terms.values()), min(float(payoffs[0]), _size_of_value(candidate, seed))
    region, costs_box = (Box(tube.boxes[0][k], tube.boxes[1][k]) for k in (last, len(payoffs) - 1))
    # The true drift can make the policy less greedy than the model says, by twice the model term.
    gap = (tube.expectation(suprema.gap, last) + 2 * terms.get("model", 0.0)) / problem.horizon
    return Certificate(
        terms=terms,
        term_grades=grades,
        trivial=trivial,
        policy_bound=policy_bound(bound, problem.horizon, gap),
        viscosity_bias=bias,
        domain=problem.domain,
        region=region,
        exit_probability=float(tube.tails[last]),
        equation=wording.describe(equation),
        assumptions=wording.assumptions(candidate, region, costs_box, tube.tails[len(payoffs) - 1], verify),
        advice=wording.advice(candidate, terms, not bound < trivial, finished),
    )


def _terms(tube: Tube, suprema: Suprema, last: int, payoff: float) -> dict[str, float]:
    """The bound's terms for a chain that is stopped when it may have left tube `last`."""
    total, trained = (tube.expectation(table, last) for table in (suprema.residual, suprema.trained_residual))
    terms = {
        "initial": tube.weights(last) @ suprema.initial[: last + 1],
        "residual": trained,
        "extrapolation": total - trained if total > trained else 0.0,
        "model": tube.expectation(suprema.model, last),
        "exit": tube.tails[last] * payoff,
    }
    return {name: _ROUND_UP * float(size) for name, size in terms.items()}


@torch.no_grad()
def _size_of_value(candidate: Candidate, seed: int) -> float:
    """The larger of W's size and its spread, on samples of the domain."""
    problem, generator = candidate.equation.problem, torch.Generator(candidate.equation.N.device).manual_seed(seed)
    t, x, _ = problem.probe(max(16, min(2048, 16384 // problem.dim)), problem.domain, generator)
    values = candidate.value(t, x).nan_to_num(0.0, 0.0, 0.0)
    return float(values.max().clamp(min=0) - values.min().clamp(max=0))

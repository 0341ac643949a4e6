"""The bound on a value function's distance from the semi-discrete optimal value, put together from its suprema."""

from __future__ import annotations

import math
import time

import numpy as np

from sdpi_rl.problem import Box
from sdpi_rl.problem.locality import count_sites
from sdpi_rl.scheme.tube import Tube
from sdpi_rl.scheme.tube_training import sampled_tube
from sdpi_rl.theory.certificates import wording
from sdpi_rl.theory.certificates.candidate import Candidate
from sdpi_rl.theory.certificates.certificate import Certificate
from sdpi_rl.theory.certificates.estimates import saving, viscosity_bias
from sdpi_rl.theory.certificates.sampled import sample_suprema
from sdpi_rl.theory.certificates.suprema import Suprema, edge_payoffs
from sdpi_rl.theory.certificates.verified import prove
from sdpi_rl.theory.evaluation import policy_bound

_ROUND_UP = 1 + 1e-9  # covers the few sums and products that make the terms out of the suprema


def bound_distance(candidate: Candidate, verify: bool, deadline: float, seed: int) -> Certificate:
    """A certificate without its closed-loop statement. It is proved only if the drift keeps within 2N as well."""
    equation = candidate.equation
    problem = candidate.equation.problem
    random = np.random.default_rng(seed)
    saved = saving(candidate, seed)
    if (proof := prove(candidate, saved, random, deadline) if verify else None) is not None:
        tube = proof.tube
        suprema = proof.suprema
        finished = proof.finished
    else:
        tube = sampled_tube(equation, random, deadline, candidate.drift_error)
        finished = time.monotonic() < deadline
        suprema = sample_suprema(candidate, tube, random, deadline)

    payoffs = edge_payoffs(suprema.terminal_cost, suprema.running_cost, suprema.value, problem.horizon)
    options = [_terms(tube, suprema, last, payoff) for last, payoff in enumerate(payoffs)]
    last = int(np.argmin([sum(terms.values()) for terms in options]))
    terms = {name: size for name, size in options[last].items() if size or name not in ("model", "envelope")}
    # With a learned model, the tubes rest on its sampled error too.
    unproved = terms if proof is None else () if candidate.drift_error is None else ("model", "exit")
    bound = sum(terms.values())
    trivial = min(saved, suprema.cost_range(problem.horizon))
    region, costs_box = (Box(tube.boxes[0][k], tube.boxes[1][k]) for k in (last, len(payoffs) - 1))
    # The true drift can make the policy less greedy than the model says, by twice the model term.
    gap = (tube.expectation(suprema.gap, last) + 2 * terms.get("model", 0.0)) / problem.horizon
    remarks = [
        wording.withheld(equation) if verify and proof is None else "",
        wording.advice(candidate, terms, not bound < trivial, finished),
    ]
    return Certificate(
        terms=terms,
        term_grades={name: "sampled" if name in unproved else "verified" for name in terms},
        trivial=trivial,
        policy_bound=policy_bound(bound, problem.horizon, gap) if candidate.actor.is_greedy else math.inf,
        viscosity_bias=viscosity_bias(candidate, seed),
        domain=problem.domain,
        region=region,
        exit_probability=float(tube.tails[last]),
        equation=wording.describe(equation),
        assumptions=(
            wording.drift(equation, region, None if proof is None else proof.envelope_tail),
            *wording.assumptions(candidate, costs_box, tube.tails[len(payoffs) - 1], proof is not None),
        ),
        advice=" ".join(filter(None, remarks)),
        sites=1 if problem.structure is None else count_sites(problem),
    )


def _terms(tube: Tube, suprema: Suprema, last: int, payoff: float) -> dict[str, float]:
    """The bound's terms for a chain that is stopped when it may have left tube `last`."""
    total, trained = (tube.expectation(table, last) for table in (suprema.residual, suprema.trained_residual))
    terms = {
        "initial": tube.weights(last) @ suprema.initial[: last + 1],
        "residual": trained,
        "extrapolation": total - trained if total > trained else 0.0,
        "envelope": tube.expectation(suprema.envelope, last),
        "model": tube.expectation(suprema.model, last),
        "exit": tube.tails[last] * payoff,
    }
    return {name: _ROUND_UP * float(size) for name, size in terms.items()}

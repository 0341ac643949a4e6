"""The error theory of the semi-discrete scheme, one pure function for each result. Nothing here trains."""

from sdpi_rl.theory.chain import policy_value, simulate_chain
from sdpi_rl.theory.covers import cover_bound, l2_to_sup_bound, random_cover_failure, random_cover_radius
from sdpi_rl.theory.evaluation import bellman_bound, evaluation_bound, gap_stability_bound, policy_bound
from sdpi_rl.theory.iteration import (
    amplification_rate,
    consistency_bound,
    history_bound,
    limiting_error,
    recursion_step,
    total_bound,
    true_gap_bound,
)
from sdpi_rl.theory.rates import is_monotone, jump_rates, monotone_envelope, total_rate
from sdpi_rl.theory.tails import (
    chernoff_tail,
    compatible_half_width,
    extension_bound,
    is_compatible,
    localisation_bound,
    poisson_tail,
    tail_margin,
    trajectory_bound,
    value_bound,
)

__all__ = [
    "amplification_rate",
    "bellman_bound",
    "chernoff_tail",
    "compatible_half_width",
    "consistency_bound",
    "cover_bound",
    "evaluation_bound",
    "extension_bound",
    "gap_stability_bound",
    "history_bound",
    "is_compatible",
    "is_monotone",
    "jump_rates",
    "l2_to_sup_bound",
    "limiting_error",
    "localisation_bound",
    "monotone_envelope",
    "poisson_tail",
    "policy_bound",
    "policy_value",
    "random_cover_failure",
    "random_cover_radius",
    "recursion_step",
    "simulate_chain",
    "tail_margin",
    "total_bound",
    "total_rate",
    "trajectory_bound",
    "true_gap_bound",
    "value_bound",
]

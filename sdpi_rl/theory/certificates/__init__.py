"""Certificates: bounds on a value function's distance from the semi-discrete optimal value."""

from sdpi_rl.scheme.tube_training import certifiable_region, certifiable_sampler
from sdpi_rl.theory.certificates.certificate import Certificate
from sdpi_rl.theory.certificates.certification import certify, certify_value
from sdpi_rl.theory.certificates.closed_loop import ClosedLoop
from sdpi_rl.theory.certificates.exits import exit_bound

__all__ = [
    "Certificate",
    "ClosedLoop",
    "certifiable_region",
    "certifiable_sampler",
    "certify",
    "certify_value",
    "exit_bound",
]

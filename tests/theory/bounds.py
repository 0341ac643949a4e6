"""A certificate without its closed-loop statement, which most tests here have no use for."""

import time

from sdpi_rl.theory.certificates.bound import bound_distance
from sdpi_rl.theory.certificates.sources import of_function


def bound_of(problem, value, h, N, verify=False, max_seconds=30):
    return bound_distance(of_function(problem, value, h, N)[1], verify, time.monotonic() + max_seconds, 0)

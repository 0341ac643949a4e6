"""CasADi and IPOPT on problems with two states and one control, discretised as the environments are."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np


class Ipopt:
    """Multiple shooting with RK4 and a held control. Calling it on an initial state gives the optimal cost.

    `l1` holds the weights of |u| in the running cost and of |x|_1 in the terminal cost, which enter as slacks.
    """

    def __init__(
        self,
        dynamics: Callable[[Any, Any], Any],
        running_cost: Callable[[Any, Any], Any],
        terminal_cost: Callable[[Any], Any],
        limit: float,
        horizon: float,
        steps: int,
        l1: tuple[float, float] = (0, 0),
        substeps: int = 1,
    ) -> None:
        dt, x, u = horizon / steps, ca.SX.sym("x", 2), ca.SX.sym("u")
        moved, spent, h = x, 0, dt / substeps
        for _ in range(substeps):
            point = first = moved
            for weight, reach in ((1, 0.5), (2, 0.5), (2, 1), (1, 0)):
                slope = dynamics(point, u)
                moved, spent = moved + weight * h / 6 * slope, spent + weight * h / 6 * running_cost(point, u)
                point = first + reach * h * slope
        program = ca.Opti()
        states, controls, start = program.variable(2, steps + 1), program.variable(1, steps), program.parameter(2)
        following, costs = ca.Function("step", [x, u], [moved, spent]).map(steps)(states[:, :-1], controls)
        program.subject_to([states[:, 0] == start, ca.vec(states[:, 1:] - following) == 0])
        program.subject_to(program.bounded(-limit, controls, limit))
        total = ca.sum2(costs) + terminal_cost(states[:, -1])
        for weight, values in ((l1[0] * dt, controls.T), (l1[1], states[:, -1])):
            if weight:
                size = program.variable(values.shape[0])
                program.subject_to([size >= values, size >= -values])
                total += weight * ca.sum1(size)
        program.minimize(total)
        options = {"print_time": False, "expand": True, "detect_simple_bounds": True, "error_on_fail": True}
        program.solver("ipopt", options, {"print_level": 0, "sb": "yes"})
        self._solve = program.to_function("solve", [start], [total])

    def __call__(self, start: Any) -> float:
        return float(self._solve(np.array([float(value) for value in start])))


def duffing(steps: int = 100) -> Ipopt:
    """`Duffing-v0`."""
    return Ipopt(
        lambda x, u: ca.vertcat(x[1], u - x[0] - x[0] ** 3 / 2),
        lambda x, u: ca.sumsqr(x) / 2 + u**2 / 4,
        lambda x: ca.sumsqr(x) / 2,
        limit=1.0,
        horizon=1.0,
        steps=steps,
    )

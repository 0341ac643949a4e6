"""One planned trajectory: polynomial states and held decisions on a mesh."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

KEPT = 2e-4  # of a constraint's range: a plan that breaks none by more than this is feasible


@functools.cache
def radau(degree: int) -> np.ndarray:
    """0 and then the collocation points, as shares of an interval. The last is 1."""
    return np.array([0.0, *ca.collocation_points(degree, "radau")])


def lagrange(nodes: np.ndarray, at: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The weights (len(at), len(nodes)) that give the polynomial through the nodes, or a derivative of it."""
    basis = np.polynomial.polynomial.polyder(np.linalg.inv(np.vander(nodes, increasing=True)), derivative)
    return np.vander(at, len(basis), increasing=True) @ basis


@functools.cache
def quadrature(degree: int) -> np.ndarray:
    """The weights of the collocation points in an integral over the interval."""
    return np.linalg.solve(np.vander(radau(degree)[1:], increasing=True).T, 1 / np.arange(1, degree + 1))


@dataclass(frozen=True)
class Request:
    """What one solve is asked for, besides its start and mesh."""

    path_margin: float = 0.0  # a share of each constraint's range
    target_room: np.ndarray | float = 0.0  # how far inside each row of the target to end
    tail: np.ndarray | tuple[()] = ()  # `Rest.numbers`, for an infinite horizon
    roughness: float = 0.0  # the price of the squared rate of the decisions, in their units and the plan's length
    latest: float = math.inf  # for a free final time
    fixed_knots: int = 1  # how many knots stay put when the final time moves


@dataclass(frozen=True)
class Duals:
    """IPOPT's multipliers of the bounds and of the constraints: a row for each interval, and those of the end."""

    bounds: np.ndarray
    constraints: np.ndarray
    end_bounds: np.ndarray
    end_constraints: np.ndarray


@dataclass(frozen=True, eq=False)
class Plan:
    """One trajectory of n intervals with a held decision in each. A guess has only the first four fields."""

    times: np.ndarray  # (n + 1,)
    states: np.ndarray  # (n * degree + 1, moving): the start, and each interval's collocation points
    decisions: np.ndarray  # (n, k)
    parameters: np.ndarray
    costs: np.ndarray = field(default_factory=lambda: np.full(1, np.inf))  # of each interval, and then of the end
    violation: float = 0.0  # the worst excess over the constraints and the target, as a share of their ranges
    converged: bool = False
    iterations: int = 0
    elastic: bool = False  # whether it could keep the tightened constraints only by stretching them
    duals: Duals | None = None
    request: Request = field(default_factory=Request)

    @property
    def degree(self) -> int:
        return (len(self.states) - 1) // len(self.decisions)

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @property
    def solved(self) -> bool:
        return self.converged and self.violation <= KEPT

    @property
    def prices(self) -> np.ndarray:
        """The costates at the collocation points, in the program's units: (n, degree, moving)."""
        assert self.duals is not None
        defects = self.duals.constraints[:, : self.states[1 : self.degree + 1].size]
        return -defects.reshape(len(defects), self.degree, -1) / quadrature(self.degree)[:, None]

    @property
    def windows(self) -> np.ndarray:
        """The states of each interval, its start included: (n, degree + 1, moving)."""
        return self.states[self.degree * np.arange(len(self.decisions))[:, None] + np.arange(self.degree + 1)]

    def interval(self, t: np.ndarray) -> np.ndarray:
        """The interval that holds each time, or the nearest one."""
        return np.searchsorted(self.times[1:-1], t, side="right")

    def at(self, t: np.ndarray) -> np.ndarray:
        """The states (N, moving) at the times t (N,). Beyond its ends the plan stands still."""
        k = self.interval(t)
        share = ((t - self.times[k]) / (self.times[k + 1] - self.times[k])).clip(0, 1)
        return np.einsum("nj,njd->nd", lagrange(radau(self.degree), share), self.windows[k])

    def on(self, times: np.ndarray, degree: int) -> Plan:
        """The same trajectory as a guess on another mesh."""
        nodes = np.append(times[0], times[:-1, None] + np.diff(times)[:, None] * radau(degree)[1:])
        k = self.interval((times[:-1] + times[1:]) / 2)
        duals = self.duals if degree == self.degree else None
        if duals is not None:
            longer = (np.diff(times) / np.diff(self.times)[k]).clip(max=4.0)[:, None]
            share = ((nodes[1:] - self.times[k].repeat(degree)) / np.diff(self.times)[k].repeat(degree)).clip(0, 1)
            prices = lagrange(radau(degree)[1:], share).reshape(len(k), degree, degree) @ self.prices[k]
            defects = (-prices * quadrature(degree)[:, None]).reshape(len(k), -1)
            rows = duals.constraints[k] * longer
            rows[:, : defects.shape[1]] = defects
            duals = replace(duals, bounds=duals.bounds[k] * longer, constraints=rows)
        return Plan(
            times,
            self.at(nodes),
            self.decisions[k],
            self.parameters,
            elastic=self.elastic,
            duals=duals,
            request=self.request,
        )

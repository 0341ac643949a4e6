"""A nonlinear program made of many copies of a few small terms, solved by IPOPT.

Each term is differentiated once. The program's derivatives are then sums of the copies' entries, so building one
takes milliseconds, whatever its size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sdpi_rl.trajectories.collocation.arrays import call

# Programs arrive scaled, and are banded: MUMPS's own scaling and search for an ordering would double the time.
OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or it would read any ipopt.opt in the working folder
    "max_iter": 200,
    "tol": 1e-6,
    "acceptable_tol": 1e-4,
    "acceptable_iter": 5,
    "bound_relax_factor": 0.0,  # the functions may be undefined beyond a bound
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
# A large barrier would pull every guess to the middle of the control set, and so to the same optimum.
COLD = {"mu_init": 1e-2, "bound_mult_init_method": "mu-based"}
WARM = {
    "mu_init": 1e-4,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-3,
    "warm_start_slack_bound_push": 1e-3,
    "warm_start_mult_bound_push": 1e-4,
}


def _entries(matrix: ca.SX) -> ca.SX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


class Term:
    """A cost and some constraints in the variables `v`, given numbers `data`, with their derivatives."""

    def __init__(self, v: ca.SX, data: ca.SX, cost: ca.SX, constraints: ca.SX) -> None:
        self.rows = constraints.shape[0]
        self.data_size = data.shape[0]
        weight = ca.SX.sym("weight")
        multipliers = ca.SX.sym("multipliers", self.rows)
        cost = ca.densify(cost)
        constraints = ca.densify(constraints)
        jacobian = ca.jacobian(constraints, v)
        hessian = ca.triu(ca.hessian(weight * cost + ca.dot(multipliers, constraints), v)[0])
        self.jacobian_entries, self.hessian_entries = (
            np.array(matrix.sparsity().get_triplet(), dtype=int) for matrix in (jacobian, hessian)
        )
        self.cost = ca.Function("cost", [v, data], [cost])
        self.constraints = ca.Function("constraints", [v, data], [constraints])
        self.gradient = ca.Function("gradient", [v, data], [ca.densify(ca.gradient(cost, v))])
        self.jacobian = ca.Function("jacobian", [v, data], [_entries(jacobian)])
        self.hessian = ca.Function("hessian", [v, data, weight, multipliers], [_entries(hessian)])

    def expansion(self, v: np.ndarray, data: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each row of v: the constraints, their Jacobian, and the Lagrangian's Hessian, all dense."""
        copies, size = v.shape

        def each(function: ca.Function, *extra: np.ndarray) -> np.ndarray:
            return np.nan_to_num(
                call(function.map(copies), v, data, *extra)[0][0].reshape(copies, -1), posinf=0, neginf=0
            )

        jacobian = np.zeros((copies, self.rows, size))
        hessian = np.zeros((copies, size, size))
        jacobian[:, *self.jacobian_entries] = each(self.jacobian)
        hessian[:, *self.hessian_entries] = hessian[:, *self.hessian_entries[::-1]] = each(
            self.hessian, np.ones(copies), multipliers
        )
        return each(self.constraints), jacobian, hessian


@dataclass(frozen=True)
class Outcome:
    """Where IPOPT stopped."""

    variables: np.ndarray
    objective: float
    bound_multipliers: np.ndarray
    multipliers: np.ndarray
    converged: bool
    iterations: int


def _summed(shape: tuple[int, int], where: np.ndarray, values: ca.MX) -> ca.MX:
    """The sparse matrix that adds up `values` at the rows and columns `where` (2, N)."""
    rows, columns = where
    places, entry = np.unique(columns * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(places // shape[0], np.arange(shape[1] + 1))
    pattern = ca.Sparsity(*shape, starts.tolist(), (places % shape[0]).tolist())
    adder = ca.DM(ca.Sparsity(len(places), len(entry), list(range(len(entry) + 1)), entry.tolist()), 1.0)
    return ca.sparsity_cast(ca.mtimes(adder, values), pattern)


class Program:
    """Minimise the sum of the terms' costs within their constraints.

    Each part is a term and an array (copies, variables) that says which of the `size` variables each copy sees, none
    of them twice. Data and constraints are listed part by part, and copy by copy.
    """

    def __init__(self, size: int, parts: Sequence[tuple[Term, np.ndarray]]) -> None:
        z = ca.MX.sym("z", size)
        weight = ca.MX.sym("weight")
        data = ca.MX.sym("data", sum(term.data_size * len(index) for term, index in parts))
        multipliers = ca.MX.sym("multipliers", sum(term.rows * len(index) for term, index in parts))
        values: dict[str, list[ca.MX]] = {
            name: [] for name in ("cost", "constraints", "gradient", "jacobian", "hessian")
        }
        slopes = []
        curvatures = []
        used = 0
        row = 0
        for term, index in parts:
            copies = len(index)
            v = ca.reshape(z[index.ravel().tolist()], index.shape[1], copies)
            numbers = ca.reshape(data[used : used + term.data_size * copies, 0], term.data_size, copies)
            prices = ca.reshape(multipliers[row : row + term.rows * copies, 0], term.rows, copies)
            for name, collected in values.items():
                extra = (weight, prices) if name == "hessian" else ()
                collected.append(ca.vec(getattr(term, name).map(copies)(v, numbers, *extra)))
            rows = row + term.rows * np.arange(copies)[:, None] + term.jacobian_entries[0]
            slopes.append(np.stack([rows.ravel(), index[:, term.jacobian_entries[1]].ravel()]))
            curvatures.append(np.sort([index[:, side].ravel() for side in term.hessian_entries], 0))
            used = used + term.data_size * copies
            row = row + term.rows * copies
        joined = {name: ca.vertcat(*collected) for name, collected in values.items()}
        cost = ca.sum1(joined["cost"])
        seen = np.concatenate([index.ravel() for _, index in parts])
        gradient = ca.densify(_summed((size, 1), np.stack([seen, 0 * seen]), joined["gradient"]))
        jacobian = _summed((row, size), np.hstack(slopes), joined["jacobian"])
        hessian = _summed((size, size), np.hstack(curvatures), joined["hessian"])
        self._statement: dict = {"x": z, "p": data, "f": cost, "g": joined["constraints"]}
        self._options: dict = {
            "grad_f": ca.Function("grad_f", [z, data], [cost, gradient]),
            "jac_g": ca.Function("jac_g", [z, data], [joined["constraints"], jacobian]),
            "hess_lag": ca.Function("hess_lag", [z, data, weight, multipliers], [hessian]),
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "show_eval_warnings": False,
        }
        self._solvers: dict[tuple[bool, float], ca.Function] = {}

    def solve(
        self,
        guess: np.ndarray,
        data: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        ranges: tuple[np.ndarray, np.ndarray],
        duals: tuple[np.ndarray, np.ndarray] | None = None,
        seconds: float = math.inf,
    ) -> Outcome:
        """Solve with the variables within `bounds` and the constraints within `ranges`, from `duals` if known."""
        is_warm = duals is not None
        limit = 2.0 ** math.floor(math.log2(np.clip(seconds, 1e-3, 1e9)))  # rounded, since each needs its own solver
        if (is_warm, limit) not in self._solvers:
            options: dict = self._options | {"ipopt": OPTIONS | (WARM if is_warm else COLD) | {"max_wall_time": limit}}
            self._solvers[is_warm, limit] = ca.nlpsol("program", "ipopt", self._statement, options)
        found, stats = call(self._solvers[is_warm, limit], guess, data, *bounds, *ranges, *(duals or ()))
        return Outcome(found[0], float(found[1][0]), found[3], found[4], stats["success"], stats["iter_count"])

"""The linear part of a large stiff system, such as diffusion: one matrix for all states, taken apart into its modes."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.graphs.graph import TraceError
from sdpi_rl.graphs.recorder import record
from sdpi_rl.problem import Problem
from sdpi_rl.problem.definition import spectral_radius
from sdpi_rl.randomness import uniform
from sdpi_rl.simulation.jacobians import sizes
from sdpi_rl.simulation.methods import Phi

_SHIFT = 1e-6  # of a coordinate's size
_ROWS = 256  # of the matrix, in one call of f
_SYMMETRIC = 1e-6  # of the largest entry
_MOST_CONDITION = 1e9  # of the modes; rounding is amplified by it
_APART = 1e-8  # of the largest entry: moves equal rates apart, so that a chain of integrators has modes too
_STABLE = 0.8  # the most that the remainder may amplify a disturbance in a step
_MOST_KEPT = 32  # lengths of step whose phi functions are kept
_ELEMENTWISE = 150  # multiplications in a matrix product that take as long as one state of a stencil does


class Modes:
    """The `LinearPart` A = basis diag(rates) basis^-1. A complex pair of modes takes two real coordinates."""

    def __init__(self, rates: Tensor, basis: Tensor, inverse: Tensor) -> None:
        self.rates = rates
        self.basis = basis
        self.inverse = inverse
        self.partner = torch.arange(len(rates)) + rates.imag.sign().long() if rates.is_complex() else None
        self._rates = self._parts(rates)
        self._kept: dict[float, Tensor] = {}
        self._copies: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def _matrices(self, v: Tensor) -> tuple[Tensor, Tensor]:
        if v.device not in self._copies:
            with torch.inference_mode(False):
                self._copies[v.device] = self.inverse.to(v.device), self.basis.to(v.device)
        return self._copies[v.device]

    def encode(self, v: Tensor) -> Tensor:
        return v @ self._matrices(v)[0].to(v.dtype).T

    def decode(self, v: Tensor) -> Tensor:
        return v @ self._matrices(v)[1].to(v.dtype).T

    def times(self, v: Tensor) -> Tensor:
        return self._product(beside(self._rates, v), v)

    @staticmethod
    def _parts(numbers: Tensor) -> Tensor:
        """The real part, and the imaginary one if there is one, along a new first axis."""
        return torch.stack([numbers.real, numbers.imag]) if numbers.is_complex() else numbers[None]

    def _product(self, parts: Tensor, v: Tensor) -> Tensor:
        if self.partner is None:
            return parts[0] * v
        return parts[0] * v + parts[1] * v.index_select(1, beside(self.partner, v))

    @torch.inference_mode(False)
    def _table(self, lengths: Tensor) -> Tensor:
        """The phi functions for steps of these lengths (n,): (parts, half or whole, k, n, d)."""
        z = lengths[:, None] * self.rates
        return self._parts(torch.stack([_phis(z / 2), _phis(z)]))

    def _shared_table(self, length: float) -> Tensor:
        length = float(f"{length:.12g}")  # the steps of a time grid differ by rounding
        if length not in self._kept:
            if len(self._kept) == _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[length] = self._table(torch.tensor([length], dtype=torch.float64))
        return self._kept[length]

    def phis(self, h: Tensor | float) -> tuple[Phi, Phi]:
        if isinstance(h, Tensor):
            # A row whose step is zero goes nowhere, whatever its phi functions.
            lengths, rows = h.detach().where(h > 0, h.max()).unique(return_inverse=True)
            h = float(lengths) if len(lengths) == 1 else h
        table = self._table(lengths.cpu()).to(h)[:, :, :, rows] if isinstance(h, Tensor) else self._shared_table(h)

        def phi(whole: int, k: int, v: Tensor) -> Tensor:
            return self._product(beside(table, v)[:, whole, k - 1], v)

        return functools.partial(phi, 0), functools.partial(phi, 1)


def _phis(z: Tensor) -> Tensor:
    """phi_1, phi_2 and phi_3 of each entry, along a new first axis. Near zero the recurrence would cancel."""
    is_small = z.abs() < 0.05
    third = sum(z**k / math.factorial(k + 3) for k in range(7))
    second = 1 / 2 + z * third
    first = (1 + z * second).where(is_small, (z.exp() - 1) / z)
    second = second.where(is_small, (first - 1) / z)
    return torch.stack([first, second, torch.where(is_small, third, (second - 1 / 2) / z)])


def _central_jacobian(problem: Problem) -> Tensor:
    """df/dx (d, d) in the middle of the domain, the controls and the horizon. Parameters have no column."""
    x = problem.domain.center[None]
    u = problem.typical_controls.bounds.center[None]
    shifts = _SHIFT * sizes(problem, x)[0]
    transposed = torch.zeros(problem.dim, problem.dim, dtype=torch.float64)
    for rows in torch.arange(problem.moving).split(_ROWS):
        moves = shifts * torch.nn.functional.one_hot(rows, problem.dim)
        t = x.new_full((2 * len(rows),), problem.duration / 2)
        ahead, behind = problem.dynamics(t, torch.cat([x + moves, x - moves]), u.repeat(len(t), 1)).chunk(2)
        transposed[rows] = (ahead - behind) / (2 * shifts[rows, None])
    return transposed.nan_to_num_(0.0, 0.0, 0.0).T


@torch.no_grad()
def linear_modes(problem: Problem) -> Modes:
    """The modes of df/dx, or of its symmetric part where its own are nearly parallel, as under strong convection."""
    matrix = _central_jacobian(problem)
    largest = matrix.abs().max()
    if (matrix - matrix.T).abs().max() > _SYMMETRIC * largest:
        apart = _APART * largest * uniform((problem.dim,), torch.Generator().manual_seed(0))
        rates, vectors = torch.linalg.eig(matrix - apart.diag())
        basis = vectors.real.where(rates.imag >= 0, -vectors.imag)
        inverse = torch.linalg.inv_ex(basis).inverse
        if inverse.abs().max() < _MOST_CONDITION:
            return Modes(rates if rates.imag.any() else rates.real.clone(), basis, inverse)
    rates, basis = torch.linalg.eigh((matrix + matrix.T) / 2)
    return Modes(rates, basis, basis.T)


@torch.no_grad()
def relative_work(problem: Problem) -> float:
    """How many explicit steps take as long as an exponential one, which adds nine products with dense matrices."""
    try:
        constants = record(problem.dynamics, problem.probe(2, problem.domain, torch.Generator())).constants
    except TraceError:
        constants = []
    work_of_f = _ELEMENTWISE * problem.dim + sum(constant.numel() for constant in constants)
    return 2 + 9 * problem.dim**2 / (4 * work_of_f)


@torch.no_grad()
def exponential_substeps(problem: Problem, dt: float, explicit: int) -> int | None:
    """How many exponential steps keep the rest of f stable over dt, if that is less work than `explicit` steps."""
    generator = torch.Generator().manual_seed(0)
    t, _, u = problem.probe(16, problem.domain, generator)
    x = problem.sample_starts(len(t), generator)

    def is_stable(h: float) -> bool:
        modes = problem.derived(linear_modes)
        _, whole = modes.phis(h)

        def response(z: Tensor) -> Tensor:
            remainder = modes.encode(problem.dynamics(t, z, u)) - modes.times(modes.encode(z - x))
            return modes.decode(h * whole(1, remainder))

        return spectral_radius(response, x, sizes(problem, x).mean(0), generator) <= _STABLE

    substeps = 1
    while substeps * problem.derived(relative_work) < explicit:
        if is_stable(dt / substeps):
            return substeps
        substeps = math.ceil(1.4 * substeps)
    return None

"""One site's share of a chain's residual, enclosed over cells of tau and the states of it and its two neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdpi_rl.problem import Box
from sdpi_rl.theory.certificates.chains.models import Kinks, OnCells, Shared
from sdpi_rl.theory.certificates.minimum import minimise
from sdpi_rl.theory.certificates.residuals import ORDER, Sizes
from sdpi_rl.theory.certificates.stencils import cube, widened
from sdpi_rl.theory.enclosures.intervals import Interval
from sdpi_rl.theory.enclosures.monomials import monomials
from sdpi_rl.theory.enclosures.taylor import Taylor

Placed = tuple[tuple[int, int, int], ...]
"""Terms: the number of each one's formula, its first site's offset from the window's middle, and its span."""


class Site(NamedTuple):
    """What one site adds to the chain's functions."""

    dynamics: Placed
    drift: Placed
    running_cost: Placed
    terminal_cost: Placed
    value: Placed  # its own term, and that of the bond on its right
    value_on_left: int | None  # the formula of W's term on the bond on its left
    bonds: tuple[bool, bool]
    control_limits: tuple[float, float]


class Window:
    """The sites of one kind. A cell's columns are tau, the left neighbour, the site, the right neighbour."""

    block = 2048
    """Cells to enclose at once: many, since each of its many small operations has a fixed cost."""

    def __init__(self, shared: Shared, site: Site, members: Sequence[int]) -> None:
        self.shared = shared
        self.site = site
        self.members = members
        self.count = len(members)
        equation = shared.candidate.equation
        self.horizon = equation.problem.horizon
        self.sites = equation.problem.dim
        self.N = equation.N[:1].cpu().numpy()
        self.controls = Box(*site.control_limits)
        self.kinks = shared.reused_kinks([(number, 1 + offset) for number, offset, _ in site.running_cost])
        self.transfer: OnCells | None = None
        """Any function on a bond. Each window adds it for its left bond and takes it for its right, so it cancels."""

    def sum(self, terms: Placed, t: Taylor, x: Taylor, u: Taylor | None = None, kinks: Kinks = ()) -> Taylor:
        """(B,), at x (B, 3) and u (B, 1)."""
        return self.shared.evaluate([(number, 1 + offset) for number, offset, _ in terms], t, x, u and u[:, 0], kinks)

    def _share(self, name: str, t: Taylor, x: Taylor, u: Taylor | None = None, kinks: Kinks = ()) -> Taylor:
        """The site's terms of a total, and an equal share of its term of time alone."""
        own = self.sum(getattr(self.site, name), t, x, u, kinks)
        timed = self.shared.timed[name]
        return own if timed is None else own + self.shared.evaluate([(timed, 0)], t, x) * (1 / self.sites)

    def dynamics(self, t: Taylor, x: Taylor, u: Taylor) -> Taylor:
        """The user's f at the site, (B, 1)."""
        return self.sum(self.site.dynamics, t, x, u)[:, None]

    def _control(self, points: Taylor, variable: int | None = None) -> Taylor:
        ends = (np.full((points.shape[0], 1), float(end)) for end in (self.controls.low, self.controls.high))
        return Taylor.spanning(points.basis, Interval(*ends), variable)

    def ranges(self, low: np.ndarray, high: np.ndarray) -> list[Interval]:
        """The site's shares of g, L - floor and W - floor tau, over cells and all controls."""
        points = cube(monomials(low.shape[1], 1), low, high)
        floor = self.shared.candidate.floor / self.sites
        tau = points[:, 0]
        x = points[:, 1:]
        running = self._share("running_cost", -tau + self.horizon, x, self._control(points)) - floor
        return [
            self._share("terminal_cost", tau, x).span,
            running.span,
            (self._share("value", tau, x) - tau * floor).span,
        ]

    def initial(self, low: np.ndarray, high: np.ndarray, cuts: np.ndarray) -> Sizes:
        """The size of the site's share of W(0, x) - g(x). The cells' times are ignored."""
        x = cube(monomials(low.shape[1] - 1, ORDER), low[:, 1:], high[:, 1:])
        end = Taylor.constant(x.basis, np.zeros(len(low)))
        return Sizes.of(self._share("value", end, x) - self._share("terminal_cost", end, x), x.shape[1], False)

    def bellman(self, low: np.ndarray, high: np.ndarray, cuts: np.ndarray) -> Sizes:
        """The size of `residual`."""
        return Sizes.of(self.residual(low, high), low.shape[1] - 1, True)

    def residual(self, low: np.ndarray, high: np.ndarray) -> Taylor:
        """viscosity + min_u (f gradient + L) - dW/dtau, each the site's share, plus the transfers."""
        basis = monomials(low.shape[1] + len(self.kinks) + 1, ORDER)
        site = self.site
        shared = self.shared
        points = cube(basis, *widened(low, high, np.full(low.shape[1] - 1, shared.h)))

        def on(enclose: OnCells, columns: list[int], wanted: Sequence[int]) -> list[Taylor]:
            quotients = enclose(low[:, columns], high[:, columns])
            return [quotients[k].on(basis, columns) for k in wanted]

        rest = forward = backward = Taylor.constant(basis, np.zeros(len(low)))
        for number, _, span in site.value:
            rate, up, down = on(shared.stencil(number), [0, 2, 3][: 1 + span], (0, 1, 2))
            rest = rest - rate
            forward = forward + up
            backward = backward + down
        if site.value_on_left is not None:
            up, down = on(shared.stencil(site.value_on_left), [0, 1, 2], (3, 4))
            forward = forward + up
            backward = backward + down
        if (timed := shared.timed["value"]) is not None:
            rest = rest - on(shared.stencil(timed), [0, 2], (0,))[0] * (1 / self.sites)
        for present, columns, sign in zip(site.bonds, ([0, 1, 2], [0, 2, 3]), (1.0, -1.0)):
            if present and self.transfer is not None:
                rest = rest + on(self.transfer, columns, (0,))[0] * sign
        t = -points[:, 0] + self.horizon
        x = points[:, 1:]
        u = self._control(points, basis.variables - 1)
        hamiltonian = self.sum(site.drift, t, x, u) * (forward + backward) * 0.5 + self._share(
            "running_cost", t, x, u, self.kinks
        )
        return minimise(hamiltonian + (forward - backward) * float(self.N[0]) + rest, 1, False)

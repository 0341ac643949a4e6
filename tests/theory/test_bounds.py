"""On random small problems, each bound is at least the true error. The truth comes from a lattice solve made here."""

import math

import mpmath
import numpy as np
import pytest
from scipy.spatial import KDTree

from sdpi_rl import theory

H, N, T, STEPS = 0.25, 1.0, 0.4, 160
X, TAUS, CONTROLS = H * np.arange(-40, 41), np.linspace(0, T, STEPS + 1), np.linspace(-1, 1, 9)[:, None]
SEEDS = range(8)


def within(half_width):
    return np.abs(X) <= half_width + 1e-9


class Lattice:
    """A random problem on a ring of nodes, solved by Euler steps, for which the comparison arguments hold exactly."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.drift = self.wave() + CONTROLS * self.wave()
        self.cost, self.terminal = self.wave() + self.random.random() * (CONTROLS - 0.5) ** 2, self.wave()
        self.size = theory.value_bound(np.abs(self.terminal).max(), np.abs(self.cost).max(), T)

    def wave(self):
        return self.random.uniform(0.3, 1) * np.sin(self.random.uniform(0.3, 2) * X + self.random.uniform(0, 6))

    def slope(self, v):
        return (np.roll(v, -1, -1) - np.roll(v, 1, -1)) / (2 * H)

    def rates(self, v, drift=None):
        """dV/dtau under each control: (..., nodes) -> (..., controls, nodes)."""
        v = v[..., None, :]
        viscosity = N * (np.roll(v, -1, -1) - 2 * v + np.roll(v, 1, -1)) / H
        return viscosity + (self.drift if drift is None else drift) * self.slope(v) + self.cost

    def solve(self, policy=None, free=True):
        """The value of `policy` (steps, nodes), or the optimum among policies that rest where they are not `free`."""
        values = [self.terminal]
        for k in range(STEPS):
            rates = self.rates(values[-1])
            chosen = np.where(free, rates.min(0), rates[4]) if policy is None else pick(rates, policy[k])
            values.append(values[-1] + T / STEPS * chosen)
        return np.array(values)

    def spoiled(self, values, size=0.02):
        return values + size * (TAUS[:, None] * self.wave() + 0.2 * self.wave())

    def terms(self, w, model):
        """The arguments that the evaluation and Bellman bounds share, for the boxes 1 and 5."""
        return {
            "horizon": T,
            "strip": np.abs(w).max(),
            "value": self.size,
            "tail": theory.poisson_tail(4 - H, T, H, N),
            "initial": np.abs(w[0] - self.terminal)[within(5)].max(),
            "model_error": np.abs(model - self.drift).max(),
            "gradient": np.abs(self.slope(w)).max(),
        }


def pick(rates, policy):
    return np.take_along_axis(rates, policy[..., None, :], -2)[..., 0, :]


@pytest.mark.parametrize("seed", SEEDS)
def test_evaluation_bellman_and_policy_bounds(seed):
    lattice = Lattice(seed)
    model = lattice.drift + 0.05 * (seed % 2) * lattice.wave()
    policy = lattice.random.integers(9, size=(STEPS, len(X)))
    exact, best = lattice.solve(policy), lattice.solve()
    assert np.abs(exact).max() <= lattice.size

    w = lattice.spoiled(exact)
    residual = np.diff(w, axis=0) * STEPS / T - pick(lattice.rates(w[:-1], model), policy)
    bound = theory.evaluation_bound(residual=np.abs(residual[:, within(5)]).max(), **lattice.terms(w, model))
    assert bound / 30 < np.abs(w - exact)[:, within(1)].max() <= bound

    w = lattice.spoiled(best)
    residual = np.diff(w, axis=0) * STEPS / T - lattice.rates(w[:-1], model).min(1)
    bound = theory.bellman_bound(residual=np.abs(residual[:, within(5)]).max(), **lattice.terms(w, model))
    assert bound / 30 < np.abs(w - best)[:, within(1)].max() <= bound

    rates = lattice.rates(w[:-1])
    for extracted in (rates.argmin(1), policy):
        gap = (pick(rates, extracted) - rates.min(1)).max()
        assert 0 <= (lattice.solve(extracted) - best)[:, within(1)].max() <= theory.policy_bound(bound, T, gap)


def test_a_constant_residual_attains_the_bound():
    w = Lattice(0).solve() + 0.01 + 0.3 * TAUS[:, None]
    bound = theory.bellman_bound(residual=0.3, initial=0.01, horizon=T, strip=math.inf, value=1.0, tail=0.0)
    assert bound == pytest.approx(np.abs(w - Lattice(0).solve()).max())


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("outer", [2.0, 3.0])
def test_extension_and_localisation_bounds(seed, outer):
    first, second, free = Lattice(seed), Lattice(seed), within(outer - H)
    tail, best = theory.poisson_tail(outer - 1, T, H, N), first.solve()
    for name in ("drift", "cost", "terminal"):
        setattr(second, name, np.where(free, 1, -1) * getattr(first, name))
    assert 0 < np.abs(best - second.solve())[:, within(1)].max() <= theory.extension_bound(first.size, tail)
    assert 0 < (first.solve(free=free) - best)[:, within(1)].max() <= theory.localisation_bound(first.size, tail)


@pytest.mark.parametrize("seed", SEEDS)
def test_inexact_policy_iteration_keeps_within_the_gap_recursion_history_and_total_bounds(seed):
    lattice, free = Lattice(seed), within(5)
    model, speed = lattice.drift + 1e-3 * lattice.wave(), np.abs(lattice.drift).max()
    best, localised, kappa = lattice.solve(), lattice.solve(free=free), theory.amplification_rate(speed, H, 1)
    exact, defects = lattice.solve(np.full((STEPS, len(X)), 4)), []
    initial = (exact - localised).max()
    for _ in range(6):
        w, errors = lattice.spoiled(exact, 1e-3), (exact - localised).max(1).clip(min=0)
        evaluation, history = np.abs(w - exact).max(), theory.history_bound(initial, defects, kappa, T)
        assert errors.max() <= history * (1 + 1e-12)
        tail = theory.poisson_tail(4, T, H, N)
        total = theory.total_bound(evaluation=evaluation, iteration=history, value=lattice.size, tail=tail)
        assert np.abs(w - best)[:, within(1)].max() <= total

        rates = lattice.rates(w[:-1], model)
        policy = np.where(free, (rates + 2e-3 * lattice.random.random(rates.shape)).argmin(1), 4)
        gap, true_rates = (pick(rates, policy) - rates.min(1))[:, free].max(), lattice.rates(exact[:-1])
        errors_of_model = {name: lattice.terms(w, model)[name] for name in ("model_error", "gradient")}
        defects.append(theory.true_gap_bound(gap, evaluation=evaluation, speed=speed, h=H, dim=1, **errors_of_model))
        assert (pick(true_rates, policy) - true_rates.min(1))[:, free].max() <= defects[-1]
        exact = lattice.solve(policy)
        assert ((exact - localised).max(1) <= theory.recursion_step(TAUS, errors, kappa, defects[-1]) + 1e-14).all()


def test_the_history_bound_is_the_iterated_recursion():
    taus, errors, defects = np.linspace(0, 2, 20_001), np.full(20_001, 0.7), [0.3, 0.0, 0.1, 0.05]
    for defect in defects:
        errors = theory.recursion_step(taus, errors, 1.5, defect)
    assert theory.history_bound(0.7, defects, 1.5, 2.0) == pytest.approx(errors[-1], rel=1e-3)
    assert theory.history_bound(0.7, [0.1] * 80, 1.5, 2.0) == pytest.approx(theory.limiting_error(0.1, 1.5, 2.0))
    assert theory.history_bound(0.7, [9.0, 0.1], 0.0, 2.0) == pytest.approx(theory.limiting_error(0.1, 0.0, 2.0))


def test_the_history_bound_does_not_overflow():
    exact = mpmath.mpf(2000) ** 6000 / mpmath.factorial(6000)
    assert theory.history_bound(1.0, [0.0] * 6000, 2000.0, 1.0) == pytest.approx(float(exact), rel=1e-9, abs=0)
    assert theory.history_bound(1.0, [0.0] * 2000, 2000.0, 1.0) == math.inf
    assert theory.limiting_error(1e-300, 1000.0, 1.0) == pytest.approx(float(mpmath.exp(1000) * 1e-303), rel=1e-9)


def test_the_consistency_term_follows_the_eikonal_bias():
    from sdpi_rl.agents.grid import GridSolver
    from sdpi_rl.envs.eikonal import eikonal

    x = np.linspace(-1, 1, 101)[:, None]
    for h in (0.02, 0.005):
        bias = np.abs(GridSolver(h, 0.5).learn(eikonal()).value(0.0, x) - (np.abs(x[:, 0]) - 0.5).clip(min=0)).max()
        assert 0.5 < bias / theory.consistency_bound(0.12, h, 0.5, 1.0) <= 1


@pytest.mark.parametrize("seed", SEEDS)
def test_cover_and_l2_bounds_hold_a_random_cone(seed):
    random, widths = np.random.default_rng(seed), np.array([1.0, 2.0])
    peak, height, slope = widths * random.random(2).round(seed % 2), random.uniform(0.1, 2), random.uniform(0.3, 9)

    def cone(points):
        return (height - slope * np.linalg.norm(points - peak, axis=1)).clip(min=0)

    nodes = (np.indices((200, 400)).reshape(2, -1).T + 0.5) / 200
    assert height <= theory.cover_bound(cone(nodes), slope, math.sqrt(2) / 400) * (1 + 1e-12) < 1.4 * height
    assert height <= theory.l2_to_sup_bound(math.sqrt(2 * np.mean(cone(nodes) ** 2)), slope, widths) < 15 * height
    fill = KDTree(widths * random.random((2000, 2))).query(nodes[::7])[0].max()
    assert fill <= theory.random_cover_radius(2000, widths, 0.01) < 4 * fill


def test_the_random_cover_fails_no_more_often_than_stated():
    points = np.sort(np.random.default_rng(0).random((4000, 100)), axis=1)
    fill = np.maximum(np.diff(points).max(1) / 2, np.maximum(points[:, 0], 1 - points[:, -1]))
    # On [0, 1], 1 / r intervals of radius r / 2 cover, and each has probability r.
    stated = theory.random_cover_failure(0.05, 100, 1, covering=1.0, mass=1.0)
    assert stated / 20 < (fill > 0.05).mean() <= stated < 0.2

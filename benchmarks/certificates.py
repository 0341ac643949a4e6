"""Certificates: how tight they are, how long they take, and whether they catch a defect."""

import copy
import dataclasses
import functools
import time
from pathlib import Path

import gymnasium as gym
import torch

import sdpi_rl
from benchmarks import calibration
from benchmarks.gaps import EXAMPLES
from benchmarks.harness import main
from sdpi_rl.theory.certificates import certify_value

_BRIEF = {"coverage": 0.9, "gap": False}


@functools.cache
def _trained(name, seed, dim=None, **settings):
    return sdpi_rl.SDPI(seed=seed, **settings).learn(gym.make(f"sdpi_rl/{name}-v0", **({"dim": dim} if dim else {})))


def with_noise(agent, size, seed):
    """A copy of the agent, with noise on every weight."""
    broken, solution = copy.copy(agent), agent.result.solution
    theta = solution.model.theta
    noise = torch.randn(len(theta), generator=torch.Generator().manual_seed(seed), dtype=theta.dtype)
    solution = dataclasses.replace(solution, model=solution.model.with_theta(theta + size * noise))
    broken._result = dataclasses.replace(agent.result, solution=solution, policy=solution.policy)
    return broken


def _timed(agent, **options):
    """A certificate, and the CPU seconds that it took."""
    started = time.process_time()
    return sdpi_rl.certify(agent, **options), time.process_time() - started


def _closed_loop(agent):
    certificate, seconds = _timed(agent, coverage=0.99, gap=False)
    claim = certificate.closed_loop
    return {"excess": claim.excess, "mean_cost": claim.mean_cost, "failures": claim.violations, "seconds": seconds}


def _proof(agent):
    sampled, (proved, seconds) = sdpi_rl.certify(agent, **_BRIEF), _timed(agent, verify=True, **_BRIEF)
    bound = proved.bound if proved.grade == "verified" else float("inf")
    return {"sampled": sampled.bound / proved.sites, "verified": bound / proved.sites, "seconds": seconds}


def _error(problem, value, h, N, half_width):
    """The largest distance from a grid solve, over samples of the domain at the grid's stored times."""
    region = sdpi_rl.Box([-half_width] * problem.dim, [half_width] * problem.dim)
    grid = sdpi_rl.GridSolver(h, N, region=region).learn(problem)
    _, x, _ = problem.probe(21 * 500, problem.domain, torch.Generator().manual_seed(0))
    t = torch.linspace(0, problem.horizon, 21, dtype=torch.float64).repeat(500)
    return float((value(t, x) - grid.value(t, x)).abs().max())


def saturating(seed):
    """A proof in one dimension, beside the error against a grid."""
    agent = _trained("Saturating", seed, h=0.01, N=0.5, certifiable=True)
    return _proof(agent) | {"error": _error(agent.problem, agent.value, 0.01, 0.5, 2.5)}


def calibrated(seed):
    """The bound in Arb, and the error that it covers."""
    return {name: size for name, size in calibration.calibrate(seed).items() if name in ("bound", "true_error")}


def damaged(seed):
    """Noise on a trained network's weights. The bound must cover the error, so the ratio must stay below 1."""
    agent = with_noise(_trained("Saturating", seed, h=0.01, N=0.5, certifiable=True), 0.003, seed)
    bound, error = _proof(agent)["verified"], _error(agent.problem, agent.value, 0.01, 0.5, 2.5)
    return {"verified": bound, "error": error, "error_over_bound": error / bound}


def spurious(seed):
    """|x| - tau solves the continuous eikonal equation everywhere but at the origin."""
    problem = gym.make("sdpi_rl/Eikonal-v0").unwrapped.problem
    bound = certify_value(problem, lambda tau, x: x[:, 0].abs() - tau, 0.01, 0.5, verify=True, seed=seed).bound
    error = _error(problem, lambda t, x: x[:, 0].abs() - (0.5 - t), 0.01, 0.5, 2.5)
    return {"verified": bound, "error": error, "error_over_bound": error / bound}


def bump(seed):
    """A trained network plus a bump of height 0.05 and width 1e-7."""
    agent = _trained("Saturating", seed, h=0.01, N=0.5, certifiable=True)
    model = agent.result.solution.model

    def value(tau, x):
        return model(tau, x) + 0.05 * tau * (-(((x[:, 0] - 0.3137) / 1e-7) ** 2)).exp()

    sampled, verified = (certify_value(agent.problem, value, 0.01, 0.5, verify, 120).bound for verify in (False, True))
    return {"sampled": sampled, "verified": verified, "height_over_verified": 0.05 / verified}


def example(problem, seed):
    """The closed loop of a default agent on a worked example."""
    return _closed_loop(sdpi_rl.SDPI(seed=seed).learn(problem))


def shipped(name, seed):
    """The closed loop of an agent in agents/, and its gap if there is time."""
    certificate, seconds = _timed(
        sdpi_rl.SDPI.load(Path(__file__).parents[1] / "agents" / name), coverage=0.99, seed=seed
    )
    claim = certificate.closed_loop
    gap = {"gap": claim.gap.excess, "gap_coverage": claim.gap.coverage} if claim.gap else {}
    return {"excess": claim.excess, "mean_cost": claim.mean_cost, "seconds": seconds} | gap


CASES = {
    "calibration": calibrated,
    "saturating": saturating,
    "duffing": lambda seed: _proof(_trained("Duffing", seed, certifiable=True)),
    "chain": lambda seed: _proof(_trained("ActiveBox", seed, dim=1024, certifiable=True)),
    "damaged": damaged,
    "spurious": spurious,
    "bump": bump,
    "long-chain": lambda seed: _closed_loop(_trained("ActiveBox", seed, dim=1024, certifiable=True)),
    **{
        f"agents/{name}": functools.partial(shipped, name)
        for name in ("eikonal", "duffing", "allen_cahn", "active_box")
    },
    **{name: functools.partial(example, problem) for name, problem in EXAMPLES.items()},
}

if __name__ == "__main__":
    main(CASES, __doc__)

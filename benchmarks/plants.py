"""Controllers on plants that are not the model, judged by a simulator that shares no code with the library's."""

import dataclasses
import functools
import math
import runpy
import warnings
from pathlib import Path

import numpy as np
import scipy.integrate
import scipy.linalg
import torch

import sdpi_rl
from benchmarks import harness
from sdpi_rl import Box, Plant, Problem
from sdpi_rl.simulation.closed_loop import rollout

EPISODES = 2000
MPC_EPISODES = 4
SUBSTEPS = 4


def example(name: str) -> dict:
    return runpy.run_path(str(Path(__file__).parents[1] / "envs" / f"{name}.py"))


def trained(problem: Problem, plant: Plant | None, seed: int, dt: float | None = None) -> tuple[sdpi_rl.SDPI, float]:
    started = harness.cpu_seconds()
    with warnings.catch_warnings(action="ignore", category=sdpi_rl.ConvergenceWarning):
        agent = sdpi_rl.SDPI(seed=seed).learn(sdpi_rl.ControlEnv(problem, dt, plant=plant))
    return agent, harness.cpu_seconds() - started


@torch.no_grad()
def simulate(problem, plant, step, dt, duration, count=EPISODES, p=None):
    """Costs (B,), failures (B,) and states (n, B, d) under `step(y, p)`, by midpoint steps with the noise in each."""
    generator = torch.Generator().manual_seed(1234)

    def draw(sampler, sizes, width):
        return torch.tensor(sizes or 0.0, dtype=torch.float64) * sampler(count, width)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def symmetric(*shape):
        return 2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1

    x = problem.domain.sample(count, generator)
    p = problem.parameters.sample(count, generator) if p is None and problem.parameters else p
    rest = () if p is None else (p,)
    known = [] if p is None else [i for i in range(p.shape[1]) if i not in plant.unknown]
    gain = draw(symmetric, plant.gain, problem.controls.dim)
    bias = draw(symmetric, plant.bias, problem.controls.dim)
    line = [problem.controls.project(0 * gain)] * round(plant.delay / dt)
    costs = torch.zeros(count, dtype=torch.float64)
    going = torch.ones(count, dtype=torch.bool)
    failed = ~going
    states = []
    h = dt / SUBSTEPS
    for k in range(round(duration / dt)):
        y = x if plant.sensors is None else plant.sensors(x)
        line.append(step(y + draw(normal, plant.sensor_noise, y.shape[1]), p[:, known] if known else None))
        u = (1 + gain) * line.pop(0) + bias
        for part in range(SUBSTEPS):
            t = torch.full_like(costs, k * dt + (part + 0.5) * h)
            kick = draw(normal, plant.noise, problem.dim) * math.sqrt(h)
            middle = x + h / 2 * problem.dynamics(t, x, u, *rest) + kick / 2
            costs += going * h * problem.running_cost(t, middle, u, *rest)
            x = torch.where(going[:, None], x + h * problem.dynamics(t, middle, u, *rest) + kick, x)
            if problem.constraints is not None:
                failed |= (problem.constraints(t, x, u, *rest) > problem.joined.tolerances["constraints"]).any(1)
            if problem.stop_at_target:
                going &= problem.target(x, *rest).amax(1) > 0
        states.append(x)
    failed |= ~costs.isfinite() | (going & problem.stop_at_target)
    return costs + problem.terminal_cost(x, *rest), failed, torch.stack(states)


def uncertain(name: str, seed: int) -> dict[str, float]:
    """An example trained for its plant, beside the same trained for its model, and MPC designed on the model."""
    problem, plant = (example(name)[key] for key in ("problem", "plant"))
    nominal, nominal_seconds = trained(problem, None, seed)
    agent, seconds = trained(problem, plant, seed)
    dt, horizon = agent.dt, problem.horizon
    costs, failed, _ = simulate(problem, plant, agent.controller().step, dt, horizon)
    middle = problem.parameters.center
    unaware = nominal.controller()
    _, unaware_failed, _ = simulate(problem, plant, lambda y, p: unaware.step(y, middle), dt, horizon)
    ideal = simulate(problem, Plant(), nominal.controller().step, dt, horizon)[0].mean()
    # The model with nothing wrong but the delay, which no controller can do without once it has been told of it.
    model = Plant(unknown=plant.unknown, delay=plant.delay)
    exact = functools.partial(simulate, problem, model, dt=dt, duration=horizon, p=middle.expand(EPISODES, -1))
    nominal.plant = model
    price = exact(step=agent.controller().step)[0].mean() / exact(step=nominal.controller().step)[0].mean()

    env = sdpi_rl.ControlEnv(problem, plant=plant)
    joined = problem.joined
    starts = joined.sample_starts(MPC_EPISODES, torch.Generator().manual_seed(0))
    mpc = rollout(joined, sdpi_rl.make_baseline("mpc", env).feedback(plant), starts, dt, plant=plant)
    ours = rollout(joined, agent.feedback(plant), starts, dt, plant=plant)
    figures = {
        "failed_percent": 100 * float(failed.double().mean()),
        "unaware_failed_percent": 100 * float(unaware_failed.double().mean()),
        "above_nominal_percent": 100 * float(costs.mean() / ideal - 1),
        "price_on_model_percent": 100 * float(price - 1),
        f"mpc_failed_of_{MPC_EPISODES}": int(mpc.failed.sum()),
        "mpc_above_ours_percent": 100 * float(mpc.costs.mean() / ours.costs.mean() - 1),
        "not_converged": int(not agent.converged),
        "seconds": seconds,
        "times_as_long": seconds / nominal_seconds,
    }
    if not problem.stop_at_target:
        _, failed, states = simulate(problem, plant, agent.controller().step, dt, 3 * horizon)
        is_far = ~(states[-1].abs() <= states[: len(states) // 3].abs().amax((0, 1))).all(1)
        figures["lost_in_3_horizons_percent"] = 100 * float((failed | is_far).double().mean())
    return figures


def reactor(seed: int) -> dict[str, float]:
    """The worst offset in kelvin, averaged over the last 100 of 150 minutes, with either fault 15% up or down."""
    figures = {}
    for noise in (0.0, 0.5):
        names = example("fouled_reactor")
        plant = dataclasses.replace(names["plant"], sensor_noise=noise)
        agent, figures["seconds"] = trained(names["problem"], plant, seed)
        constants = names["dynamics"].__globals__
        set_points = torch.linspace(340, 360, 125, dtype=torch.float64)
        offsets = []
        for jacket, rate in ((0.85, 1), (1.15, 1), (1, 0.85), (1, 1.15)):
            constants["RATE_AT_350"] = 0.2 * rate
            p = torch.stack([set_points, torch.full_like(set_points, 0.3 * jacket)], 1)
            states = simulate(names["problem"], plant, agent.controller().step, agent.dt, 150, len(p), p)[2]
            offsets.append(float((states[len(states) // 3 :, :, 1].mean(0) - set_points).abs().max()))
        figures[f"offset_with_noise_{noise:g}"] = max(offsets)
    return figures


# Two masses on springs, pushed at one of them. The states are both positions, then both speeds.
A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.1, 0], [1, -1, 0, -0.1]])
B = np.array([[0], [0], [1.0], [0]])
SIGMA = np.array([0.05, 0.05, 0.3, 0.3])
HORIZON = 5.0
DT = 0.025


def springs() -> Problem:
    return Problem(
        lambda t, x, u: x @ torch.tensor(A).T + u @ torch.tensor(B).T,
        lambda t, x, u: (x * x).sum(1) + u[:, 0] ** 2,
        controls=Box([-math.inf], [math.inf]),
        domain=Box([-1] * 4, [1] * 4),
        horizon=HORIZON,
    )


def riccati(growth: float = 0.0):
    """Time to go -> [P, c] in V = x'Px + c, for sigma_i^2 = SIGMA_i^2 + (growth x_i)^2."""

    def rates(tau, z):
        P = z[:-1].reshape(4, 4)
        change = A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(4) + growth**2 * np.diag(P.diagonal())
        return np.append(change, P.diagonal() @ SIGMA**2)

    return scipy.integrate.solve_ivp(rates, (0, HORIZON), np.zeros(17), dense_output=True, rtol=1e-9, atol=1e-12).sol


def lqg_value(growth: float, seed: int) -> dict[str, float]:
    """The value's mean error against the closed form, with all of the state measured."""
    plant = Plant(noise=lambda t, x: (torch.tensor(SIGMA) ** 2 + (growth * x) ** 2).sqrt())
    agent, seconds = trained(springs(), plant, seed, DT)
    x = np.random.default_rng(0).uniform(-1, 1, (EPISODES, 4))
    z = riccati(growth)(HORIZON)
    exact = ((x @ z[:-1].reshape(4, 4)) * x).sum(1) + z[-1]
    return {"value_error_percent": 100 * float(np.abs(agent.value(0.0, x) / exact - 1).mean()), "seconds": seconds}


class KalmanLQR:
    """The textbook controller for the springs, from their positions."""

    def __init__(self, sensor_noise: float) -> None:
        self.flow = scipy.linalg.expm(DT * np.block([[A, B], [np.zeros((1, 5))]]))[:4]
        self.value = riccati()
        self.variance = sensor_noise**2
        self.mean = np.zeros((EPISODES, 4))
        self.covariance = np.eye(4) / 3
        self.tau = HORIZON - DT / 2

    def step(self, y, p):
        P = self.covariance
        gain = P[:, :2] @ np.linalg.inv(P[:2, :2] + self.variance * np.eye(2))
        mean = self.mean + (y.numpy() - self.mean[:, :2]) @ gain.T
        u = -mean @ self.value(self.tau)[:-1].reshape(4, 4) @ B
        self.mean = np.hstack([mean, u]) @ self.flow.T
        self.covariance = self.flow[:, :4] @ (P - gain @ P[:2]) @ self.flow[:, :4].T + DT * np.diag(SIGMA**2)
        self.tau -= DT
        return torch.tensor(u)


def lqg_half_measured(seed: int) -> dict[str, float]:
    """The cost above that of the Kalman filter and LQR, on the same noise."""
    plant = Plant(noise=SIGMA, sensors=lambda x: x[:, :2], sensor_noise=0.1)
    agent, seconds = trained(springs(), plant, seed, DT)
    ours, theirs = (simulate(springs(), plant, c.step, DT, HORIZON)[0] for c in (agent.controller(), KalmanLQR(0.1)))
    return {"excess_percent": 100 * float(ours.mean() / theirs.mean() - 1), "seconds": seconds}


def double_well(seed: int) -> dict[str, float]:
    """The cost above that of a fine grid's law, on the same noise."""
    problem, plant = (example("noisy_well")[key] for key in ("problem", "plant"))
    agent, seconds = trained(problem, plant, seed)
    grid = sdpi_rl.GridSolver(0.02, region=Box([-3], [3])).learn(sdpi_rl.ControlEnv(problem, plant=plant))
    ours, theirs = (simulate(problem, plant, a.controller().step, agent.dt, 4.0)[0].mean() for a in (agent, grid))
    return {"excess_percent": 100 * float(ours / theirs - 1), "cost": float(ours), "seconds": seconds}


CASES = {
    "lqg_value": functools.partial(lqg_value, 0.0),
    "lqg_value_growing_noise": functools.partial(lqg_value, 0.3),
    "lqg_half_measured": lqg_half_measured,
    "double_well": double_well,
    "reactor": reactor,
    **{name: functools.partial(uncertain, f"uncertain_{name}") for name in ("quadrotor", "crane", "landing")},
}

if __name__ == "__main__":
    harness.main(CASES, __doc__)

"""A model and a controller from a CSV log of your own, against least squares on five past rows (ARX).

python -m benchmarks.measured_log LOG --time t --states y --controls u [--test OTHER_LOG] [--set-point 40]
"""

import argparse
import math
import time

import numpy as np
import torch

import sdpi_rl
from benchmarks import harness
from sdpi_rl import Transitions

PAST = 5


def _runs(data):
    return [data.take(rows) for rows in np.split(np.arange(len(data)), np.flatnonzero(data.starts)[1:])]


def _rows(run, dt):
    """The times, states and controls of a run at every dt."""
    logged = np.append(run.times, run.times[-1] + run.dt[-1])
    times = np.arange(logged[0], logged[-1] + dt / 2, dt)
    states = np.vstack([run.states, run.next_states[-1]])
    held = np.searchsorted(run.times, times + dt / 2) - 1
    return times, np.column_stack([np.interp(times, logged, each) for each in states.T]), run.controls[held]


class Arx:
    """y[k] from the five rows before it and a constant. With `same_row`, from u[k] too."""

    def __init__(self, data, same_row):
        self.dt, self.same_row = float(np.median(data.dt)), same_row
        rows = [_rows(run, self.dt)[1:] for run in _runs(data)]
        known = [self._known(y[:k], u[: k + 1]) for y, u in rows for k in range(PAST, len(y))]
        self.weights = np.linalg.lstsq(np.array(known), np.vstack([y[PAST:] for y, _ in rows]), rcond=None)[0]

    def _known(self, y, u):
        return np.concatenate([*y[-PAST:], *(u[-PAST - 1 :] if self.same_row else u[-PAST - 1 : -1]), [1.0]])

    def following(self, y, u):
        """The row after those of y. The last of u is that row's own."""
        return self._known(y, u) @ self.weights

    def simulate(self, data):
        """A free run from each run's first five rows, as `model.simulate` gives it."""
        predicted = []
        for run in _runs(data):
            times, y, u = _rows(run, self.dt)
            for k in range(PAST, len(y)):
                y[k] = self.following(y[:k], u[: k + 1])
            predicted.append(np.column_stack([np.interp(run.times + run.dt, times, each) for each in y.T]))
        return np.vstack(predicted)


def free_run_error(predicted, data):
    """The root mean square for each logged state."""
    return np.sqrt(np.square(predicted - data.next_states).mean(0))


def regulator(model, data, set_point, dt, seed):
    """An agent that holds the logged states at `set_point`. Its cost is zero at rest there, whatever the control."""
    wanted, scale = torch.tensor(set_point, dtype=torch.float64), model.domain.half_width

    def cost(t, x, u):
        error = (x[:, : len(wanted)] - wanted) / scale[: len(wanted)]
        return error.square().sum(1) + (5 * dt * model(t, x, u) / scale).square().sum(1)

    controls = sdpi_rl.Box(data.controls.min(0), data.controls.max(0))
    problem = sdpi_rl.Problem(model, cost, controls=controls, domain=model.domain, horizon=math.inf)
    return sdpi_rl.SDPI(seed=seed).learn(sdpi_rl.ControlEnv(problem, dt, plant=model.plant))


def closed_loop(controller, arx, data, steps):
    """The ARX model's rows under the controller, from the first of `data`."""
    y, u = list(data.states[:PAST]), list(data.controls[:PAST])
    every = round(controller.dt / arx.dt)
    for k in range(steps):
        u.append(u[-1] if k % every else controller.step(y[-1]))
        y.append(arx.following(y, u if arx.same_row else [*u, u[-1]]))
    return np.array(y)


def _read(arguments):
    columns = {"time": arguments.time, "states": arguments.states, "controls": arguments.controls}
    data = Transitions.from_csv(arguments.log, **columns)
    if arguments.test is None:
        cut = 3 * len(data) // 4
        return data.take(slice(cut)), data.take(slice(cut, None))
    columns["states"] = arguments.test_states or arguments.states
    columns["controls"] = arguments.test_controls or arguments.controls
    return data, Transitions.from_csv(arguments.test, **columns)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--time", required=True)
    parser.add_argument("--states", nargs="+", required=True)
    parser.add_argument("--controls", nargs="+", required=True)
    parser.add_argument("--test", help="a second log. Default: the last quarter of the first, which is then not fitted")
    parser.add_argument("--test-states", nargs="+", help="if the second log names them otherwise")
    parser.add_argument("--test-controls", nargs="+")
    parser.add_argument("--set-point", type=float, nargs="+", help="train a controller, and run it on the ARX model")
    parser.add_argument("--every", type=int, default=1, help="rows from one control to the next")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    fit, test = _read(arguments)
    rivals = [Arx(fit, same_row) for same_row in (False, True)]
    errors = [free_run_error(arx.simulate(test), test) for arx in rivals]
    harness.show("ARX", {"error": errors[0].round(3), "with the same row's input": errors[1].round(3)})
    arx = rivals[np.argmin(np.sum(errors, axis=1))]
    for seed in arguments.seeds:
        started = time.process_time()
        model = sdpi_rl.identify(fit, extra_states="auto", seed=seed)
        figures = {"CPU seconds": time.process_time() - started, "states": model.dim, "faults": model.report.faults}
        harness.show(f"model, seed {seed}", {"error": free_run_error(model.simulate(test), test).round(3)} | figures)
        if arguments.set_point:
            started = time.process_time()
            agent = regulator(model, fit, arguments.set_point, arguments.every * arx.dt, seed)
            figures = {"CPU seconds": time.process_time() - started, "converged": agent.converged}
            late = closed_loop(agent.controller(), arx, fit, 2000)[-200:]
            offset = float(np.abs(late - arguments.set_point).max())
            harness.show(f"controller, seed {seed}", {"largest error in rows 1,800 to 2,000": offset} | figures)


if __name__ == "__main__":
    main()

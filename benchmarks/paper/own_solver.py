"""The paper's problems, solved by the library's own model and Gauss-Newton steps. These reproduce nothing."""

import warnings
from pathlib import Path

import gymnasium as gym

import sdpi_rl
from benchmarks.high_dimensions import active_box_errors
from benchmarks.paper.bench import Bench
from benchmarks.paper.chains import AllenCahn
from benchmarks.paper.duffing import value_error
from benchmarks.paper.rows import Row, shown
from sdpi_rl.run_files import read_target

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"
_SMALL = {
    "optimizer": "gauss-newton",
    "activation": "tanh",
    "hidden": [14] * 3,
    "batch_size": 1024,
    "steps": 120,
    "iterations": None,
}


def _train(config: str, **changes) -> sdpi_rl.SDPI:
    spec = read_target(str(CONFIGS / f"{config}.toml"))
    with warnings.catch_warnings(action="ignore", category=sdpi_rl.ConvergenceWarning):
        agent = sdpi_rl.SDPI(seed=0, target_gap=None, **spec.settings | changes)
        return agent.learn(gym.make(spec.env, **spec.env_args))


def gauss_newton(bench: Bench, axes) -> list[Row]:
    rows, seconds = [], {}

    def add(label: str, agent: sdpi_rl.SDPI, *figures: tuple[str, float, float | str]) -> None:
        rows.extend(shown(f"{label}: {name}", ours, paper) for name, ours, paper in figures)
        rows.append(shown(f"{label}: seconds", seconds.setdefault(label, agent.training_seconds)))

    for h, paper in ((0.02, "0.0047 to 0.0071"), (0.01, "0.0067 to 0.0094"), (0.005, "0.0089 to 0.0119")):
        agent = _train("duffing", h=h, **_SMALL)
        add(f"Duffing, h = {h}", agent, ("error", value_error(agent), paper))
    agent = _train("bang_bang_duffing", **_SMALL)
    add("bang-bang", agent, ("error", value_error(agent, "BangBangDuffing"), 0.02209))
    agent, names = _train("active_box"), ("correction error", "policy error", "wrong active set")
    add("active box, d = 1024", agent, *zip(names, active_box_errors(agent).values(), (6.15e-4, 0.0282, 0.0111)))
    agent = _train("allen_cahn")
    add("Allen-Cahn, d = 1024", agent, ("cost ratio", AllenCahn(1024, 32).ratio(agent), 0.9499))
    axes.barh(list(seconds), list(seconds.values()), label="seconds to train")
    return rows

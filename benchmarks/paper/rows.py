"""One line of the comparison, and the rules that decide whether it agrees."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym

import sdpi_rl
from sdpi_rl.run_files import read_target

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"


@dataclass(frozen=True)
class Row:
    quantity: str
    paper: str
    ours: float
    verdict: str


def within(quantity: str, ours: float, low: float, high: float, slack: float = 0.0) -> Row:
    """Agrees when ours lies in the paper's range, give or take `slack`."""
    paper = (f"{low:g}" if low == high else f"{low:g} to {high:g}") + (f" (±{slack:g})" if slack else "")
    return Row(quantity, paper, float(ours), "agrees" if low - slack <= ours <= high + slack else "DISAGREES")


def near(quantity: str, ours: float, paper: float, slack: float) -> Row:
    """Agrees when ours is within `slack` of the paper's figure."""
    return within(quantity, ours, paper, paper, slack)


def error(quantity: str, ours: float, paper: float) -> Row:
    """An error agrees within a factor of 1.5. A smaller one is better."""
    verdict = "better" if ours < paper / 1.5 else "agrees" if ours <= 1.5 * paper else "DISAGREES"
    return Row(quantity, f"{paper:g}", float(ours), verdict)


def train(config: str, dim: int | None = None, seed: int = 0, **changes) -> tuple[sdpi_rl.SDPI, gym.Env]:
    """Train on a run file of configs/paper, with some settings changed. Some of these runs are meant to fail."""
    spec = read_target(str(CONFIGS / f"{config}.toml"))
    env = gym.make(spec.env, **spec.env_args | ({} if dim is None else {"dim": dim}))
    with warnings.catch_warnings(action="ignore", category=sdpi_rl.ConvergenceWarning):
        return sdpi_rl.SDPI(seed=seed, **spec.settings | changes).learn(env), env


def seeds(full: bool, count: int = 3) -> range:
    """The paper's number of seeds, or one."""
    return range(count if full else 1)

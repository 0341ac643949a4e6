"""How `saved/`, answers.json and surface.json were made. They stand for release 0.1.0, so never make them again.

From the root of a checkout of commit 13efb68, with this folder copied into `tests/`:

    PYTHONPATH=.:tests python tests/release/make_fixtures.py
"""

import contextlib
import json
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from release import surface
from release.problems import FOREIGN, PROBLEMS

from sdpi_rl import SDPI, ControlEnv, make_baseline
from sdpi_rl.cli import main

HERE = Path(__file__).resolve().parent
SAVED = HERE / "saved"
TINY = {"seed": 0, "steps": 6, "hidden": [4, 4], "batch_size": 64}
DT = 0.1
POINTS = 6
OFF_POLICY = {"total_timesteps": 200, "n_envs": 4, "learning_starts": 40, "batch_size": 16}
BASELINES = {
    "direct": {"iterations": 5, "width": 4},
    "ppo": {"total_timesteps": 160, "n_envs": 4, "n_steps": 20, "batch_size": 40},
    "sac": OFF_POLICY,
    "td3": OFF_POLICY,
}
RUN_PROBLEM = """import sdpi_rl

problem = sdpi_rl.Problem(
    lambda t, x, u: u - x**3,
    lambda t, x, u: (x * x + u * u).sum(1),
    controls=sdpi_rl.Box([-1], [1]),
    domain=sdpi_rl.Box([-1], [1]),
    horizon=1,
)
dt = 0.1
"""


def env_of(name):
    return FOREIGN[name]() if name in FOREIGN else ControlEnv(PROBLEMS[name](), DT)


def answers_of(agent, env):
    """What the agent says at a few points, and for an agent with a Problem what that problem's functions give."""
    observations = np.array([env.reset(seed=seed)[0] for seed in range(POINTS)])
    record = {}
    if isinstance(env.unwrapped, ControlEnv):
        observations[:, -1] = np.linspace(1, 0.05, POINTS)
        problem, random = agent.problem, np.random.default_rng(0)
        t, x = problem.horizon * (1 - observations[:, -1].astype(float)), observations[:, :-1].astype(float)
        record = {"t": t, "x": x, "control": agent.control(t, x)}
        if isinstance(agent, SDPI):
            u = problem.controls.project(torch.tensor(random.uniform(-1, 1, record["control"].shape)))
            point = torch.tensor(t), torch.tensor(x), u
            record |= {"u": u, "dynamics": problem.dynamics(*point), "running_cost": problem.running_cost(*point)}
            record |= {"terminal_cost": problem.terminal_cost(point[1]), "value": agent.value(t, x)}
    record |= {"observations": observations, "actions": agent.predict(observations)[0]}
    record = {key: value.tolist() for key, value in record.items()}
    facts = (
        ("h", "N", "dt", "seed", "converged", "diagnosis", "num_timesteps") if isinstance(agent, SDPI) else ("name",)
    )
    facts += ("training_seconds", "env_steps")
    return record | {"facts": {name: np.asarray(getattr(agent, name)).tolist() for name in facts}}


def agents():
    """File name -> the name of its environment, and the settings."""
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.LayerNorm(5), torch.nn.GELU(), torch.nn.Linear(5, 1))
    return {name: (name, {}) for name in PROBLEMS} | {
        "windows": ("chain", {"value_model": "windows"}),
        "spectral": ("ring", {"value_model": "spectral"}),
        "module": ("box", {"value_model": module, "hidden": None}),
        "plain": ("box", {"h": 0.1, "N": 3.0, "activation": "silu", "terminal_feature": False, "optimizer": "adam"}),
        "learned": ("box", {"dynamics": "learned", "transitions": 200}),
        "pendulum": ("pendulum", {"transitions": 400}),
        "turntable": ("turntable", {"transitions": 300}),
    }


def baselines():
    """File name -> the algorithm, and the name of its environment."""
    return {name: (name, "box") for name in BASELINES} | {
        "direct_chain": ("direct", "chain"),
        "direct_periodic": ("direct", "periodic"),
        "ppo_finite": ("ppo", "finite"),
        "ppo_cartpole": ("ppo", "cartpole"),
        "sac_pendulum": ("sac", "pendulum"),
    }


def run_folders():
    """Folder name -> the arguments of `sdpi train`."""
    tiny = ["--set", "steps=6", "--set", "hidden=[4, 4]", "--set", "batch_size=64"]
    return {
        "run_python": ["plant.py", *tiny],
        "run_built_in": ["sdpi_rl/Eikonal-v0", "--dim", "2", *tiny],
        "run_baseline": ["plant.py", "--algo", "direct", "--set", "iterations=3", "--set", "width=4"],
    }


def make():
    answers = {"agents": {}, "baselines": {}, "runs": {}}
    SAVED.mkdir()
    for name, (env_name, settings) in agents().items():
        agent = SDPI(**TINY | settings).learn(env_of(env_name))
        agent.save(SAVED / name)
        answers["agents"][name] = {"env": env_name, **answers_of(agent, env_of(env_name))}
    for name, (algorithm, env_name) in baselines().items():
        sizes = {} if algorithm == "direct" else {"net_arch": [4], "checkpoints": 1}
        agent = make_baseline(algorithm, env_of(env_name), **BASELINES[algorithm], **sizes)
        agent.save(SAVED / name)
        answers["baselines"][name] = {"env": env_name, **answers_of(agent, env_of(env_name))}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("plant.py").write_text(RUN_PROBLEM)
        for name, words in run_folders().items():
            main(["train", *words, "--out", name])
            main(["audit", name, "--baselines", "zero", "--episodes", "3", "--out", "audit"])
            shutil.copytree(name, SAVED / name, ignore=shutil.ignore_patterns("tensorboard"))
            answers["runs"][name] = json.loads(Path("audit/audit.json").read_text())
    objects = surface.instances(SAVED).items()
    attributes = {kind: [name for name in dir(one) if not name.startswith("_")] for kind, one in objects}
    settings = dict(vars(SDPI()._settings))
    public = {"signatures": surface.signatures(), "attributes": attributes, "flags": surface.flags()}
    for name, tables in (("answers", answers), ("surface", public | {"settings": settings})):
        rows = {
            key: ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in t.items()) for key, t in tables.items()
        }
        body = ",\n".join(f' "{key}": {{\n{text}\n }}' for key, text in rows.items())
        (HERE / f"{name}.json").write_text(f"{{\n{body}\n}}\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    make()

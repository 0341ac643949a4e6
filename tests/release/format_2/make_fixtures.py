"""How this folder was made. It stands for the release at commit 563aaef, so never make it again.

From the root of a checkout of that commit, with `tests/release` copied over its own:

    PYTHONPATH=.:tests python tests/release/format_2/make_fixtures.py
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
from release.make_fixtures import RUN_PROBLEM
from release.problems import FEATURED, env_of

from sdpi_rl import SDPI, ControlEnv, make_baseline
from sdpi_rl.cli import main

HERE = Path(__file__).resolve().parent
SAVED = HERE / "saved"
TINY = {"seed": 0, "steps": 3, "hidden": [4, 4], "batch_size": 64}
POINTS = 6
AGENT_FACTS = ("h", "N", "dt", "seed", "converged", "diagnosis", "num_timesteps", "gap", "gap_note", "policy_kind")


def answers_of(agent, env):
    """What the agent does at a few observations, and for a Problem its control and value at the same points."""
    observations = np.array([env.reset(seed=seed)[0] for seed in range(POINTS)])
    record = {}
    if isinstance(env.unwrapped, ControlEnv):
        problem = env.unwrapped.problem
        moving, t = problem.dim, np.zeros(POINTS)
        if problem.horizon < np.inf:
            observations[:, -1] = np.linspace(1, 0.05, POINTS)
            t = problem.horizon * (1 - observations[:, -1].astype(float))
        record = {"t": t, "x": observations[:, :moving].astype(float)}
        if problem.parameters is not None:
            record["p"] = observations[:, moving : moving + problem.parameters.dim].astype(float)
        point = tuple(record.values())
        record["control"] = agent.control(*point)
        if isinstance(agent, SDPI):
            record["value"] = agent.value(*point)
    record |= {"observations": observations, "actions": agent.predict(observations)[0]}
    facts = (*(AGENT_FACTS if isinstance(agent, SDPI) else ("name",)), "training_seconds", "env_steps")
    record = {key: value.tolist() for key, value in record.items()}
    return record | {"facts": {name: np.asarray(getattr(agent, name)).tolist() for name in facts}}


def agents():
    """File name -> the name of its environment, and the settings."""
    return {name: (name, {}) for name in [*FEATURED, "box", "finite", "kinked", "periodic"]} | {
        "greedy": ("box", {"guides": False}),
        "chain": ("chain", {"target_gap": None}),
        "learned": ("box", {"dynamics": "learned", "transitions": 200}),
        "pendulum": ("pendulum", {"transitions": 400, "target_gap": None}),
        "cartpole": ("cartpole", {"transitions": 400, "target_gap": None}),
    }


def make():
    answers = {"agents": {}, "baselines": {}, "runs": {}}
    SAVED.mkdir()
    for name, (env_name, settings) in agents().items():
        agent = SDPI(**TINY | settings).learn(env_of(env_name))
        agent.save(SAVED / name)
        answers["agents"][name] = {"env": env_name, **answers_of(agent, env_of(env_name))}
    for name, env_name in {"direct": "box", "direct_set_point": "set_point"}.items():
        agent = make_baseline("direct", env_of(env_name), iterations=5, width=4)
        agent.save(SAVED / name)
        answers["baselines"][name] = {"env": env_name, **answers_of(agent, env_of(env_name))}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("plant.py").write_text(RUN_PROBLEM)
        main(["train", "plant.py", "--set", "steps=3", "--set", "hidden=[4, 4]", "--out", "run_python"])
        main(["audit", "run_python", "--baselines", "zero", "--episodes", "3", "--out", "audit"])
        shutil.copytree("run_python", SAVED / "run_python", ignore=shutil.ignore_patterns("tensorboard"))
        answers["runs"]["run_python"] = json.loads(Path("audit/audit.json").read_text())
    shutil.copytree("agents", HERE / "shipped")
    objects = surface.instances(SAVED).items()
    public = {
        "signatures": surface.signatures(),
        "attributes": {kind: [name for name in dir(one) if not name.startswith("_")] for kind, one in objects},
        "flags": surface.flags(),
        "settings": dict(vars(SDPI()._settings)),
    }
    for name, tables in (("answers", answers), ("surface", public)):
        rows = {
            key: ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in t.items()) for key, t in tables.items()
        }
        body = ",\n".join(f' "{key}": {{\n{text}\n }}' for key, text in rows.items())
        (HERE / f"{name}.json").write_text(f"{{\n{body}\n}}\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    make()

"""The public surface as data: names, signatures, attributes and command-line flags."""

import argparse
import importlib
import inspect
from unittest import mock

import numpy as np
from release.problems import cart

import sdpi_rl
from sdpi_rl.cli import main

MODULES = ("sdpi_rl", "sdpi_rl.theory", "sdpi_rl.theory.certificates")


def parameters(function):
    """[name, kind, default] for each. The default is its repr, or None when there is none."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("sdpi_rl")


def signatures():
    """ "module:name" or "module:Class.method" -> its parameters, or None for what is not called."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, key = getattr(module, name), f"{module.__name__}:{name}"
            is_warning = inspect.isclass(thing) and issubclass(thing, Warning)
            found[key] = parameters(thing) if callable(thing) and not is_warning else None
            if inspect.isclass(thing):
                found |= {f"{key}.{method}": listed for method, listed in methods(thing).items()}
    return found


def methods(cls):
    members = {name: getattr(cls, name) for name in dir(cls) if not name.startswith("_")}
    return {name: parameters(member) for name, member in members.items() if callable(member) and is_ours(member)}


def flags():
    """Subcommand -> flag or positional -> [default, nargs, choices]. The key "" holds those of `sdpi` itself."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse:
        try:
            main([])
        except SystemExit:
            parser = parse.call_args.args[0]
    commands = next(action.choices for action in parser._actions if action.dest == "command")
    return {
        command: {
            name: [action.default, action.nargs, list(action.choices or ())]
            for action in each._actions
            for name in action.option_strings or [action.dest]
        }
        for command, each in {"": parser, **commands}.items()
    }


def instances(saved):
    """One of each kind of object that the public functions hand out."""
    env = sdpi_rl.ControlEnv(cart(), 0.1)
    agent = sdpi_rl.SDPI.load(saved / "box.zip")
    x, u = np.split(np.random.default_rng(0).uniform(-1, 1, (60, 2)), 2, axis=1)
    transitions = sdpi_rl.Transitions(0 * x[:, 0], x, u, x + 0.01 * (u - x), 0.01)
    return {
        "SDPI": agent,
        "ModelReport": sdpi_rl.SDPI.load(saved / "learned.zip").model_report,
        "GridSolver": sdpi_rl.GridSolver(0.5).learn(env),
        "Problem": env.problem,
        "Box": sdpi_rl.Box([0], [1]),
        "Ball": sdpi_rl.Ball(1, 2),
        "Finite": sdpi_rl.Finite([0, 1]),
        "Ring": sdpi_rl.Ring(),
        "ControlEnv": env,
        "ControlVectorEnv": sdpi_rl.ControlVectorEnv(env.problem, 2, 0.1),
        "Transitions": transitions,
        "Report": sdpi_rl.audit(agent, env, ["zero"], 2),
        "baseline": sdpi_rl.load_baseline(saved / "direct.zip", env),
    }

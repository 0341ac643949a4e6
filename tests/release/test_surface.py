"""A program written against any release still finds every name, argument, default, attribute and flag."""

import importlib
import json
import operator
from pathlib import Path

import pytest
from release import surface

from sdpi_rl import SDPI

HERE = Path(__file__).parent


@pytest.fixture(params=[HERE, HERE / "format_2"], ids=["13efb68", "563aaef"])
def released(request):
    return json.loads((request.param / "surface.json").read_text())


def broken_calls(old, new):
    """The parameters of `old` that a caller can no longer pass as before, and new ones that must be passed."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = [name for name, kind, default in new if default is None and not kind.startswith("VAR")]
    broken = [name for name in broken if name not in [entry[0] for entry in old]]
    for place, (name, kind, default) in enumerate(old):
        if name.startswith("_"):
            continue
        if kind.startswith("VAR"):
            kept = any(entry[1] == kind for entry in new)
        else:
            kept = name in now and default in (None, now[name][2])
            kept = kept and (kind == "KEYWORD_ONLY" or now[name][:2] == (place, kind))
        broken += [] if kept else [name]
    return broken


def test_a_changed_signature_is_noticed():
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert not broken_calls(old, surface.parameters(lambda a, b=1, d=0, *, e=3, c=2: 0))
    assert broken_calls(old, surface.parameters(lambda d, a, b=1, *, c=3: 0)) == ["d", "a", "b", "c"]


def test_every_name_takes_the_same_arguments(released):
    broken = {}
    for key, old in released["signatures"].items():
        module, name = key.split(":")
        thing = operator.attrgetter(name)(importlib.import_module(module))
        if old is not None and (names := broken_calls(old, surface.parameters(thing))):
            broken[key] = names
    assert not broken


def test_every_setting_is_still_taken(released):
    assert not SDPI(**released["settings"]).converged


def test_every_attribute_is_still_there(released):
    objects = surface.instances(HERE / "saved")
    wanted = [(kind, name) for kind, names in released["attributes"].items() for name in names]
    assert not [(kind, name) for kind, name in wanted if not hasattr(objects[kind], name)]


def test_every_flag_is_still_there(released):
    flags = surface.flags()
    for command, listed in released["flags"].items():
        for flag, (default, count, choices) in listed.items():
            assert flags[command][flag][:2] == [default, count], (command, flag)
            assert set(choices) <= set(flags[command][flag][2]) or not flags[command][flag][2], (command, flag)

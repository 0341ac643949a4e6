"""What a saved baseline was trained on, as text, and whether an environment is the same.

The first release wrote that text under the user's NumPy print options, so its numbers are compared as numbers.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from sdpi_rl.problem import Problem

_NUMBER = re.compile(r"(?<![\w.])[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf)")
_NUMPY_DEFAULTS: Any = {
    "precision": 8,
    "threshold": 1000,
    "edgeitems": 3,
    "linewidth": 75,
    "suppress": False,
    "infstr": "inf",
    "sign": "-",
    "floatmode": "maxprec",
    "legacy": False,
}
_SPACES = "observations", "actions"  # Gymnasium prints these to any precision; a `Box` always shows four digits


def problem_fit(problem: Problem, radius: int | None) -> dict[str, Any]:
    with np.printoptions(**_NUMPY_DEFAULTS):
        shape = f"Problem(dim={problem.dim}, controls={problem.controls}, horizon={problem.horizon:g})"
        return {"problem": shape, "domain": repr(problem.domain), "radius": radius}


def spaces_fit(env: Any) -> dict[str, Any]:
    with np.printoptions(**_NUMPY_DEFAULTS):
        return dict(zip(_SPACES, (str(env.observation_space), str(env.action_space))))


def _reads_the_same(saved: str, present: str, precisions: range) -> bool:
    words = [re.findall(r"[A-Za-z]\w*", _NUMBER.sub("", text)) for text in (saved, present)]
    old, new = ([float(number) for number in _NUMBER.findall(text)] for text in (saved, present))
    if len(old) != len(new) and "..." in saved + present:  # other parts of a long array were left out
        old = old[:1] + old[-1:]
        new = new[:1] + new[-1:]
    roundings = [{b, *(float(f"{b:.{digits}{style}}") for digits in precisions for style in "ef")} for b in new]
    is_near = [np.isclose(a, list(options), rtol=1e-6, atol=0).any() for a, options in zip(old, roundings)]
    return words[0] == words[1] and len(old) == len(new) and all(is_near)


def is_same_fit(saved: dict[str, Any], present: dict[str, Any]) -> bool:
    """Whether the two differ by no more than NumPy's print options can make them."""
    return saved.keys() == present.keys() and all(
        _reads_the_same(str(saved[key]), str(text), range(1, 8) if key in _SPACES else range(4, 5))
        for key, text in present.items()
    )

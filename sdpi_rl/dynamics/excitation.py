"""What a set of data can show, and what it cannot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdpi_rl.dynamics.layout import Variable
from sdpi_rl.dynamics.transitions import Transitions

# The part of a product of two standardised variables that is not linear in them is 1 when they vary independently.
# In a step test it is about the noise, as a share of the response.
_SEPARATE = 0.15
_STEP = 0.1  # of a control's range: a smaller change may be noise
_MOST_STEPS = 2  # up and down again
_REST = 0.1  # of a step test: so much of it must come before the step, to tell the control's effect from an offset


def unexcited_pairs(variables: Sequence[Variable], z: np.ndarray) -> set[tuple[int, int]]:
    """The pairs (input, other variable) whose product the data z (V, n) cannot tell from a sum.

    That is so when one of the two varied at only one value of the other, as in a step test.
    """
    kinds = np.array([variable.kind for variable in variables])
    inputs = np.isin(kinds, ("control", "parameter"))
    # A few wild states would otherwise hide how well the rest vary.
    z = np.where(inputs[:, None], z, z.clip(*np.quantile(z, [0.02, 0.98], axis=1, keepdims=True)))
    varies = (np.ptp(z, axis=1) > 0) & (kinds != "flag")
    z = (z - z.mean(1, keepdims=True)) / (z.std(1, keepdims=True) + 1e-100)
    together, skew, square = (a @ b.T / z.shape[1] for a, b in ((z, z), (z * z, z), (z * z, z * z)))
    linear = (skew**2 + skew.T**2 - 2 * together * skew * skew.T) / np.maximum(1 - together**2, 1e-9)
    unseen = (square - together**2 - linear < _SEPARATE**2) & np.outer(inputs & varies, varies)
    return {(int(i), int(j)) for i, j in np.argwhere(unseen) if i != j}


def is_step_test(data: Transitions) -> bool:
    """Whether the data are a run or two in which the controls only stepped, once or twice."""
    if data.rates is not None or data.starts.sum() > _MOST_STEPS:
        return False
    changes = np.abs(np.diff(data.controls, axis=0)) / np.ptp(data.controls, axis=0)
    steps = changes > _STEP
    return bool(((steps.sum(0) <= _MOST_STEPS) & (np.where(steps, changes, 0).sum(0) > 1 / 2)).all())


def from_rest(data: Transitions) -> Transitions:
    """A step test, led by enough steps at rest. They are added only if those before the step show no movement.

    Many logs begin with the step. They show the offset plus the control's effect, and neither of them alone.
    """
    stepped = (np.abs(data.controls - data.controls[0]) > _STEP * np.ptp(data.controls, axis=0)).any(1)
    before = int(stepped.argmax())
    added = int(_REST * len(data)) - before
    noise = np.diff(data.next_states - data.states, axis=0).std(0) / np.sqrt(6)  # of a second difference
    if added <= 0 or (np.abs(data.next_states[:before] - data.states[0]) > 5 * noise).any():
        return data
    data = data.take(np.append(np.zeros(added, dtype=int), np.arange(len(data))))
    data.next_states[:added] = data.states[0]
    return replace(data, times=data.times - data.dt[0] * np.maximum(added - np.arange(len(data)), 0))

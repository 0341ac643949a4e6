from types import SimpleNamespace

import numpy as np
import pytest

from sdpi_rl.dynamics import Transitions


def pairs(data):
    return np.column_stack([data.states, data.controls, data.next_states, data.dt]).tolist()


def test_ragged_runs_are_never_joined():
    data = Transitions.from_trajectories(
        [[0, 1, 3], [3.5], [4, 6]], [[10, 11, 12], [15], [20, 21]], [[1, 2], [9], [3, 9]]
    )
    assert pairs(data) == [[10, 1, 11, 1], [11, 2, 12, 2], [20, 3, 21, 2]]


def test_episodes_are_cut_where_their_flags_say():
    minari = SimpleNamespace(observations=np.array([[0.0], [1], [2]]), actions=[5, 6], terminations=[False, True])
    stream = {"observations": [10, 11, 20, 21], "actions": [1, 2, 3, 4], "truncations": [0, 1, 0, 0]}
    expected = [[0, 5, 1, 0.5], [1, 6, 2, 0.5], [10, 1, 11, 0.5], [20, 3, 21, 0.5]]
    assert pairs(Transitions.from_episodes([minari, stream], dt=0.5)) == expected


def test_missing_values_are_counted():
    with pytest.warns(UserWarning, match="1 for a missing value"):
        data = Transitions.from_arrays([1, 2, 3], [0, np.nan, 1], [2, 3, 4], dt=0.1)
    assert (pairs(data), data.dropped) == ([[1, 0, 2, 0.1], [3, 1, 4, 0.1]], {"a missing value": 1})


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Transitions.from_arrays([1, 2], [0], [2, 3], 0.1), "controls must have 2 rows"),
        (lambda: Transitions.from_arrays([1, 2], [0, 1], [2, 3], 0), "dt must be above 0"),
        (lambda: Transitions.from_labels([[1, 2]], [0], [[1]]), "rates must have the shape of states"),
        (lambda: Transitions.from_trajectories([[0, 1]], [], []), "the same runs"),
        (lambda: Transitions.from_trajectories([[0]], [[1]], [[1]]), "no transitions"),
        (lambda: Transitions.from_episodes([{"observations": {"a": [1]}, "actions": [1]}], 1), "Flatten dict"),
    ],
)
def test_bad_arrays_name_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()

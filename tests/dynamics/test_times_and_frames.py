"""Every constructor reads time alike, and a table in memory reads like a file."""

import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.io

from sdpi_rl.dynamics import Transitions

SECONDS = 1.5 * np.arange(6)
X, U, P = np.random.default_rng(0).normal(size=(3, 6)).round(4)
SPANS = pd.to_timedelta(SECONDS, unit="s")
DATES = pd.Timestamp("2024-03-31 00:59:57") + SPANS
TIMES = {
    "numbers": SECONDS,
    **{unit: DATES.to_numpy().astype(f"datetime64[{unit}]") for unit in ("ns", "us", "ms")},
    "over a change to summer time": DATES.tz_localize("UTC").tz_convert("Europe/Berlin"),
    "a column with its own index": pd.Series(DATES, index=range(7, 13)),
    "datetime": list(DATES.to_pydatetime()),
    "time of day": list(DATES.time),
    "timedelta64": SPANS.to_numpy().astype("timedelta64[ms]"),
    "pandas durations": SPANS,
    "timedelta": list(SPANS.to_pytimedelta()),
    "written by pandas": [str(span) for span in SPANS],
    "written in ISO 8601": [span.isoformat() for span in SPANS],
    "written with a unit": [f"{1000 * second:g} ms" for second in SECONDS],
}
COLUMNS = {"states": "x", "controls": "u", "parameters": "p"}


def table(data):
    return np.column_stack([data.times, data.dt, data.states, data.controls, data.parameters, data.next_states])


EXPECTED = np.column_stack([SECONDS[:-1], np.diff(SECONDS), X[:-1], U[:-1], P[:-1], X[1:]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TIMES)
def test_every_constructor_reads_seconds(name, tmp_path):
    times = TIMES[name]
    frame = pd.DataFrame({"t": list(times), "x": X, "u": U, "p": P})
    frame.to_csv(tmp_path / "log.csv")
    for data in (
        Transitions.from_trajectories(times, X, U, parameters=P),
        Transitions.from_trajectories([times], [X], [U[:-1]], parameters=[P[:-1]]),
        Transitions.from_arrays(X[:-1], U[:-1], X[1:], np.diff(SPANS), times[:-1], parameters=P[:-1]),
        Transitions.from_dataframe(frame, time="t", **COLUMNS),
        Transitions.from_dataframe(frame.set_index("t"), time="t", **COLUMNS),
        Transitions.from_csv(tmp_path / "log.csv", time="t", **COLUMNS),
    ):
        np.testing.assert_allclose(table(data), EXPECTED)
    np.testing.assert_allclose(Transitions.from_labels(X, U, X, times).times, SECONDS)


@pytest.mark.parametrize("dt", [datetime.timedelta(seconds=1.5), np.timedelta64(1500, "ms"), pd.Timedelta("1.5s")])
def test_a_step_may_be_a_duration(dt):
    for data in (
        Transitions.from_arrays(X, U, X, dt),
        Transitions.from_episodes([{"observations": X, "actions": U}], dt),
        Transitions.from_dataframe({"x": X, "u": U}, states="x", controls="u", dt=dt),
    ):
        np.testing.assert_allclose(data.dt, 1.5)


def test_durations_as_python_writes_them_pass_a_day():
    written = [str(datetime.timedelta(hours=22 + k)) for k in range(6)]
    assert Transitions.from_trajectories(written, X, U).dt.tolist() == [3600] * 5


@pytest.mark.parametrize("step", [1 / 86400, 5 / 1440, 1 / 24, 1])
def test_day_numbers_are_pointed_out_at_any_step(step):
    with pytest.warns(UserWarning, match="rates are per day"):
        Transitions.from_trajectories(45356 + step * np.arange(6), X, U)


@pytest.mark.filterwarnings("error")
def test_a_frame_as_a_spreadsheet_gives_it():
    mixed = pd.Series([X[0], *(str(x).replace(".", ",") for x in X[1:])], dtype=object)
    frame = pd.DataFrame({" X ": mixed, "u": pd.array(U, dtype="Float64"), "p": P, "run": "a"}).set_index(DATES)
    both = pd.concat([frame, frame.assign(run="b").shift(1, freq="D")])
    data = Transitions.from_dataframe(both, episode="run", **COLUMNS)
    np.testing.assert_allclose(table(data), np.vstack([EXPECTED] * 2))
    assert data.parameter_names == ("p",)


def test_gaps_in_a_frame_cost_only_their_transitions():
    frame = pd.DataFrame({"t": DATES.where(SECONDS < 7), "x": X, "u": pd.array([None, *U[1:]]), "p": P})
    with pytest.warns(UserWarning, match="2 for a missing value"):
        np.testing.assert_allclose(table(Transitions.from_dataframe(frame, time="t", **COLUMNS)), EXPECTED[1:4])


@pytest.mark.parametrize("version", ["4", "5"])
def test_a_matlab_file_is_named_and_its_way_in_works(tmp_path, version):
    scipy.io.savemat(path := tmp_path / "log.mat", {"t": SECONDS, "x": X, "u": U, "p": P}, format=version)
    with pytest.raises(ValueError, match=r"MATLAB file.*scipy\.io\.loadmat.*from_dataframe"):
        Transitions.from_csv(path, time="t", **COLUMNS)
    np.testing.assert_allclose(table(Transitions.from_dataframe(scipy.io.loadmat(path), time="t", **COLUMNS)), EXPECTED)


@pytest.mark.parametrize(("start", "reader"), [(b"PK\x03\x04", "read_excel"), (b"PAR1\x15\x04", "read_parquet")])
def test_other_formats_are_named_with_their_reader(tmp_path, start, reader):
    (path := tmp_path / "log.csv").write_bytes(start + bytes(range(256)))
    with pytest.raises(ValueError, match=f"{reader}.*from_dataframe"):
        Transitions.from_csv(path, time="t", **COLUMNS)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"t": SECONDS, "y": X}, r"no column called 'x'.*'y'"),
        ({"t": SECONDS, "x": [*X[:5], "off"]}, "row 5, column 'x': 'off' is not a number"),
        ({"t": SECONDS, "x": DATES}, "row 0, column 'x'.*is not a number"),
        ({"t": [*map(str, SPANS[:5]), "7"], "x": X}, "row 5, column 't': '7' is not a duration"),
    ],
)
def test_a_bad_frame_names_its_cause(columns, cause):
    with pytest.raises(ValueError, match=cause):
        Transitions.from_dataframe(pd.DataFrame(columns | {"u": U, "p": P}), time="t", **COLUMNS)


def test_dates_are_not_states_or_steps():
    with pytest.raises(ValueError, match=r"states must.*dates"):
        Transitions.from_arrays(DATES, U, X, 1)
    with pytest.raises(ValueError, match="dt must hold numbers or durations"):
        Transitions.from_arrays(X, U, X, DATES)

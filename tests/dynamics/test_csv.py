from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from sdpi_rl.dynamics import Transitions

RANDOM = np.random.default_rng(0)
LENGTHS = {"a": 14, "b": 9}
ROWS = [[run, 0.25 * k, *RANDOM.normal(size=3).round(4).tolist()] for run, n in LENGTHS.items() for k in range(n)]
EXPECTED = [[0.25, *a[2:], *b[2:4]] for a, b in pairwise(ROWS) if a[0] == b[0]]
HEADER = "run,t,Höhe,v,u"
LINES = [",".join(map(str, row)) for row in ROWS]
CLEAN = "\n".join([HEADER, *LINES]) + "\n"


def read(tmp_path, content, **changes):
    (path := tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    arguments = {"time": "t", "states": ["Höhe", "v"], "controls": ["u"], "episode": "run"} | changes
    data = Transitions.from_csv(path, **arguments)
    return sorted(np.column_stack([data.dt.round(6), data.states, data.controls, data.next_states]).tolist())


def with_lines(lines):
    return "\n".join([HEADER, *lines])


def with_dates(form, start=datetime(2024, 3, 5, 23, 59, 58)):
    stamps = [(start + timedelta(seconds=row[1])).strftime(form).replace(".000000", "") for row in ROWS]
    return with_lines(",".join([row[0], stamp, *map(str, row[2:])]) for row, stamp in zip(ROWS, stamps))


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman", "cp850")},
    "stray byte": b"caf\xe9\n" + CLEAN.encode(),
    "decimal commas": "sep=;\r\n" + CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
    "quoted decimal commas": '"' + CLEAN.strip().replace(",", '";"').replace(".", ",").replace("\n", '"\n"') + '"',
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "# " + CLEAN.replace(",", "   "),
    "titles": "Rig 2, run 7\n\n" + with_lines([",s,m,m/s,N", *LINES[:5], "", ",,,,", HEADER, *LINES[5:], "End"]),
    "header case": CLEAN.replace(HEADER, " RUN, T ,HÖHE , V,U"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "iso dates": with_dates("%Y-%m-%dT%H:%M:%S.%f+02:00"),
    "day first over midnight": with_dates("%d/%m/%Y %H:%M:%S.%f"),
    "month first over midnight": with_dates("%m/%d/%Y %H:%M:%S.%f"),
    "times of day": with_dates("%H:%M:%S.%f", datetime(2024, 3, 5, 9, 59, 58)),
    "row twice": with_lines([*LINES[:4], *LINES[3:]]),
    "rows swapped": with_lines([*LINES[:3], LINES[4], LINES[3], *LINES[5:]]),
    "row too late": with_lines([*LINES[:3], *LINES[4:], LINES[3]]),
    "row too early": with_lines([LINES[8], *LINES[:8], *LINES[9:]]),
    "newest first": with_lines(LINES[::-1]),
    "shuffled": with_lines(RANDOM.permutation(LINES)),
    "interleaved": with_lines(sorted(LINES, key=lambda line: line.split(",")[1])),
    "label reused": CLEAN.replace("b,", "a,"),
    "label once": with_lines(line if ",0.0," in line else line[1:] for line in LINES),
    "last control blank": with_lines([*LINES[:-1], LINES[-1].rpartition(",")[0]]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME)
def test_saved_another_way_gives_the_same_transitions(tmp_path, name):
    assert read(tmp_path, SAME[name]) == sorted(EXPECTED)


def test_runs_are_found_without_their_column_and_steps_without_a_clock(tmp_path):
    assert read(tmp_path, CLEAN, episode=None) == sorted(EXPECTED)
    assert read(tmp_path, CLEAN, time=None, dt=0.25) == sorted(EXPECTED)
    cyrillic = CLEAN.replace("Höhe", "угол").encode("cp1251")
    assert read(tmp_path, cyrillic, states=["угол", "v"]) == sorted(EXPECTED)


@pytest.mark.parametrize(("column", "lost"), [(0, []), (1, [4, 5]), (2, [4, 5]), (4, [5])])
@pytest.mark.parametrize("gap", ["", "NA", "#N/A"])
def test_a_missing_cell_costs_only_the_transitions_it_touches(tmp_path, recwarn, column, lost, gap):
    cells = LINES[5].split(",")
    cells[column] = gap
    found = read(tmp_path, with_lines([*LINES[:5], ",".join(cells), *LINES[6:]]))
    assert found == sorted(row for k, row in enumerate(EXPECTED) if k not in lost)
    assert [f"{len(lost)} for a missing value" in str(w.message) for w in recwarn] == [True] * bool(lost)


def test_no_transition_spans_a_lost_row(tmp_path):
    with pytest.warns(UserWarning, match="1 for a gap in time"):
        assert read(tmp_path, with_lines(LINES[:5] + LINES[6:])) == sorted(EXPECTED[:4] + EXPECTED[6:])


def test_spreadsheet_day_numbers_are_pointed_out(tmp_path):
    lines = [",".join(map(str, [row[0], 45356 + row[1] / 86400, *row[2:]])) for row in ROWS]
    with pytest.warns(UserWarning, match="rates are per day"):
        read(tmp_path, with_lines(lines))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("Höhe", "height"), "no column called 'Höhe'.*'height'"),
        (CLEAN.replace(str(ROWS[2][3]), "fast"), "line 4, column 'v': 'fast' is not a number"),
        (CLEAN.replace(".", ","), "line 2 has 9 cells, but the header has 5"),
        (CLEAN.replace(HEADER, HEADER + ",v"), "'v' is named twice"),
        ("run;t;Höhe;v;u\na;0;1,250;2,500;1\na;1;1,750;2,125;0\n", "line 2.*two ways.*decimal="),
        (with_lines(f"a,0{k}/02/2024,1,{k},3" for k in range(1, 9)), "day first or month first"),
        (with_lines(f"a,{k // 4},1,{k},3" for k in range(40)), "repeat a time.*dt="),
        (HEADER, "no rows"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)


def test_the_options_settle_what_is_ambiguous(tmp_path):
    content = "run;t;Höhe;v;u\na;01/02/2024;1,250;2,500;1\na;02/02/2024;1,750;2,125;0\n"
    assert read(tmp_path, content, decimal=",", time_format="%d/%m/%Y") == [[86400, 1.25, 2.5, 1, 1.75, 2.125]]
    assert read(tmp_path, content, decimal=".", time_format="%m/%d/%Y") == [[31 * 86400, 1250, 2500, 1, 1750, 2125]]


def test_a_file_too_large_for_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("sdpi_rl.limits.MAX_LOG_BYTES", 10)
    (tmp_path / "log.csv").write_text("t,x,u\n0,1,2\n1,2,3\n")
    with pytest.raises(ValueError, match=r"above the limit.*from_dataframe"):
        Transitions.from_csv(tmp_path / "log.csv", states=["x"], controls=["u"], time="t")

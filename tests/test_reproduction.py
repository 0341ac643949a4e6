from benchmarks.paper import __main__ as paper
from benchmarks.paper.rows import error, near


def test_an_experiment_runs_by_name_once_and_a_failure_shows(tmp_path, capsys, monkeypatch):
    assert paper.main(["monotonicity", "--out", str(tmp_path)]) == 0
    table = (tmp_path / "table.md").read_text(encoding="utf-8")
    assert table.count("| monotonicity | reduced |") == table.count("| agrees |") == 3 and "| lqr | not run" in table
    assert (tmp_path / "monotonicity-reduced.png").exists()

    monkeypatch.setitem(paper.EXPERIMENTS, "monotonicity", lambda full, axes: 1 / 0)
    assert paper.main(["monotonicity", "--out", str(tmp_path)]) == 0
    assert paper.main(["monotonicity", "--out", str(tmp_path), "--again"]) == 1
    assert "| monotonicity | not run" in (tmp_path / "table.md").read_text(encoding="utf-8")


def test_a_disagreement_is_reported():
    assert [error("", ours, 1).verdict for ours in (0.5, 1.2, 2, float("nan"))] == [
        "better",
        "agrees",
        *["DISAGREES"] * 2,
    ]
    assert near("", 0.52, 0.5, 0.01).verdict == "DISAGREES"

import csv

import pytest

import meshtailor
from support_cases import BAR, RANDOM, RUN_CASE, SQUARE, changed, saved, summary_in

SWEPT = changed(
    BAR, diffusion__source="q", diffusion__conductivity="k", sweep={"q": [6, 12, 24], "k": [1, 2]}
)


def table_in(folder):
    with (folder / "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_every_combination_is_one_row_on_any_number_of_ranks(mpirun, tmp_path):
    meshtailor.run(SWEPT, tmp_path / "one", plots=False)
    rows = table_in(tmp_path / "one")
    assert [(row["q"], row["k"]) for row in rows] == [(q, k) for q in ("6", "12", "24") for k in "12"]
    assert [float(row["total"]) for row in rows] == pytest.approx([0.5, 0.25, 1, 0.5, 2, 1])
    assert (
        mpirun(2, RUN_CASE, saved(SWEPT, tmp_path), "--out", tmp_path / "two", "--no-plots").returncode == 0
    )
    assert table_in(tmp_path / "two") == rows


def test_ranks_that_outnumber_the_runs_share_them(mpirun, tmp_path):
    case = changed(SQUARE, boundary__right__value="top", sweep={"top": [1, 3]})
    assert mpirun(3, RUN_CASE, saved(case, tmp_path), "--out", tmp_path / "out", "--no-plots").returncode == 0
    runs = summary_in(tmp_path / "out")["sweep"]
    assert [run["ranks"] for run in runs] == [2, 1]
    assert [run["outputs"]["middle"] for run in runs] == pytest.approx([0.75, 1.75])


def test_a_sampled_case_can_be_swept():
    first, second = meshtailor.run(changed(BAR | RANDOM, diffusion__source="q", sweep={"q": [1, 2]})).summary[
        "sweep"
    ]
    assert second["statistics"]["total"]["mean"] == pytest.approx(2 * first["statistics"]["total"]["mean"])


def test_one_bad_combination_stops_the_sweep_before_it_starts(tmp_path):
    with pytest.raises(meshtailor.InputError, match=r"must be positive.*q = 6, k = -1"):
        meshtailor.run(changed(SWEPT, sweep__k=[1, -1]), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_resuming_keeps_finished_runs_and_does_the_rest(tmp_path):
    meshtailor.run(SWEPT, tmp_path, plots=False)
    rows, kept = table_in(tmp_path), summary_in(tmp_path / "run-001")
    (tmp_path / "run-002" / "summary.json").unlink()
    meshtailor.run(SWEPT, tmp_path, plots=False, resume=True)
    assert table_in(tmp_path) == rows and summary_in(tmp_path / "run-001") == kept


def test_names_from_users_are_not_spreadsheet_formulas(tmp_path):
    meshtailor.run(SWEPT | {"outputs": {'=1+1,"é"': {"kind": "energy"}}}, tmp_path, plots=False)
    assert float(table_in(tmp_path)[0]['\'=1+1,"é"']) == pytest.approx(3)

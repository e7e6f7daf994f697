import numpy as np
import pytest
import pyvista

import meshtailor
from meshtailor import InputError
from meshtailor.report.folder import ResultFolder
from support_cases import BAR, RANDOM, SQUARE, changed, contents, saved, summary_in


def run(case, folder, **options):
    return meshtailor.run(case, folder, plots=False, **options)


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_vtk_interpolates_the_solution_at_its_full_degree(degree, tmp_path):
    table = {"exact": f"(x + 2*y)^{degree}", "degree": degree}
    result = run(SQUARE | {"diffusion": table, "boundary": {"all": {"value": "exact"}}}, tmp_path)
    grid = pyvista.read(tmp_path / "solution.vtu")
    assert grid.n_cells == result.grid().n_cells == 18
    cell, x = grid.GetCell(7), [0.0] * 3
    weights = [0.0] * cell.GetNumberOfPoints()
    cell.EvaluateLocation(pyvista._vtk.reference(0), [0.23, 0.41, 0], x, weights)
    value = grid["u"][grid.get_cell(7).point_ids] @ weights
    assert value == pytest.approx((x[0] + 2 * x[1]) ** degree, rel=1e-10)
    assert result.field()(np.array(x)[:, None]) == pytest.approx([value], rel=1e-10)


def test_the_stored_case_and_mesh_give_the_same_run(tmp_path):
    first = run(saved(SQUARE, tmp_path), tmp_path / "out").summary
    assert first == summary_in(tmp_path / "out")
    assert (tmp_path / "out" / "history.csv").read_text().splitlines() == ["step,cells,dofs", "0,18,35"]
    for case in (tmp_path / "out" / "case.toml", SQUARE | {"mesh": {"file": tmp_path / "out" / "mesh.msh"}}):
        assert meshtailor.run(case).summary["outputs"] == pytest.approx(first["outputs"], rel=1e-12)


def test_results_are_replaced_only_on_request_and_leave_nothing_stale(tmp_path):
    run(BAR | RANDOM, tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already holds results"):
        run(BAR, tmp_path)
    assert contents(tmp_path) == before
    run(BAR, tmp_path, overwrite=True)
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"case.toml", "summary.json", "history.csv", "solution.vtu", "mesh.msh", "notes.txt"}


def test_bad_input_found_late_puts_the_earlier_results_back(tmp_path):
    run(SQUARE, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="balance"):
        run(SQUARE | {"boundary": {}}, tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_the_user_s_own_files_are_never_replaced(tmp_path):
    with pytest.raises(InputError, match=r"case\.toml was not written by meshtailor"):
        run(saved(BAR, tmp_path), tmp_path, overwrite=True)
    with pytest.raises(InputError, match="it is a file"):
        run(BAR, tmp_path / "case.toml")


@pytest.mark.parametrize("key", ["random__length", "sampling__seed", "mesh__cells"])
def test_resuming_refuses_a_changed_case(key, tmp_path):
    run(BAR | RANDOM, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"changed.*{key.replace('__', '.')}"):
        run(changed(BAR | RANDOM, **{key: 5}), tmp_path, resume=True)
    assert contents(tmp_path) == before


def test_resuming_refuses_a_changed_mesh_file(tmp_path):
    run(SQUARE, tmp_path / "mesh")
    case = SQUARE | {"mesh": {"file": tmp_path / "mesh" / "mesh.msh"}}
    run(case, tmp_path / "out")
    run(changed(SQUARE, mesh__diagonal="left"), tmp_path / "mesh", overwrite=True)
    with pytest.raises(InputError, match=r"mesh\.file differs"):
        run(case, tmp_path / "out", resume=True)


def test_two_runs_cannot_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("meshtailor.report.lock.PATIENCE", 0.0)
    with ResultFolder(tmp_path, {}, "", False, False), pytest.raises(InputError, match="another run"):
        run(BAR, tmp_path, overwrite=True)

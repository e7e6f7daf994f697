import warnings
from dataclasses import replace

import meshio
import numpy as np
import pytest

from meshtailor.errors import MeshtailorWarning
from meshtailor.meshing.files.read import read_mesh
from meshtailor.meshing.files.write import write_msh
from meshtailor.meshing.generate import geo_mesh, polygon_mesh
from meshtailor.meshing.gmsh_session import gmsh_model
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.select import split_where
from support_mesh import PLATE, PLATE_MEASURES, SLIT, assert_valid, labels_of, measures, written


def round_trip(mesh, path):
    write_msh(mesh, path)
    back = read_mesh(path)
    assert np.array_equal(back.points, mesh.points)
    assert np.array_equal(back.cells, mesh.cells)
    names = {group.name for group in mesh.region_groups + mesh.edge_groups}
    opened = meshio.gmsh.read(path)
    assert set(opened.field_data) == names
    assert sum(len(block) for block in opened.cells if block.dim == mesh.dim) == len(mesh.cells)
    with gmsh_model() as gmsh:
        gmsh.merge(str(path))
        assert {gmsh.model.getPhysicalName(*group) for group in gmsh.model.getPhysicalGroups()} >= names
        assert sum(map(len, gmsh.model.mesh.getElements(mesh.dim)[1])) == len(mesh.cells)
    return back


def test_exact_curves_and_overlapping_groups_come_back(tmp_path):
    mesh = geo_mesh(written(tmp_path, PLATE), 1.0)
    mesh = split_where(mesh, [(labels_of(mesh.edge_groups, "hole"), lambda x: x[1] > 1.1)])[0]
    back = round_trip(bisect(mesh, 1)[0], tmp_path / "la pièce.msh")
    assert_valid(back)
    assert measures(back) == pytest.approx(PLATE_MEASURES, rel=1e-12)


def test_an_interior_line_without_a_name_comes_back(tmp_path):
    mesh = geo_mesh(written(tmp_path, PLATE), 1.0)
    mesh = replace(mesh, edge_groups=())
    assert len(round_trip(mesh, tmp_path / "a.msh").edges) == len(mesh.edges)


def test_a_slit_with_tiny_cells_stays_open(tmp_path):
    mesh = polygon_mesh(SLIT, 0.7, ["upper face", "côté", "côté", "côté", "côté", "côté", "lower face"])
    for _ in range(60):
        mesh = bisect(mesh, 2 * (mesh.cells == 0).any(axis=1))[0]
    with warnings.catch_warnings(action="ignore", category=MeshtailorWarning):
        back = round_trip(mesh, tmp_path / "slit.msh")
    assert_valid(back)
    assert measures(back) == pytest.approx({"region 1": 4, "upper face": 1, "lower face": 1, "côté": 8})
    assert len(np.unique(back.edge_labels)) == 7


def test_an_interval_comes_back(tmp_path):
    round_trip(IntervalMesh(np.array([0, 1e-20, 0.1, 1 / 3])), tmp_path / "line.msh")

import os
import warnings

import dolfinx.io
import meshio
import numpy as np
import pytest
from mpi4py import MPI

from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.files.read import describe_file, read_mesh
from meshtailor.meshing.files.xdmf import load_h5py
from meshtailor.meshing.mapping import area
from meshtailor.meshing.topology import corner_vertices
from support_mesh import PLATE, PLATE_MEASURES, assert_valid, fan_disc, measures, written
from support_mesh_files import ABAQUS, SQUARES, TAGGED, TAGS, by_gmsh, by_meshio, mutated, tagged_samples

load_h5py()  # meshio writes XDMF with it

BLOCK = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n'


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return tagged_samples(tmp_path_factory.mktemp("samples"))


@pytest.fixture(scope="module")
def every_format(samples):
    folder = samples["text.msh"].parent
    script = BLOCK + 'Physical Surface("é") = {1}; Physical Curve("rim") = {1:4};'
    extra = [by_gmsh(script, folder / f"new{binary}.msh", Binary=binary) for binary in (0, 1)]
    return [*samples.values(), *extra, written(folder, ABAQUS, "parts.inp")]


def test_every_format_gives_the_same_mesh_and_tags(samples, capfd):
    for path in samples.values():
        mesh = read_mesh(path)
        assert_valid(mesh)
        assert np.array_equal(mesh.points[mesh.cells], SQUARES.points[SQUARES.cells]), path.name
        assert np.array_equal(mesh.regions, TAGS)
        assert measures(mesh) == pytest.approx(TAGGED), path.name
        assert len(corner_vertices(mesh)) == 6
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"MshFileVersion": 2.2, "order": 2}, 1e-3),
        ({"MshFileVersion": 4.1, "order": 5, "SaveAll": 1, "SaveParametric": 1}, 1e-6),
        ({"MshFileVersion": 4.1, "parts": 3}, 5e-2),
    ],
)
def test_gmsh_files_keep_overlapping_groups_and_curved_edges(tmp_path, binary, options, tolerance):
    mesh = read_mesh(by_gmsh(PLATE, tmp_path / "plate.msh", 0.25, Binary=binary, **options))
    assert_valid(mesh)
    assert measures(mesh) == pytest.approx(PLATE_MEASURES, rel=tolerance)
    assert len(mesh.curves) == (2 if "order" in options else 0)


def test_abaqus_files_from_gmsh(tmp_path):
    found = measures(read_mesh(by_gmsh(PLATE, tmp_path / "plate.inp", 0.25, order=2, SaveGroupsOfNodes=1)))
    assert {name: found[name] for name in PLATE_MEASURES} == pytest.approx(PLATE_MEASURES, rel=1e-3)


def test_abaqus_instances_sets_surfaces_and_materials(tmp_path):
    mesh = read_mesh(written(tmp_path, ABAQUS, "parts.inp"))
    assert measures(mesh) == pytest.approx({"Rubber": 2, "Lower half": 0.5, "Held": 1, "Load": 2})
    assert np.unique(mesh.points[:, 0].round(12)).tolist() == [0, 0.5, 1, 2, 2.5, 3]


def test_xdmf_from_dolfinx_with_a_grid_for_each_set_of_tags(tmp_path, samples):
    mesh = read_mesh(samples["text.msh"])
    shared, cells = distribute(mesh, MPI.COMM_SELF), np.arange(len(mesh.cells), dtype=np.int32)
    left = dolfinx.mesh.locate_entities_boundary(shared.domain, 1, lambda x: x[0] == 0)
    sides, regions = (
        dolfinx.mesh.meshtags(shared.domain, 1, left, 5),
        dolfinx.mesh.meshtags(shared.domain, 2, cells, mesh.regions[shared.cells].astype(np.int32)),
    )
    sides.name, regions.name = "sides", "regions"
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(shared.domain)
        file.write_meshtags(regions, shared.domain.geometry)
        file.write_meshtags(sides, shared.domain.geometry)
    assert measures(read_mesh(tmp_path / "mesh.xdmf")) == pytest.approx(TAGGED)


def test_six_node_triangles_from_dolfinx_keep_their_curves(tmp_path):
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "disc.xdmf", "w") as file:
        file.write_mesh(distribute(fan_disc(12), MPI.COMM_SELF, 2).domain)
    assert area(read_mesh(tmp_path / "disc.xdmf")) == pytest.approx(np.pi, rel=2e-4)


def test_clockwise_cells_and_unused_nodes(tmp_path):
    cells = SQUARES.cells.copy()
    cells[::2] = cells[::2, ::-1]
    path = by_meshio(tmp_path / "a.vtu", points=np.vstack([SQUARES.points, [np.nan, 9]]), cells=cells)
    assert_valid(read_mesh(path))
    facts = describe_file(path)
    assert [facts[key] for key in ("clockwise_cells", "unused_nodes", "vertices", "area", "holes")] == [
        8,
        1,
        15,
        2,
        0,
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_files_as_windows_saves_them(tmp_path, every_format, encoding):
    for path in every_format:
        if path.stem not in ("binary", "hdf", "new1"):
            copy = tmp_path / f"mon modèle{path.suffix.upper()}"
            copy.write_text(path.read_text("utf-8").rstrip(), encoding, newline="\r\n")
            assert measures(read_mesh(copy)) == measures(read_mesh(path))


def moved(vertex, to):
    points = np.pad(SQUARES.points, [(0, 0), (0, 1)])
    points[vertex] = to
    return {"points": points}


def added(*corners):
    """SQUARES with one more triangle, whose corners are old vertices or new points."""
    new = [corner for corner in corners if isinstance(corner, tuple)]
    cell = [15 + new.index(corner) if corner in new else corner for corner in corners]
    return {"points": np.vstack([SQUARES.points, *new]), "cells": np.vstack([SQUARES.cells, cell])}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (moved(6, (0.25, 0, 0)), "degenerate"),
        (moved(6, (1.4, 0.4, 0)), "overlapping"),
        (moved(6, (np.nan, 0, 0)), "not a finite number"),
        (moved(6, (0.5, 0.5, 0.1)), "not flat.*z runs from 0 to 0.1"),
        (added(0, 6, 1), "duplicate"),
        (added(0, 6, (0.1, 0.3)), "non-manifold"),
        (added((0.1, 0.1), (3.0, 0.1), (0.1, 0.4)), "overlapping"),
        (added((0.0, 0.0), (0.5, 0.0), (0.5, 0.5)), "overlapping"),
        (added(0, 1, 99), "does not exist"),
    ],
)
def test_faulty_cells_are_refused_by_name(tmp_path, changes, message):
    with pytest.raises(InputError, match=rf"bad\.vtu.*{message}"):
        read_mesh(by_meshio(tmp_path / "bad.vtu", **changes))


def test_parts_that_touch_without_sharing_nodes_are_reported(tmp_path):
    with pytest.warns(MeshtailorWarning, match="share no edge"):
        read_mesh(by_meshio(tmp_path / "a.vtu", **added((2.0, 0.0), (3.0, 0.0), (2.0, 1.0))))


@pytest.mark.parametrize("ending", ["msh", "vtk", "vtu", "inp", "mesh", "xdmf"])
def test_volume_cells_are_refused(tmp_path, ending):
    mesh = meshio.Mesh(moved(0, 0)["points"], [("triangle", SQUARES.cells[2:]), ("tetra", [[0, 1, 6, 5]])])
    meshio.write(tmp_path / f"mixed.{ending}", mesh, "gmsh22" if ending == "msh" else None)
    with pytest.raises(InputError, match="3D mesh"):
        read_mesh(tmp_path / f"mixed.{ending}")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "3 1 0\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n", "FreeFEM.*savemesh"),
        ("a.mesh", "MFEM mesh v1.0\n\ndimension\n2\n", "MFEM.*PrintVTK"),
        ("a.1.node", "3 2 0 1\n1 0 0 1\n", "Triangle.*gmsh"),
        ("a.1.ele", "1 3 0\n1 1 2\n", "Triangle.*gmsh"),
        ("a.unv", "    -1\n  2411\n", r"UNV.*gmsh a\.unv"),
        ("a.msh", "$NOD\n3\n", r"format 1.*gmsh a\.msh"),
    ],
)
def test_formats_that_are_not_read_are_named_with_a_way_to_convert(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read_mesh(written(tmp_path, text, name))


@pytest.mark.parametrize("ending", ["msh", "vtk", "vtu", "inp", "mesh", "xdmf", "xml", "txt"])
def test_a_script_under_the_name_of_a_mesh_is_not_run(tmp_path, ending):
    with pytest.raises(InputError, match=r"is not|no ending"):
        read_mesh(written(tmp_path, f'Printf("ran") > "{tmp_path}/ran.txt";\n{BLOCK}', f"script.{ending}"))
    assert not (tmp_path / "ran.txt").exists()


def test_files_that_are_missing_empty_or_too_large(tmp_path):
    path = tmp_path / "a.msh"
    with pytest.raises(InputError, match="does not exist"):
        read_mesh(path)
    for size, message in ((0, "empty"), (3 * 1024**3, "limit")):
        path.touch()
        os.truncate(path, size)
        with pytest.raises(InputError, match=message):
            read_mesh(path)


def test_a_count_beyond_the_file_is_refused(tmp_path, samples):
    for name in ("text.msh", "medit.mesh", "text.vtk", "dolfin.xml", "inline.xdmf"):
        text = samples[name].read_text().replace("15", "150000000000", 1)
        with pytest.raises(InputError, match="truncated"):
            read_mesh(written(tmp_path, text, name))


def test_a_truncated_file_is_never_partly_read(every_format):
    for path in every_format:
        data, whole = path.read_bytes(), read_mesh(path)
        cut = path.with_stem("cut")
        for length in range(0, len(data) - 8, len(data) // 23):
            cut.write_bytes(data[:length])
            try:
                mesh = read_mesh(cut)
            except InputError:
                continue
            assert np.array_equal(mesh.cells, whole.cells)
            # A legacy VTK file that ends just before its cell data is a complete file.
            assert measures(mesh) == measures(whole) or (
                path.suffix == ".vtk" and b"CELL_DATA" not in data[:length]
            )


def test_a_flat_abaqus_file_cut_between_elements_is_refused(tmp_path):
    path = tmp_path / "flat.inp"
    meshio.write(path, meshio.Mesh(SQUARES.points, [("triangle", SQUARES.cells)]))
    assert area(read_mesh(path)) == 2
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-8]))
    with pytest.raises(InputError, match="truncated"):
        read_mesh(path)


def test_damaged_files_are_refused_or_give_a_valid_mesh(every_format):
    rng = np.random.default_rng(0)
    for path in every_format * 30:
        copy = path.with_stem("damaged")
        copy.write_bytes(mutated(path.read_bytes(), rng))
        with warnings.catch_warnings(action="ignore", category=MeshtailorWarning):
            try:
                mesh = read_mesh(copy)
            except InputError as error:
                assert copy.name in str(error)
            else:
                assert_valid(mesh)


def test_hdf5_is_read_after_a_solver_has_been_loaded(tmp_path, mpirun):
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(SQUARES.points, [("triangle", SQUARES.cells)]))
    code = "import meshtailor.equations.problems, meshtailor.meshing.files.read as r; "
    done = mpirun(1, "-c", code + "print(len(r.read_mesh('a.xdmf').cells))", cwd=tmp_path)
    assert done.stdout.split() == [str(len(SQUARES.cells))], done.stderr

import pickle
import signal

import gmsh
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.meshing.describe import describe, smallest_angle
from meshtailor.meshing.generate import geo_mesh, polygon_mesh
from meshtailor.meshing.mapping import area, cross, side_lengths
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.remesh import remesh
from meshtailor.meshing.topology import boundary_labels
from meshtailor.meshing.untangle import folded_cells
from support_mesh import PLATE, PLATE_MEASURES, SLIT, assert_valid, labels_of, measures, written

L_SHAPE = np.array([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]])
SQUARE = """
h = 0.25;
Point(1) = {0, 0, 0, h}; Point(2) = {1, 0, 0, h}; Point(3) = {1, 1, 0, h}; Point(4) = {0, 1, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
OCC = 'SetFactory("OpenCASCADE");\n'


@pytest.mark.parametrize("corners", [L_SHAPE, L_SHAPE[::-1]])
def test_a_polygon_has_its_area_sides_and_size(corners):
    mesh = polygon_mesh(corners, 0.2, ["a", "b", "wall", "wall", "c", "d"])
    assert_valid(mesh)
    assert area(mesh) == pytest.approx(3)
    lengths = np.hypot(*(np.roll(corners, -1, axis=0) - corners).T)
    assert measures(mesh)["wall"] == pytest.approx(lengths[2] + lengths[3])
    assert np.median(side_lengths(mesh)) == pytest.approx(0.2, rel=0.1)
    assert smallest_angle(mesh) > 30


def test_cells_grow_away_from_many_short_sides():
    angles = np.arange(300) * 2 * np.pi / 300
    mesh = polygon_mesh(np.column_stack([np.cos(angles), np.sin(angles)]), 0.2)
    assert side_lengths(mesh).max() == pytest.approx(0.2, rel=0.35)
    assert smallest_angle(mesh) > 20


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_the_unit_of_length_does_not_change_a_polygon_mesh(unit):
    mesh, scaled = polygon_mesh(L_SHAPE, 0.2), polygon_mesh(L_SHAPE * unit, 0.2 * unit)
    assert np.array_equal(mesh.cells, scaled.cells)
    assert scaled.points / unit == pytest.approx(mesh.points, abs=1e-12)


@pytest.mark.parametrize(("size", "angle", "way"), [(0.3, 0, 1), (5, 0, 1), (0.17, 0.7, -1)])
def test_the_faces_of_a_slit_share_only_the_tip(size, angle, way):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    mesh = polygon_mesh(np.array(SLIT) * [1, way] @ turn, size)
    assert_valid(mesh)
    assert area(mesh) == pytest.approx(4)
    assert boundary_labels(mesh) == set(range(1, 8))
    shared = np.intersect1d(mesh.edges[mesh.edge_labels == 1], mesh.edges[mesh.edge_labels == 7])
    assert mesh.points[shared].tolist() == [[0, 0]]


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_random_star_shaped_polygons_are_filled(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(4, 20)
    angles = 2 * np.pi * (np.arange(count) + 0.9 * rng.random(count)) / count
    corners = rng.uniform(0.2, 1, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = polygon_mesh(corners, rng.uniform(0.15, 2))
    assert_valid(mesh)
    assert area(mesh) == pytest.approx(cross(corners, np.roll(corners, -1, axis=0)).sum() / 2)


@pytest.mark.parametrize(
    ("corners", "size", "message"),
    [
        ([[0, 0], [2, 2], [2, 0], [0, 1]], 0.5, "sides 1 and 3 intersect"),
        ([[0, 0], [1, 1], [3, 3], [3, -1], [1, 1], [0, 2]], 0.5, "mesh.polygon"),
        ([[0, 0], [1, 0], [2, 0], [1, 0], [1, 1], [0, 1]], 0.3, "mesh.polygon"),
        ([[0, 0], [1, 0], [0, 1]] * 2, 0.3, "mesh.polygon"),
        ([[0, 0], [1, 0], [0, 1], [0, 0]], 0.5, "leave out the last"),
        ([[0, 0], [1, 1], [2, 2]], 0.5, "no area"),
        ([[0, 0], [1, np.nan], [0, 1]], 0.5, "finite"),
        (L_SHAPE, 1e-200, "limit"),
        (L_SHAPE, 0, "positive"),
    ],
)
def test_bad_polygons_are_refused(corners, size, message):
    with pytest.raises(InputError, match=message):
        polygon_mesh(corners, size)


@pytest.mark.parametrize(("unit", "size"), [(1, None), (1, 0.3), (1, 50), (1e-4, 0.5), (1e5, 0.5)])
def test_a_script_gives_exact_curves_and_overlapping_groups(tmp_path, unit, size, capfd):
    mesh = geo_mesh(written(tmp_path, PLATE.replace("s = 1;", f"s = {unit};")), size and size * unit)
    mesh = pickle.loads(pickle.dumps(mesh))
    assert_valid(mesh)
    powers = {name: 2 if name in ("steel", "insert", "whole") else 1 for name in PLATE_MEASURES}
    assert {name: value / unit ** powers[name] for name, value in measures(mesh).items()} == pytest.approx(
        PLATE_MEASURES, rel=1e-12
    )
    assert not boundary_labels(mesh) & set(labels_of(mesh.edge_groups, "wire"))
    assert describe(mesh)["holes"] == 1
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_arcs_and_splines_of_the_built_in_kernel(tmp_path, unit):
    script = f"""s = {unit};
    Point(1) = {{0, 0, 0}}; Point(2) = {{s, 0, 0}}; Point(3) = {{0, s, 0}}; Point(4) = {{-s/2, s/2, 0}};
    Line(1) = {{1, 2}}; Circle(2) = {{2, 1, 3}}; Bezier(3) = {{3, 4, 1}};
    Curve Loop(1) = {{1:3}}; Plane Surface(1) = {{1}};"""
    mesh = geo_mesh(written(tmp_path, script), 0.4 * unit)
    assert_valid(mesh)
    assert area(mesh) / unit**2 == pytest.approx(np.pi / 4 + 1 / 6, rel=1e-12)
    assert measures(mesh)["curve 2"] / unit == pytest.approx(np.pi / 2, rel=1e-12)


def test_a_closed_spline_has_one_area_at_every_size(tmp_path):
    script = """Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {1.2, 0.8, 0}; Point(4) = {2, 2, 0};
    Point(5) = {0, 1.5, 0}; Spline(1) = {1:5, 1}; Curve Loop(1) = {1}; Plane Surface(1) = {1};"""
    coarse, fine = (geo_mesh(written(tmp_path, script), size) for size in (3, 0.1))
    assert_valid(coarse)
    assert area(coarse) == pytest.approx(area(fine), rel=1e-5)


@pytest.mark.parametrize("size", [2, 0.33])
@pytest.mark.parametrize("inner", ["0.5, 0, 0, 0.5", "0.005, 0, 0, 0.96"], ids=["cusp", "thin gap"])
def test_cells_between_close_curves_stay_valid(tmp_path, inner, size):
    script = OCC + f"Disk(1) = {{0, 0, 0, 1}}; Disk(2) = {{{inner}}}; Coherence;"
    mesh = geo_mesh(written(tmp_path, script), size)
    rng = np.random.default_rng(0)
    for _ in range(3):
        mesh = bisect(mesh, rng.random(len(mesh.cells)) < 0.5)[0]
    assert not len(folded_cells(mesh))
    assert area(mesh) == pytest.approx(np.pi, rel=1e-12)


def test_both_faces_of_a_curved_crack_follow_the_curve(tmp_path):
    script = (
        SQUARE
        + """Point(5) = {0.25, 0.5, 0, h}; Point(6) = {0.75, 0.5, 0, h}; Point(7) = {0.5, 0.75, 0};
    Circle(5) = {5, 7, 6}; Curve{5} In Surface{1}; Physical Curve(1) = {5}; Mesh 2;
    Plugin(Crack).Dimension = 1; Plugin(Crack).PhysicalGroup = 1; Plugin(Crack).Run;"""
    )
    with pytest.warns(MeshtailorWarning, match="crack"):
        facts = describe(geo_mesh(written(tmp_path, script)))
    assert (facts["area"], facts["boundary_length"]) == pytest.approx((1, 4 + np.pi / 8**0.5), rel=1e-12)


def test_the_scaling_factor_of_a_script_is_applied(tmp_path):
    mesh = geo_mesh(written(tmp_path, OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.ScalingFactor = 1e-3;"), 5e-4)
    assert (area(mesh) * 1e6, len(mesh.edges)) == pytest.approx((np.pi, 13))


def test_size_replaces_the_sizes_of_the_script(tmp_path):
    path = written(tmp_path, SQUARE)
    assert [len(geo_mesh(path, size).edges) for size in (None, 0.5, 0.125)] == [16, 8, 32]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_scripts_as_windows_saves_them(tmp_path, encoding):
    folder = tmp_path / "mes pièces"
    (folder / "sub").mkdir(parents=True)
    (folder / "sub" / "carré.geo").write_text(SQUARE, encoding, newline="\r\n")
    script = 'Include "sub\\carré.geo";\nPhysical Curve("côté bas") = {1};\nMesh 2;\nSave "a.msh";\nExit;'
    (folder / "pièce.geo").write_text(script, encoding, newline="\r\n")
    assert measures(geo_mesh(folder / "pièce.geo")) == pytest.approx({"côté bas": 1})
    assert not list(tmp_path.rglob("*.msh"))


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (SQUARE + "Line(7) = {1 2};", r"part\.geo.*line 6.*syntax error"),
        (SQUARE + "Recombine Surface{1};", "quadrilaterals"),
        (SQUARE + "Extrude {0, 0, 1} { Surface{1}; }", "3D"),
        (SQUARE + "Rotate {{1, 0, 0}, {0, 0, 0}, 1} { Surface{1}; }", "not flat"),
        (SQUARE.replace("0.25", "1e-7"), "limit"),
        (SQUARE + "Mesh.MeshSizeMax = 1e-6;", "limit"),
        (SQUARE + "Mesh.MeshSizeFactor = 1e-6;", "limit"),
        (SQUARE + 'Field[1] = MathEval; Field[1].F = "1e-6"; Background Field = 1;', "limit"),
        (SQUARE.replace("0.25", "1e-7") + "Mesh 2;", "limit"),
        (SQUARE + 'Include "part.geo";', "includes itself"),
        (SQUARE + 'Include "absent.geo";', "absent.geo"),
        (
            SQUARE
            + "Point(5) = {.2, .3, 0}; Point(6) = {.7, .4, 0}; Line(5) = {5, 6}; Physical Curve(1) = {5};",
            "embed",
        ),
        (OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.2};", "overlapping"),
        (SQUARE.replace("{0, 1, 0, h}", "{2, 0.5, 0, h}"), r"curves 2 and 4 .* cross near \(1, 0.25\)"),
        ("Point(1) = {0, 0, 0};", "no surface"),
        ("$MeshFormat\n2.2 0 8\n", "not a Gmsh script"),
    ],
)
def test_bad_scripts_are_refused_and_leave_nothing_behind(tmp_path, script, message):
    with pytest.raises(InputError, match=message):
        geo_mesh(written(tmp_path, script))
    assert len(geo_mesh(written(tmp_path, SQUARE)).edges) == 16


def test_surfaces_that_touch_or_are_left_out_are_reported(tmp_path):
    script = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};"
    with pytest.warns(MeshtailorWarning, match="touch near"):
        geo_mesh(written(tmp_path, script), 0.5)
    with pytest.warns(MeshtailorWarning, match=r"surfaces \[2\]"):
        assert area(geo_mesh(written(tmp_path, script + "Physical Surface(1) = {1};"), 0.5)) == pytest.approx(
            1
        )


def test_a_gmsh_session_of_the_user_is_left_as_it_was(tmp_path, capfd):
    path, handler = written(tmp_path, SQUARE + "Mesh.Smoothing = 3;"), signal.getsignal(signal.SIGINT)
    alone = remesh(geo_mesh(path), 0.2)
    assert signal.getsignal(signal.SIGINT) is handler
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.add("another")
        gmsh.model.setCurrent("mine")
        options = {
            "Mesh.MeshSizeFactor": 0.5,
            "Mesh.RecombineAll": 1,
            "Mesh.Smoothing": 1,
            "General.Terminal": 1,
        }
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        models = gmsh.model.list()
        assert np.array_equal(remesh(geo_mesh(path), 0.2).points, alone.points)
        assert capfd.readouterr() == ("", "")
        assert (gmsh.model.getCurrent(), gmsh.model.list(), gmsh.model.getEntities(2)) == (
            "mine",
            models,
            [(2, 1)],
        )
        assert {name: gmsh.option.getNumber(name) for name in options} == options
        assert not len(gmsh.view.getTags())
    finally:
        gmsh.finalize()

import pickle
import re

import gmsh
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import meshtailor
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


@pytest.mark.parametrize(("angle", "size"), [(1, 0.11), (0, 1)])
def test_a_disc_that_touches_the_wall_is_solved_at_degree_3(tmp_path, angle, size):
    script = f"Disk(1) = {{0, 0, 0, 1}}; Disk(2) = {{0.7*Cos({angle}), 0.7*Sin({angle}), 0, 0.3}}; Coherence;"
    case = {
        "mesh": {"file": str(written(tmp_path, OCC + script)), "size": size},
        "diffusion": {"source": 1, "degree": 3},
        "boundary": {"all": {"value": 0}},
    }
    # u = (1 − r²) / 4
    assert meshtailor.run(case).summary["outputs"]["energy"] == pytest.approx(np.pi / 8, rel=2e-3)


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


@pytest.mark.parametrize(
    ("second", "size"),
    [
        ("{6, 5}; Curve Loop(9) = {5, 6}", 2),
        ("{6, 5}; Curve Loop(9) = {5, 6}", 0.3),
        ("{6, 5}; Curve Loop(9) = {5, 6}", 0.1),
        ("{5, 6}; Curve Loop(9) = {5, -6}", 0.1),
    ],
)
def test_a_slit_that_gmsh_would_close_or_never_mesh_is_refused(tmp_path, monkeypatch, second, size):
    monkeypatch.setattr("meshtailor.meshing.geo_checks.SLIT_SECONDS", 0.5)
    script = f"""Point(1) = {{0, 0, 0}}; Point(2) = {{9, 0, 0}}; Point(3) = {{0, 9, 0}};
    Point(5) = {{2, 2, 0}}; Point(6) = {{2.5, 2, 0}}; Line(5) = {{5, 6}}; Line(6) = {second};
    Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; Line(3) = {{3, 1}}; Curve Loop(1) = {{1:3}};
    Plane Surface(1) = {{1, 9}};"""
    with pytest.raises(InputError, match="curves 5 and 6 lie on each other"):
        geo_mesh(written(tmp_path, script), size)


def test_nothing_passes_from_one_script_to_the_next(tmp_path):
    path = written(tmp_path, f"Macro Plate\n{SQUARE}\nReturn\nCall Plate;\nleft = 1;")
    assert [len(geo_mesh(path, size).edges) for size in (0.5, 0.25, 0.5)] == [8, 16, 8]
    for leftover in ("Call Plate;", SQUARE + "x = left;"):
        with pytest.raises(InputError, match="Unknown"):
            geo_mesh(written(tmp_path, leftover))


@pytest.mark.parametrize(
    "request_",
    [
        "Recombine Surface{1} = 30;",
        "Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 3;",
        "Mesh.Algorithm = 11;",
        "Mesh 2; RecombineMesh;",
        "Mesh.SubdivisionAlgorithm = 1; Mesh.MeshSizeFactor = 2;",
    ],
)
def test_a_script_that_asks_for_quadrilaterals_gets_triangles(tmp_path, request_):
    with pytest.warns(MeshtailorWarning, match="quadrilaterals") as caught:
        mesh = geo_mesh(written(tmp_path, SQUARE + request_))
    assert (len(caught), len(mesh.edges), area(mesh)) == pytest.approx((1, 16, 1))
    assert smallest_angle(mesh) > 35


def test_quadrilaterals_that_gmsh_makes_all_the_same_are_split(tmp_path):
    script = """Point(1) = {1, 0, 0}; Point(2) = {2, 0, 0}; Line(1) = {1, 2};
    made[] = Extrude {{0, 0, 1}, {0, 0, 0}, Pi/2} { Curve{1}; Layers{5}; Recombine; };
    Physical Surface("bend") = {made[1]}; Physical Curve("inlet") = {1};"""
    with pytest.warns(MeshtailorWarning, match="quadrilaterals"):
        mesh = geo_mesh(written(tmp_path, script))
    assert_valid(mesh)
    assert measures(mesh) == pytest.approx({"bend": 0.75 * np.pi, "inlet": 1}, rel=1e-12)


@pytest.mark.parametrize("size", [None, 0.4])
@pytest.mark.parametrize(
    "way", ["PartitionMesh 3;", "Plugin(SimplePartition).NumSlicesX = 3;\nPlugin(SimplePartition).Run;"]
)
def test_a_script_that_partitions_its_mesh(tmp_path, way, size):
    assert measures(geo_mesh(written(tmp_path, f"{PLATE}Mesh 2;\n{way}"), size)) == pytest.approx(
        PLATE_MEASURES
    )


def test_a_compound_is_kept_only_where_it_keeps_the_geometry(tmp_path):
    two = (
        SQUARE
        + """Point(5) = {1, 0.5, 0}; Point(6) = {1.5, 0.5, 0, h};
    Circle(5) = {2, 5, 6}; Circle(6) = {6, 5, 3}; Curve Loop(2) = {5, 6, -2}; Plane Surface(2) = {2};"""
    )
    mesh = geo_mesh(written(tmp_path, two + "Compound Curve{5, 6}; Compound Surface{1, 2};"))
    assert (measures(mesh)["region 1"], area(mesh)) == pytest.approx((1, 1 + np.pi / 8), rel=1e-12)
    straight = re.sub(r"Circle(\(\d\) = \{\d), 5", r"Line\1", two) + "Physical Surface(1) = {1, 2};"
    joined, apart = (geo_mesh(written(tmp_path, straight + end)) for end in ("Compound Surface{1, 2};", ""))
    assert area(joined) == pytest.approx(1.25)
    assert len(joined.edges) == len(apart.edges) - 4


#: Thirteen points on a circle, of which the last repeats the first up to rounding.
SURVEY = "For i In {0:12}\nPoint(i + 1) = {Cos(i*Pi/6), Sin(i*Pi/6), 0, 0.3};\nEndFor\n"


@pytest.mark.parametrize("kernel", ["", OCC])
@pytest.mark.parametrize("points", ["1:13, 1", "1:12, 1, 1", "1:5, 5:12, 1"])
def test_a_spline_that_repeats_a_point_is_the_spline_without_it(tmp_path, kernel, points):
    script = kernel + SURVEY + "Spline(1) = {%s}; Curve Loop(1) = {1}; Plane Surface(1) = {1};"
    with pytest.warns(MeshtailorWarning, match="repeats a point"):
        mesh = geo_mesh(written(tmp_path, script % points))
    assert np.array_equal(mesh.points, geo_mesh(written(tmp_path, script % "1:12, 1")).points)
    assert area(mesh) == pytest.approx(np.pi, rel=3e-3)


def test_an_outline_of_lines_that_repeats_its_first_point(tmp_path):
    lines = "For i In {1:13}\nLine(i) = {i, i % 13 + 1};\nEndFor\n"
    mesh = geo_mesh(written(tmp_path, SURVEY + lines + "Curve Loop(1) = {1:13}; Plane Surface(1) = {1};"))
    assert_valid(mesh)
    assert area(mesh) == pytest.approx(3)


def test_a_line_through_several_points_is_reported(tmp_path):
    with pytest.warns(MeshtailorWarning, match="cut the corners of Line 1"):
        geo_mesh(
            written(tmp_path, SURVEY + "Line(1) = {1:12, 1}; Curve Loop(1) = {1}; Plane Surface(1) = {1};")
        )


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
        (SQUARE + "Spline(7) = {1:3};\nLine(8) = {1 2};", r"part\.geo.*line 7.*syntax error"),
        (
            "x = absent;\n" + 'SystemCall "kill -SEGV $PPID";',
            r"abruptly.*'part.geo', line 1: Unknown variable",
        ),
        (SQUARE + 'SystemCall "kill -SEGV $PPID";', r"part\.geo: Gmsh ended abruptly \(Segmentation"),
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
    path = written(tmp_path, SQUARE + "Mesh.Smoothing = 3;")
    alone = remesh(geo_mesh(path), 0.2)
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

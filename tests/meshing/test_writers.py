"""What Gmsh, DOLFINx, PyVista and meshio write is read back."""

import dolfinx.io
import meshio
import numpy as np
import pytest
import pyvista
from mpi4py import MPI
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.meshing.describe import describe
from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.files.read import read_mesh
from meshtailor.meshing.files.xdmf import load_h5py
from meshtailor.meshing.mapping import area
from support_mesh import PLATE, PLATE_MEASURES, assert_valid, fan_disc, measures, written
from support_mesh_files import SQUARES, TAGGED, TAGS, by_gmsh, by_meshio

h5py = load_h5py()

DISC = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};
Physical Surface("disc", 4) = {1}; Physical Curve("rim", 2) = {1};
"""


def split(path):
    """The mesh of a file with quadrilaterals, which must give one warning."""
    with pytest.warns(MeshtailorWarning, match="quadrilaterals") as caught:
        mesh = read_mesh(path)
    assert len(caught) == 1
    assert_valid(mesh)
    return mesh


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"MshFileVersion": 2.0}),
        ("a.msh", {"MshFileVersion": 2.2, "SaveParametric": 1}),
        ("a.msh", {"MshFileVersion": 2.2, "SaveParametric": 1, "Binary": 1}),
        ("a.msh", {"MshFileVersion": 4.0}),
        ("a.msh", {"MshFileVersion": 4.0, "SaveParametric": 1, "SaveAll": 1, "parts": 2}),
        ("a.msh", {"MshFileVersion": 4.1, "Binary": 1, "order": 4}),
        ("a.msh", {"MshFileVersion": 4.1, "order": 3, "SecondOrderIncomplete": 1}),
        ("a.vtk", {}),
        ("a.vtk", {"Binary": 1}),
        ("a.inp", {"SaveGroupsOfNodes": 1}),
        ("a.mesh", {"SaveElementTagType": 2}),
    ],
)
@pytest.mark.parametrize("recombine", [0, 1])
def test_gmsh(tmp_path, name, options, recombine):
    options = {"order": 2, "RecombineAll": recombine, "RecombinationAlgorithm": 0} | options
    mesh = (split if recombine else read_mesh)(by_gmsh(DISC, tmp_path / name, 0.3, **options))
    found = measures(mesh)
    keys = ("disc", "rim") if name in ("a.msh", "a.inp") else ("region 4", "curve 2")
    assert [found[key] for key in keys] == pytest.approx([np.pi, 2 * np.pi], rel=1e-4)


@pytest.mark.parametrize("name", ["a.msh", "a.inp"])
def test_quadrilaterals_keep_groups_that_overlap(tmp_path, name):
    path = by_gmsh(PLATE, tmp_path / name, 0.25, 2, RecombineAll=1, MshFileVersion=2.2, SaveGroupsOfNodes=1)
    found = measures(split(path))
    assert {name: found[name] for name in PLATE_MEASURES} == pytest.approx(PLATE_MEASURES, rel=1e-3)


def test_names_of_format_2_0_have_no_dimension(tmp_path):
    text = by_gmsh(DISC, tmp_path / "a.msh", MshFileVersion=2.2).read_text()
    old = text.replace('1 2 "rim"', '2 "rim"').replace('2 4 "disc"', '4 "disc"').replace("2.2 0 8", "2 0 8")
    assert measures(read_mesh(written(tmp_path, old, "old.msh"))) == measures(read_mesh(tmp_path / "a.msh"))


@pytest.mark.parametrize("ending", ["msh", "vtk", "vtu", "mesh", "xdmf"])
@pytest.mark.parametrize("turn", range(4))
def test_darts_and_collapsed_quadrilaterals_among_triangles(tmp_path, ending, turn):
    points = np.array([[0, 0, 0], [4, 0, 0], [1, 1, 0], [0, 4, 0], [4, 4, 0]], dtype=float)
    quadrilaterals = np.roll([[0, 3, 2, 1], [1, 4, 2, 2]], turn, axis=1)
    tags = {"gmsh:physical" if ending == "msh" else "medit:ref": [np.array([3]), np.array([1, 2])]}
    mesh = meshio.Mesh(points, [("triangle", [[2, 4, 3]]), ("quad", quadrilaterals)], cell_data=tags)
    meshio.write(tmp_path / f"a.{ending}", mesh, "gmsh22" if ending == "msh" else None)
    assert measures(split(tmp_path / f"a.{ending}")) == {"region 1": 4, "region 2": 6, "region 3": 6}


def test_a_quadrilateral_that_crosses_itself_is_refused(tmp_path):
    meshio.write(
        tmp_path / "a.vtu",
        meshio.Mesh([[0, 0, 0], [2, 0, 0], [0, 1, 0], [1.0, 1, 0]], [("quad", [[0, 1, 2, 3]])]),
    )
    with pytest.raises(InputError, match="overlapping"), pytest.warns(MeshtailorWarning):
        read_mesh(tmp_path / "a.vtu")


def test_the_fourth_side_of_an_abaqus_quadrilateral(tmp_path):
    text = """*Node\n1, 0, 0\n2, 2, 0\n3, 2, 1\n4, 0, 1\n*Element, type=CPS4R, elset=Plate\n1, 1, 2, 3, 4
    *Surface, name=Left\n1, S4\n*Nset, nset=Corner\n1, 2, 3\n"""
    assert measures(split(written(tmp_path, text, "a.inp"))) == pytest.approx(
        {"Plate": 2, "Left": 1, "Corner": 3}
    )


def test_quadrilaterals_of_legacy_dolfin(tmp_path):
    text = """<dolfin><mesh celltype="quadrilateral" dim="2"><vertices size="4">
    <vertex index="0" x="0" y="0"/><vertex index="1" x="2" y="0"/>
    <vertex index="2" x="0" y="1"/><vertex index="3" x="2" y="1"/></vertices>
    <cells size="1"><quadrilateral index="0" v0="0" v1="1" v2="2" v3="3"/></cells></mesh></dolfin>"""
    assert area(split(written(tmp_path, text, "a.xml"))) == 2


@pytest.mark.parametrize("binary", [False, True])
def test_meshio_in_gmsh_format_4_0(tmp_path, binary):
    mesh = meshio.Mesh(np.pad(SQUARES.points, [(0, 0), (0, 1)]), [("triangle", SQUARES.cells)])
    meshio.gmsh.write(tmp_path / "a.msh", mesh, "4.0", binary)
    assert np.array_equal(read_mesh(tmp_path / "a.msh").cells, SQUARES.cells)


@pytest.mark.parametrize("kind", [np.int8, np.uint16, np.int32, np.uint64, np.float32])
def test_meshio_with_tags_of_any_type(tmp_path, kind):
    mesh = meshio.Mesh(
        np.pad(SQUARES.points, [(0, 0), (0, 1)]),
        [("triangle", SQUARES.cells.astype(np.int32))],
        cell_data={"region": [TAGS.astype(kind)]},
    )
    for name, file_format in (("a.vtk", "vtk"), ("b.vtk", "vtk42"), ("a.vtu", "vtu")):
        meshio.write(tmp_path / name, mesh, file_format)
        assert np.array_equal(read_mesh(tmp_path / name).regions, TAGS)


def test_meshio_with_raw_binary_xdmf(tmp_path):
    assert measures(read_mesh(by_meshio(tmp_path / "a.xdmf", data_format="Binary"))) == pytest.approx(TAGGED)


def test_a_vtu_file_whose_points_have_no_z(tmp_path):
    text = by_meshio(tmp_path / "a.vtu", binary=False).read_text()
    numbers = " ".join(map(str, SQUARES.points.flat))
    plane = f'<Points><DataArray type="Float64" NumberOfComponents="2">{numbers}</DataArray>'
    text = text[: text.index("<Points>")] + plane + text[text.index("</Points>") :]
    assert measures(read_mesh(written(tmp_path, text, "a.vtu"))) == pytest.approx(TAGGED)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_dolfinx_triangles(tmp_path, degree):
    with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(distribute(fan_disc(12), MPI.COMM_SELF, degree).domain)
    for name in ("a_p0_000000.vtu", "a000000.pvtu"):
        assert area(read_mesh(tmp_path / name)) == pytest.approx(np.pi if degree > 1 else 3, rel=2e-4)


@pytest.mark.parametrize("degree", [1, 3])
def test_dolfinx_quadrilaterals(tmp_path, degree):
    domain = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2, dolfinx.mesh.CellType.quadrilateral)
    with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "a.pvd", "w") as file:
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("Lagrange", degree))))
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(dolfinx.mesh.meshtags(domain, 2, np.array([1, 4], np.int32), 9), domain.geometry)
    assert describe(split(tmp_path / "a_p0_000000.vtu"))["boundary_length"] == pytest.approx(4)
    assert measures(split(tmp_path / "a.xdmf")) == pytest.approx({"region 9": 1 / 3})


def test_dolfinx_on_two_ranks(tmp_path, mpirun):
    code = """from mpi4py import MPI; import dolfinx.io
with dolfinx.io.VTKFile(MPI.COMM_WORLD, "a.pvd", "w") as file:
    file.write_mesh(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4))"""
    assert mpirun(2, "-c", code, cwd=tmp_path).returncode == 0
    facts = describe(read_mesh(tmp_path / "a000000.pvtu"))
    assert [facts[key] for key in ("cells", "vertices", "boundary_length")] == pytest.approx([32, 25, 4])
    with pytest.warns(MeshtailorWarning, match="one rank's piece"):
        read_mesh(tmp_path / "a_p0_000000.vtu")


@pytest.mark.parametrize("binary", [False, True])
def test_pyvista(tmp_path, binary):
    grid = pyvista.read(by_meshio(tmp_path / "source.vtu", "region"))
    grid.point_data["u"], grid.field_data["note"] = grid.points, ["text"]
    grid.get_data_range("region")  # which adds METADATA to a legacy file
    surface = grid.extract_surface(algorithm="dataset_surface")
    for name, each in (("a.vtk", grid), ("a.vtu", grid), ("b.vtk", surface), ("b.vtp", surface)):
        each.save(tmp_path / name, binary=binary)
        assert measures(read_mesh(tmp_path / name)) == pytest.approx(TAGGED), name
    pyvista.ImageData(dimensions=(4, 3, 1)).save(tmp_path / "c.vtk", binary=binary)
    assert area(split(tmp_path / "c.vtk")) == 6


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize("encoded", [False, True])
def test_vtk_with_appended_data(tmp_path, compressor, encoded):
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(pyvista.read(by_meshio(tmp_path / "source.vtu")))
    writer.SetFileName(str(tmp_path / "a.vtu"))
    writer.SetEncodeAppendedData(encoded)
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.Write()
    assert measures(read_mesh(tmp_path / "a.vtu")) == pytest.approx(TAGGED)


def test_opengeosys_selects_one_step_of_each_array(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["m/x"] = [np.pad(SQUARES.points, [(0, 0), (0, 1)]) * scale for scale in (5, 1)]
        file["m/cells"], file["m/tags"] = [SQUARES.cells.ravel()], [0 * TAGS, TAGS]
    text = """<Xdmf><Domain><Grid><Geometry Type="XYZ">
    <DataItem Dimensions="15 3" Format="HDF">a.h5:/m/x|1 0 0:1 1 1:1 15 3:2 15 3</DataItem>
    </Geometry><Topology Dimensions="16" NodesPerElement="3" Type="Triangle">
    <DataItem Dimensions="48" Format="HDF">a.h5:m/cells|0 0:1 1:1 48:1 48</DataItem></Topology>
    <Attribute Center="Cell" Name="MaterialIDs">
    <DataItem Dimensions="16" Format="HDF">a.h5:/m/tags|1 0:1 1:1 16:2 16</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    assert measures(read_mesh(written(tmp_path, text, "a.xdmf"))) == {"region 3": 1, "region 7": 1}

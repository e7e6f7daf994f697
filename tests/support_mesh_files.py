"""One small mesh in every supported format, written by Gmsh, meshio and DOLFINx where they can."""

import meshio
import numpy as np

from meshtailor.meshing.gmsh_session import gmsh_model, set_options
from meshtailor.meshing.structured import rectangle_mesh

#: Two unit squares side by side, with the tags 3 and 7. The left side has the tag 5.
SQUARES = rectangle_mesh([0, 0, 2, 1], [4, 2])
TAGS = np.where(SQUARES.points[SQUARES.cells, 0].mean(axis=1) < 1, 3, 7)
LEFT = SQUARES.edges[SQUARES.edge_labels == 4]
TAGGED = {"region 3": 1, "region 7": 1, "curve 5": 1}

ABAQUS = """*Heading
** Two copies of one part, the second turned and moved
*Part, name=Plate
*Node
1, 0., 0.
2, 1., 0.
3, 1., 1.
4, 0., 1.
9, 0.5, 5.d-1
*Element, type=CPE3H
1, 1, 2, 9
2, 2, 3, 9
3, 3, 4, 9
4, 4, 1, 9
*Nset, nset=_Picked, internal, generate
1, 4, 1
*Elset, elset=_Picked, internal, generate
1, 4, 1
*Solid Section, elset=_Picked, material=Rubber
,
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Plate
*End Instance
*Instance, name=B, part=Plate
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Nset, nset=Held,
 instance=A
1, 4
*Elset, elset=Held, instance=A
4,
*Elset, elset="Lower half", instance=B
1, 2
*Elset, elset=_Load_S1, internal, instance=B
1, 3
*Surface, type=ELEMENT, name=Load
_Load_S1, S1
*End Assembly
"""


def by_gmsh(script, path, size=0.7, order=1, **options):
    """Mesh a script, and save it in the format that the ending and Mesh options give."""
    source = path.with_suffix(".geo")
    source.write_text(script, "utf-8")
    with gmsh_model() as gmsh:
        gmsh.merge(str(source))
        parts = options.pop("parts", 0)
        set_options(gmsh, {f"Mesh.{name}": value for name, value in {"MeshSizeMax": size, **options}.items()})
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        if parts:
            gmsh.model.mesh.partition(parts)
        gmsh.write(str(path))
    return path


def by_meshio(path, name="mat_id", points=SQUARES.points, cells=SQUARES.cells, **options):
    tags = [np.full(len(LEFT), 5), np.resize(TAGS, len(cells))]
    blocks = [("line", LEFT), ("triangle", cells)]
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    meshio.write(path, meshio.Mesh(points, blocks, cell_data={name: tags}), **options)
    return path


def as_dolfin_xml(path):
    def entries(tag, keys, rows):
        rows = [" ".join(f'{key}="{value}"' for key, value in zip(keys, row, strict=True)) for row in rows]
        return f'size="{len(rows)}">\n' + "".join(f"<{tag} {row}/>\n" for row in rows)

    marker = ["cell_index", "local_entity", "value"]
    on_left = SQUARES.points[np.sort(SQUARES.cells), 0] == 0
    sides = [(i, row.argmin(), 5) for i, row in enumerate(on_left) if row.sum() == 2]
    cells = entries("triangle", ["index", "v0", "v1", "v2"], [(i, *c) for i, c in enumerate(SQUARES.cells)])
    path.write_text(f"""<?xml version="1.0"?>
<dolfin><mesh celltype="triangle" dim="2">
<vertices {entries("vertex", ["index", "x", "y"], [(i, *p) for i, p in enumerate(SQUARES.points)])}</vertices>
<cells {cells}</cells>
<domains>
<mesh_value_collection dim="2" {entries("value", marker, [(i, 0, tag) for i, tag in enumerate(TAGS)])}
</mesh_value_collection>
<mesh_value_collection dim="1" {entries("value", marker, sides)}</mesh_value_collection>
</domains></mesh></dolfin>
""")
    return path


def tagged_samples(folder):
    """SQUARES with its tags, by file name."""
    paths = [
        by_meshio(folder / "text.vtk", binary=False),
        by_meshio(folder / "old.vtk", file_format="vtk42", binary=False),
        by_meshio(folder / "binary.vtk"),
        by_meshio(folder / "text.vtu", "MaterialIDs", binary=False),
        by_meshio(folder / "zipped.vtu", "anything"),
        by_meshio(folder / "inline.xdmf", data_format="XML"),
        by_meshio(folder / "hdf.xdmf"),
        by_meshio(folder / "medit.mesh", "medit:ref"),
        by_meshio(folder / "text.msh", "gmsh:physical", file_format="gmsh22", binary=False),
        by_meshio(folder / "binary.msh", "gmsh:physical", file_format="gmsh22"),
        as_dolfin_xml(folder / "dolfin.xml"),
    ]
    return {path.name: path for path in paths}


def mutated(data, rng):
    """The bytes of a file after a few random changes."""
    words = [
        b"-1",
        b"0",
        b"1",
        b"2",
        b"nan",
        b"1e999",
        b"1e300",
        b"0.5",
        b"9" * 11,
        b"9" * 30,
        b"",
        b",",
        b"\xff" * 4,
    ]
    for _ in range(rng.integers(1, 4)):
        separator = [b"\n", b" ", b" ", b'"', b","][rng.integers(5)]
        parts = data.split(separator)
        i, j = rng.integers(len(parts), size=2)
        at = rng.integers(len(data) + 1)
        match rng.integers(6):
            case 0:
                parts[i] = words[rng.integers(len(words))]
            case 1:
                parts[i] = parts[j]
            case 2:
                parts.insert(i, parts[j])
            case 3:
                del parts[i]
            case 4:
                parts = [data[:at] + rng.bytes(1) + data[at + 1 :]]
            case 5:
                parts = [data[:at] + data[at + rng.integers(1, 40) :]]
        data = separator.join(parts)
    return data

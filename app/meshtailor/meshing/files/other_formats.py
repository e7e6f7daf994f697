"""Formats that are not read: how to tell each, and how to convert it."""

import re
from pathlib import Path

from meshtailor.text import decode

_BY_GMSH = "convert it with: gmsh {name} -save -o converted.msh"
#: The name of a format, its endings or how its text starts, and the remedy.
_FORMATS = (
    ("an MFEM mesh", "", r"MFEM ", "convert it in MFEM with Mesh::PrintVTK, which writes a .vtk file"),
    (
        "a FreeFEM mesh",
        "",
        r"\d+\s+\d+\s+\d+ *\n\s*\S+[ \t]+\S+[ \t]+-?\d+ *\n",
        'convert it in FreeFEM with: mesh Th = readmesh("{name}"); savemesh(Th, "converted.mesh");',
    ),
    (
        "a file of Triangle or TetGen",
        ".node .ele .poly .edge",
        "",
        "run triangle with -g, and convert its .off file with: gmsh NAME.off -save -o converted.msh",
    ),
    ("an I-DEAS universal (UNV) mesh", ".unv", r"-1 *\n\s*\d+ *\n", _BY_GMSH),
    ("a Gmsh mesh in format 1 or 3", "", r"\$NOD\s|\$MeshFormat\s+3\b", _BY_GMSH),
    ("a MED, Nastran, OFF or STL mesh", ".med .bdf .nas .off .stl", "", _BY_GMSH),
    ("an ANSYS Fluent mesh", "", r"\(\d+ ", "convert it with: meshio convert -i ansys {name} converted.vtu"),
    (
        "a binary Medit, Netgen, PLY or SU2 mesh",
        ".meshb .vol .ply .su2",
        "",
        "convert it with: meshio convert {name} converted.vtu",
    ),
    ("a ParaView collection", ".pvd", "", "name one of the .pvtu or .vtu files that it lists"),
)


def other_format(data: bytes, path: Path) -> str | None:
    """A message that names the file's format and a way to convert it, if the format is known."""
    head = decode(data[:1024])[0].lstrip()
    by_ending = [each for each in _FORMATS if path.suffix.lower() in each[1].split()]
    for name, _, _, remedy in by_ending or [each for each in _FORMATS if each[2] and re.match(each[2], head)]:
        return f"{path} is {name}, which is not read; {remedy.format(name=path.name)}"
    return None

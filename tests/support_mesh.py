"""Small curved meshes with known geometry, and a check of everything that a mesh promises."""

import numpy as np

from meshtailor.meshing.curves import fit_curve
from meshtailor.meshing.mapping import cell_areas, edge_lengths, edge_map, smallest_jacobians
from meshtailor.meshing.mesh import Group, TriangleMesh
from meshtailor.meshing.topology import boundary_labels, topology


def fan_disc(sectors=6, radius=1.0, centre=(0.0, 0.0)):
    """A disc of `sectors` cells round its centre, made without Gmsh. Its rim is the group "rim"."""
    circle = fit_curve(
        lambda t: centre + radius * np.column_stack([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
    )
    t = np.linspace(0, 1, sectors + 1)
    edges = 1 + np.column_stack([np.arange(sectors), (np.arange(sectors) + 1) % sectors])
    ones = np.ones(sectors, dtype=np.int32)
    return TriangleMesh(
        points=np.vstack([centre, circle(t[:-1])]),
        cells=np.column_stack([0 * ones, edges]),
        regions=ones,
        edges=edges,
        edge_labels=ones,
        edge_parameters=np.column_stack([t[:-1], t[1:]]),
        curves={1: circle},
        edge_groups=(Group(1, "rim", frozenset({1})),),
    )


def assert_valid(mesh):
    """The mesh is conforming and not inverted, and its labels cover and follow its geometry."""
    links = topology(mesh)
    assert (smallest_jacobians(mesh) > 0).all()
    assert len(np.unique(mesh.cells)) == len(mesh.points)
    assert (links.labelled >= 0).all()
    assert len(np.unique(links.labelled)) == len(mesh.edges)
    left, right = mesh.regions[links.edge_cells.T]
    assert (links.rows[links.on_boundary | (left != right)] >= 0).all()
    inside = mesh.edge_labels[~links.on_boundary[links.labelled]]
    assert not boundary_labels(mesh) & set(inside.tolist())
    scale = np.abs(mesh.points).max()
    for label in np.unique(mesh.edge_labels).tolist():
        rows = np.flatnonzero(mesh.edge_labels == label)
        ends = mesh.points[mesh.edges[rows]]
        if label in mesh.curves:
            assert np.abs(mesh.curves[label](mesh.edge_parameters[rows]) - ends).max() < 1e-9 * scale
            middle = mesh.curves[label](mesh.edge_parameters[rows].mean(axis=1))
            assert np.abs(edge_map(mesh, np.array([0.5]), rows)[0][..., 0].T - middle).max() < 1e-9 * scale
        else:
            ends = ends.reshape(-1, 2)
            assert np.linalg.svd(ends - ends.mean(axis=0), compute_uv=False)[1] < 1e-7 * scale
    assert {label for group in mesh.edge_groups for label in group.labels} <= set(mesh.edge_labels.tolist())
    assert {label for group in mesh.region_groups for label in group.labels} <= set(mesh.regions.tolist())


def labels_of(groups, key):
    """The labels of the group with this name or tag."""
    (group,) = (group for group in groups if key in (group.name, group.tag))
    return sorted(group.labels)


def measures(mesh):
    """The area or length of every group, by its name or else its kind and tag."""
    kinds = [
        ("region", mesh.region_groups, mesh.regions, cell_areas(mesh)),
        ("curve", mesh.edge_groups, mesh.edge_labels, edge_lengths(mesh)),
    ]
    return {
        group.name or f"{kind} {group.tag}": sizes[np.isin(labels, list(group.labels))].sum()
        for kind, groups, labels, sizes in kinds
        for group in groups
    }


def written(folder, text, name="part.geo"):
    path = folder / name
    path.write_text(text, "utf-8")
    return path


#: A plate with a hole, a round insert, an embedded line, and groups that overlap.
PLATE = """
SetFactory("OpenCASCADE");
s = 1;
Rectangle(1) = {0, 0, 0, 4*s, 2*s};
Disk(2) = {s, s, 0, 0.4*s};
Disk(3) = {3*s, s, 0, 0.5*s};
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
BooleanFragments{ Surface{4, 3}; Delete; }{}
Point(101) = {2*s, 0.5*s, 0}; Point(102) = {2*s, 1.5*s, 0};
Line(101) = {101, 102};
Curve{101} In Surface{4};
e = 0.05*s;
Physical Surface("steel", 1) = {4};
Physical Surface("insert", 2) = {3};
Physical Surface("whole", 3) = {3, 4};
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -s, e, 2*s + e, s};
Physical Curve("right", 2) = Curve In BoundingBox{4*s - e, -e, -s, 4*s + e, 2*s + e, s};
Physical Curve("hole", 3) = Curve In BoundingBox{0.5*s, 0.5*s, -s, 1.5*s, 1.5*s, s};
Physical Curve("wire", 4) = {101};
Physical Curve("ends", 5) = {Physical Curve{1}, Physical Curve{2}};
"""
PLATE_MEASURES = {
    "steel": 8 - 0.41 * np.pi,
    "insert": 0.25 * np.pi,
    "whole": 8 - 0.16 * np.pi,
    "left": 2,
    "right": 2,
    "hole": 0.8 * np.pi,
    "wire": 1,
    "ends": 4,
}
SLIT = [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [1, -1], [1, 0]]

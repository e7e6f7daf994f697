"""The facts of a mesh, as `meshtailor check` lists them."""

from typing import Any

import numpy as np

from meshtailor.fields import Floats
from meshtailor.meshing.mapping import angle_between, bounds, cell_areas, edge_lengths
from meshtailor.meshing.mesh import Mesh, TriangleMesh
from meshtailor.meshing.topology import components, topology


def describe(mesh: Mesh) -> dict[str, Any]:
    """Counts and measures as plain numbers, with a dict for each of the `regions` and `curves`.

    Measures follow the curves. A curved mesh also has `straight_area` and `straight_boundary_length`.
    An interval has `length` in place of the facts of a plane domain.
    """
    areas = cell_areas(mesh)
    facts = {
        "dim": mesh.dim,
        "cells": len(areas),
        "vertices": len(mesh.points),
        "bounds": bounds(mesh).tolist(),
    }
    if not isinstance(mesh, TriangleMesh):
        ends = [{"tag": group.tag, "name": group.name} for group in mesh.edge_groups]
        return facts | {"length": float(areas.sum()), "regions": [], "curves": ends}
    links, lengths = topology(mesh), edge_lengths(mesh)
    outer = links.on_boundary[links.labelled]
    in_regions = [np.isin(mesh.regions, list(group.labels)) for group in mesh.region_groups]
    in_curves = [np.isin(mesh.edge_labels, list(group.labels)) for group in mesh.edge_groups]
    parts = int(components(mesh, "vertices").max()) + 1
    facts |= {
        "area": float(areas.sum()),
        "boundary_length": float(lengths[outer].sum()),
        "boundary_edges": int(outer.sum()),
        "untagged_boundary_edges": int((outer & ~np.any(in_curves, axis=0)).sum()),
        "parts": parts,
        "holes": parts - (len(mesh.points) - len(links.edges) + len(mesh.cells)),  # Euler's formula
        "min_angle_degrees": smallest_angle(mesh),
        "curved": bool(mesh.curves),
        "regions": [
            {
                "tag": group.tag,
                "name": group.name,
                "cells": int(inside.sum()),
                "area": float(areas[inside].sum()),
            }
            for group, inside in zip(mesh.region_groups, in_regions, strict=True)
        ],
        "curves": [
            {
                "tag": group.tag,
                "name": group.name,
                "edges": int(on.sum()),
                "interior_edges": int((on & ~outer).sum()),
                "length": float(lengths[on].sum()),
            }
            for group, on in zip(mesh.edge_groups, in_curves, strict=True)
        ],
    }
    if mesh.curves:
        start, end = mesh.points[mesh.edges[outer].T]
        facts["straight_area"] = float(mesh.areas.sum())
        facts["straight_boundary_length"] = float(np.hypot(*(end - start).T).sum())
    return facts


def smallest_angle(mesh: TriangleMesh) -> float:
    """The smallest angle of any cell, taken with straight sides, in degrees."""
    corners: Floats = mesh.points[mesh.cells.T]
    return float(
        np.degrees(
            min(
                angle_between(corners[i - 1] - corners[i], corners[i - 2] - corners[i]).min()
                for i in range(3)
            )
        )
    )

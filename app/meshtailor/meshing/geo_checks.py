"""Refusing a Gmsh geometry whose meshing would never end or close a crack. `source` names the script."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.spatial import KDTree

from meshtailor.errors import InputError
from meshtailor.fields import Floats
from meshtailor.meshing.gmsh_session import DISCRETE, curve_types, elements, nodes_by_tag, set_options
from meshtailor.meshing.isolation import CrashError, Remote
from meshtailor.meshing.limits import check_cell_count
from meshtailor.meshing.mapping import angle_between, cross, format_point
from meshtailor.meshing.outline import UNIT_CELL_AREA, crossings

#: The trial mesh that predicts the number of cells has no edge below this share of the domain.
_TRIAL_SIZE = 0.04
#: Sampled curves that cross at an angle with a smaller sine may only touch.
_GRAZING = 0.1
#: A prime, so that no sample falls on a crossing at a round angle and hides it.
_SEGMENTS = 251
#: The time that Gmsh gets for a geometry with a slit, enough for over half a million cells.
SLIT_SECONDS = 30.0


def check_crossings(gmsh: Remote, surfaces: list[int], source: str) -> None:
    """Refuse a surface whose curves pass through each other."""
    for surface in surfaces:
        entities = gmsh.model.getBoundary([(2, surface)], False, False) + gmsh.model.mesh.getEmbedded(
            2, surface
        )
        types = curve_types(gmsh, sorted({abs(tag) for dim, tag in entities if dim == 1}))
        curves = [tag for tag, kind in types.items() if kind != DISCRETE]
        if not curves:
            continue
        lines = _polylines(gmsh, curves)
        points, owners = np.vstack(lines), np.repeat(curves, [len(line) for line in lines])
        steps = np.diff(points, axis=0)
        starts = np.flatnonzero((np.diff(owners) == 0) & steps.any(axis=1))
        pairs = starts[crossings(points, starts[:, None] + np.arange(2))]
        steep = np.sin(angle_between(*steps[pairs.T])) > _GRAZING
        if steep.any():
            one, other = pairs[steep][0]
            along = cross(points[other] - points[one], steps[other]) / cross(steps[one], steps[other])
            raise InputError(
                f"{source}: curves {owners[one]} and {owners[other]} of surface {surface} cross near "
                f"{format_point(points[one] + along * steps[one])}"
            )


@contextmanager
def open_slits(gmsh: Remote, surfaces: list[int], source: str) -> Iterator[None]:
    """To mesh in. Gmsh only sometimes manages a slit whose faces are two lines in one place.

    It never ends if they run the same way. Otherwise it may not end, make no cells, or join the faces.
    """

    def refusal(faces: tuple[int, int]) -> InputError:
        return InputError(
            f"{source}: curves {faces[0]} and {faces[1]} lie on each other, and Gmsh cannot keep them apart; "
            "draw the crack as a thin V, or make it with Plugin(Crack)"
        )

    slits = []
    for surface in surfaces:
        types = curve_types(
            gmsh, sorted({tag for _, tag in gmsh.model.getBoundary([(2, surface)], False, False)})
        )
        lines = [tag for tag, kind in types.items() if kind == "Line"]
        seen: dict[tuple[object, object], int] = {}
        for tag, points in zip(lines, _polylines(gmsh, lines), strict=True):
            start, end = map(tuple, points.tolist())
            if start != end and (start, end) in seen:
                raise refusal((seen[start, end], tag))
            if start != end and (end, start) in seen:
                slits.append((surface, (seen[end, start], tag)))
            seen[start, end] = tag
    gmsh.end_after(SLIT_SECONDS if slits else 0)
    try:
        yield
    except CrashError:
        if not slits:
            raise
        raise refusal(slits[0][1]) from None
    gmsh.end_after(0)
    for surface, faces in slits:
        one, other = (np.unique(elements(gmsh, 2, tag)) for tag in faces)
        if np.array_equal(one, other) or not len(gmsh.model.mesh.getElementTypes(2, surface)):
            raise refusal(faces)


def _polylines(gmsh: Remote, curves: list[int]) -> list[Floats]:
    types, along = curve_types(gmsh, curves), np.linspace(0, 1, _SEGMENTS + 1).tolist()
    lines = gmsh.curve_points.each((tag, [0, 1] if types[tag] == "Line" else along) for tag in curves)
    return list(map(np.array, lines))


def check_size(gmsh: Remote, surfaces: list[int], size: float | None, source: str) -> None:
    """Refuse a size that is far too small, before Gmsh starts on it."""
    option = gmsh.option.getNumber
    largest, smallest, factor = (option(f"Mesh.MeshSize{name}") for name in ("Max", "Min", "Factor"))
    at_points = gmsh.model.mesh.getSizes(
        gmsh.model.getBoundary([(2, s) for s in surfaces], False, False, True)
    )
    if option("Mesh.MeshSizeFromPoints") and min(at_points, default=0) > 0:
        largest = min(largest, max(at_points))
    low, high = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    extent = np.linalg.norm(high - low)
    largest = max(min(largest, extent / 10), smallest) * factor
    if not largest > 0:
        raise InputError(f"{source} sets a mesh size that is not positive")
    if largest < _TRIAL_SIZE * extent:
        area = sum(_rough_area(gmsh, surface) for surface in surfaces)
        cause = f"the size {largest:g} in {source}" if size is None else f"mesh.size = {size:g}"
        check_cell_count(area / UNIT_CELL_AREA / largest / largest, cause)
    if len(gmsh.model.mesh.field.list()):
        check_cell_count(_cells_by_fields(gmsh, surfaces, extent), f"the size field in {source}")


def _cells_by_fields(gmsh: Remote, surfaces: list[int], extent: float) -> float:
    """A low estimate of the number of cells, from the sizes that a coarse trial mesh is asked for."""
    own = {
        name: gmsh.option.getNumber(name) for name in (f"Mesh.MeshSize{x}" for x in ("Min", "Max", "Factor"))
    }
    smallest, _, factor = own.values()
    set_options(gmsh, dict(zip(own, (0, extent, 1), strict=True)))
    asked = np.array(gmsh.sizes_asked(_TRIAL_SIZE * extent))
    set_options(gmsh, own)
    corners = nodes_by_tag(gmsh)[np.concatenate([elements(gmsh, 3, tag) for tag in surfaces]).T, :2]
    if not len(asked) or not corners.size:
        return 0.0
    probes = np.concatenate([corners, corners.mean(axis=0, keepdims=True)])
    sizes = asked[KDTree(asked[:, :2]).query(probes)[1], 2].max(axis=0)
    sizes = (sizes.clip(min=smallest) * factor).clip(min=1e-12 * extent)
    areas = np.abs(cross(corners[1] - corners[0], corners[2] - corners[0])) / 2
    return float((areas / sizes**2).sum() / UNIT_CELL_AREA)


def _rough_area(gmsh: Remote, surface: int) -> float:
    curves = [tag for _, tag in gmsh.model.getBoundary([(2, surface)], False, True)]
    swept = [cross(line[:-1], line[1:]).sum() for line in _polylines(gmsh, list(map(abs, curves)))]
    return abs(float(np.sign(curves) @ swept)) / 2

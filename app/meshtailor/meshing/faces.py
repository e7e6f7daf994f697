"""Triangles and quadrilaterals of any order, and splitting the quadrilaterals.

Faces are an array (faces, corners, order): each corner, and then the inner nodes of the side that it
starts. Among quadrilaterals, a triangle has a fourth side of no length.
"""

from dataclasses import replace

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import cross
from meshtailor.meshing.raw import RawMesh


def as_faces(rows: Ints, corners: int, order: int = 1) -> Ints:
    """Faces from rows that list corners, nodes along each side in turn, and any nodes inside."""
    along = rows[:, corners : corners * order].reshape(len(rows), corners, order - 1)
    return np.concatenate([rows[:, :corners, None], along], axis=2)


def joined(blocks: list[Ints]) -> Ints:
    """Blocks of faces of one order as one array."""
    corners = max(block.shape[1] for block in blocks)
    closed = (np.hstack([block, block[:, :1, :1].repeat(block.shape[2], axis=2)]) for block in blocks)
    return np.concatenate([block[:, :corners] for block in closed])


def triangulated(raw: RawMesh) -> RawMesh:
    """A raw mesh whose cells are faces, with triangles in their place. Second halves come last."""
    faces, regions, quadrilaterals = raw.cells, raw.regions, 0
    if faces.shape[1] == 4:
        collapsed = faces[..., 0] == np.roll(faces[..., 0], -1, axis=1)
        is_split = ~collapsed.any(axis=1)
        start = np.where(is_split, _widest_corners(raw.points, faces[..., 0]), collapsed.argmax(axis=1) + 1)
        turned = faces[np.arange(len(faces))[:, None], (start[:, None] + np.arange(4)) % 4]
        faces = np.concatenate([turned[:, :3], turned[is_split][:, [2, 3, 0]]])
        # A diagonal is straight, like every edge inside a region, so nothing looks at its inner nodes.
        second, quadrilaterals = len(is_split) + np.cumsum(is_split) - 1, int(is_split.sum())
        regions = [
            group._replace(members=np.append(group.members, second[group.members[is_split[group.members]]]))
            for group in regions
        ]
    cells = np.hstack([faces[..., 0], faces[..., 1:].reshape(len(faces), 3 * (faces.shape[2] - 1))])
    return replace(raw, cells=cells, regions=regions, quadrilaterals=quadrilaterals)


def _widest_corners(points: Floats, corners: Ints) -> Ints:
    """The diagonal from the widest corner lies inside even a quadrilateral that is not convex."""
    # Missing nodes and coordinates are refused later, by name.
    x = np.pad(points, [(0, 1), (0, 1)]).take(corners, axis=0, mode="clip")[..., :2]
    ahead, behind = np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x
    way = np.sign(cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1]))[:, None]
    angles = np.arctan2(way * cross(ahead, behind), (ahead * behind).sum(axis=2)) % (2 * np.pi)
    return angles.round(6).argmax(axis=1)

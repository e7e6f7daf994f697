"""From the names in a case to the labels of its mesh."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from meshtailor.case.case import Case
from meshtailor.case.names import fold, listing, lookup, suggestion
from meshtailor.case.values import Scalar
from meshtailor.errors import InputError
from meshtailor.fields import Checked, Field
from meshtailor.meshing.mapping import locate
from meshtailor.meshing.mesh import Group, IntervalMesh, Mesh, PointGroup
from meshtailor.meshing.select import Predicate, split_where
from meshtailor.meshing.topology import boundary_labels
from meshtailor.problem import Labels
from meshtailor.study.functions import as_field


@dataclass(frozen=True)
class Selection:
    """Named boundaries, narrowed by a condition. `key` is their table, for messages."""

    key: str
    names: tuple[str, ...]
    where: Scalar | None


def is_all(name: str) -> bool:
    return fold(name) == "all"


def title(group: Group | PointGroup) -> str:
    return group.name or str(group.tag)


def region_labels(mesh: Mesh, name: str, key: str) -> Labels:
    return _labels(name, key, "region", mesh.region_groups, "boundary", mesh.edge_groups)


def edge_labels(mesh: Mesh, name: str, key: str) -> Labels:
    if is_all(name):
        ends = (IntervalMesh.LEFT, IntervalMesh.RIGHT)
        return frozenset(ends if isinstance(mesh, IntervalMesh) else map(int, boundary_labels(mesh)))
    return _labels(name, key, "boundary", mesh.edge_groups, "region", mesh.region_groups)


def point_places(mesh: Mesh, name: str, key: str) -> list[tuple[float, ...]]:
    """Those of a physical point."""
    if found := _find(name, mesh.point_groups):
        return [place for group in found for place in group.places]
    hint = suggestion(name, map(title, mesh.point_groups)) if mesh.point_groups else ""
    raise InputError(f"{key}: needs 'at', since the mesh has no physical point {name!r}{hint}")


def require_inside(mesh: Mesh, point: tuple[float, ...], key: str) -> None:
    if locate(mesh, np.array([point]))[0][0] < 0:
        raise InputError(f"{key}: the point {list(point)} is outside the domain")


def _labels(
    name: str, key: str, kind: str, groups: Sequence[Group], other: str, others: Sequence[Group]
) -> Labels:
    if found := _find(name, groups):
        return frozenset().union(*(group.labels for group in found))
    if _find(name, others):
        hint = f"; that is a {other}" + (
            f", and its {kind} names are {listing(map(title, groups))}" if groups else ""
        )
    elif groups:
        hint = suggestion(name, map(title, groups))
    else:
        hint = "; it names none" + (", so select by position with 'all' and 'where'" * (kind == "boundary"))
    raise InputError(f"{key}: the mesh has no {kind} {name!r}{hint}")


def _find[G: (Group, PointGroup)](name: str, groups: Iterable[G]) -> list[G]:
    groups = list(groups)
    if match := lookup(name, (group.name for group in groups if group.name)):
        return [group for group in groups if group.name == match]
    return [group for group in groups if str(group.tag) == name.strip()]


def condition(case: Case, mesh: Mesh, where: Scalar, table: str) -> Field:
    key = f"{table}.where"
    return Checked(as_field(where, key, case.parameters, mesh), key)


def select(case: Case, mesh: Mesh, selections: Sequence[Selection]) -> tuple[Mesh, list[Labels]]:
    """The mesh with a vertex wherever a condition switches, and the labels of each selection."""

    def predicate(selection: Selection) -> Predicate | None:
        return None if selection.where is None else condition(case, mesh, selection.where, selection.key)

    wholes = [frozenset().union(*(edge_labels(mesh, name, s.key) for name in s.names)) for s in selections]
    split = split_where(cast(Any, mesh), list(zip(wholes, map(predicate, selections), strict=True)))
    for selection, part in zip(selections, split[1], strict=True):
        if not part:
            raise InputError(f"{selection.key}.where: holds on no part of {listing(selection.names)}")
    return split

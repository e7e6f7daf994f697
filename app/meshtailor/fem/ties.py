"""Rollers and rigid plates, as dofs that follow other dofs.

On a roller, u·n = g holds at each vertex, and on each edge of degree p against polynomials of degree p − 2.
So no volume leaks through a curved side, and nothing keeps it from sliding. A linear edge has no such
moments, and its vertices take the consistent normal ∫φn instead.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from meshtailor.fem.basis import mode_values
from meshtailor.fem.constraints import Constraints, Ties
from meshtailor.fem.equation import Equation
from meshtailor.fem.points import SidePoints
from meshtailor.fem.projection import edge_positions
from meshtailor.fem.space import Space
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import cross
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import Sides, edge_sides
from meshtailor.parallel import collectively
from meshtailor.problem import RigidPlate, Roller

_ENDS = np.array([0.0, 1.0])
#: x follows y only if the normal favours it by this factor, so that all ranks agree at 45°.
_BIAS = 1.0137


class Hold(NamedTuple):
    """normal·u = value at a vertex."""

    normal: Floats
    value: float
    #: Another hold whose normal is within this sine of its own adds nothing.
    slack: float = 1e-9


def roller_holds(
    mesh: TriangleMesh, rollers: tuple[Roller, ...], space: Space | None = None
) -> dict[int, list[Hold]]:
    """By vertex: one hold for each smooth side through it. With a `space`, those that suit its degrees."""
    found: dict[int, list[Any]] = defaultdict(list)
    for roller in rollers:
        if not len(sides := edge_sides(mesh, roller.labels)):
            continue
        at = edge_positions(mesh, sides, _ENDS)[0]
        exact = weighted = np.moveaxis(at.normal, 0, -1)
        values = np.broadcast_to(at.read(roller.value), sides.ends.shape)
        if space is not None and space.traces(sides, _ENDS).values.shape[-1] == 2:
            points = SidePoints(space, sides)
            hats = points.volumes[..., None] * np.column_stack([1 - points.s, points.s])
            weighted, values = np.einsum("inq,nqe->nei", points.normal, hats), values * hats.sum(axis=1)
        for vertex, *facts in zip(
            sides.ends.ravel().tolist(),
            exact.reshape(-1, 2),
            weighted.reshape(-1, 2),
            values.ravel(),
            strict=True,
        ):
            found[vertex].append((*facts, np.sin(roller.smooth_turn)))
    return {vertex: _merged(ends) for vertex, ends in found.items()}


def roller_vertices(mesh: TriangleMesh, rollers: tuple[Roller, ...]) -> Bools:
    """While these stay put, a moved mesh has the same ties."""
    return np.isin(np.arange(len(mesh.points)), list(roller_holds(mesh, rollers)))


def _merged(ends: list[Any]) -> list[Hold]:
    """From the exact normal, the weighted normal and value, and the slack of each side at a vertex."""
    (first, normal, value, slack), others = ends[0], []
    for end in ends[1:]:
        if abs(cross(first, end[0])) < slack:
            sign = np.sign(first @ end[0])  # the faces of a slit are opposite
            normal, value = normal + sign * end[1], value + sign * end[2]
        else:
            others.append(end)
    size = np.hypot(*normal)
    return [Hold(normal / size, value / size, slack / 2), *(_merged(others) if others else [])]


def _solved(holds: list[Hold]) -> tuple[Floats, dict[int, Floats]]:
    """u = offset + Σ uᵢ × direction, over the components i that the holds leave free. The first ones win."""
    if not holds:
        return np.zeros(2), dict(enumerate(np.eye(2)))
    first = holds[0]
    for other in holds[1:]:
        if abs(cross(first.normal, other.normal)) > other.slack:
            return np.linalg.solve([first.normal, other.normal], [first.value, other.value]), {}
    follower = int(abs(first.normal[0]) < _BIAS * abs(first.normal[1]))
    along = np.eye(2)[follower] / first.normal[follower]
    return first.value * along, {1 - follower: np.eye(2)[1 - follower] - first.normal[1 - follower] * along}


def tied(space: Space, equation: Equation, constraints: Constraints) -> Constraints:
    """The constraints with the equation's rollers and plates, which yield to given values. Collective."""
    if not equation.has_ties:
        return constraints
    links = _Links(space, constraints, 2 * len(equation.plates))
    with collectively(space.comm):
        holds = roller_holds(space.mesh, equation.rollers, space)
    for index, plate in enumerate(equation.plates):
        links.add_plate(plate, holds, 2 * index)
    with collectively(space.comm):
        for roller in equation.rollers:
            if len(sides := edge_sides(space.mesh, roller.labels)):
                links.add_vertices(sides, holds)
                links.add_edges(sides, roller)
    return links.constraints()


class _Links:
    """Followers as they are found. Those on a roller's edges follow its vertices, which may follow others."""

    def __init__(self, space: Space, given: Constraints, leaders: int) -> None:
        self.space, self.given = space, given
        self.leaders, self.forces = np.full(leaders, -1), np.zeros(space.size)
        self.follows, self.tied, self.values = *np.zeros((2, space.size), dtype=bool), given.values.copy()
        #: Rows, columns and entries: of the vertices and plates, and of the edges of rollers.
        self._entries: tuple[list[tuple[Any, ...]], ...] = [], []

    def add_plate(self, plate: RigidPlate, holds: dict[int, list[Hold]], first: int) -> None:
        """Its vertices leave the `holds`, and its leaders are counted from `first`. Collective."""
        space, sides = self.space, edge_sides(self.space.mesh, plate.labels)
        numbers, values, ones = space.traces(sides, np.array([0.4871]))
        vertices = self._vertex_dofs(sides)
        rolling = {vertex: holds.pop(vertex, []) for vertex in vertices}
        mine = [(vertex, dofs) for vertex, dofs in vertices.items() if space.owned[dofs[0]]]
        found = space.comm.allgather(
            [hold for vertex, dofs in mine for hold in self._given(dofs) + rolling[vertex]]
        )
        offset, directions = _solved(
            sorted((hold for part in found for hold in part), key=lambda hold: hold.slack)
        )
        present = values[:, 0] != 0
        dofs, where = np.unique(numbers[:, present], axis=1, return_index=True)
        shares = np.broadcast_to(ones, present.shape)[present][where]
        columns = {i: space.size + first + i for i in directions}
        self._follow(dofs, shares, offset, directions, columns)
        if space.comm.allgather(bool(mine)).index(True) == space.comm.rank:
            leader = mine[0][1]
            self.forces[leader] += plate.force
            for component in directions:
                self.leaders[first + component], self.follows[leader[component]] = leader[component], False

    def add_vertices(self, sides: Sides, holds: dict[int, list[Hold]]) -> None:
        for vertex, dofs in self._vertex_dofs(sides).items():
            if vertex in holds:
                offset, directions = _solved(self._given(dofs) + holds.pop(vertex))
                self._follow(dofs[:, None], np.ones(1), offset, directions, {i: dofs[i] for i in directions})
                self.follows[dofs[list(directions)]] = False

    def add_edges(self, sides: Sides, roller: Roller) -> None:
        """On each edge, the inner dofs of the component nearer to the normal follow all the others."""
        points = SidePoints(self.space, sides)
        numbers, values, _ = self.space.traces(sides, points.s)
        present, count = values.any(axis=1), values.shape[-1] - 2
        self.tied[numbers[:, present]] = True
        if not count:
            return
        tests = mode_values(count - 1, points.s[:, None]) * points.volumes[:, None] * present[:, 2:, None]
        moments = np.einsum("njq,inq,nqk->nijk", tests, points.normal, values)
        given = np.einsum(
            "njq,nq->nj", tests, np.broadcast_to(points.read(roller.value), points.weights.shape)
        )
        along_x, along_y = np.abs(points.normal.mean(axis=-1))
        each, follower = np.arange(len(sides)), (along_x < _BIAS * along_y).astype(int)
        inverse = np.linalg.inv(moments[each, follower, :, 2:] + np.eye(count) * ~present[:, 2:, None])
        moments[each, follower, :, 2:] = 0
        rows, inner = numbers[follower, each, 2:], present[:, 2:]
        self.follows[rows[inner]], self.values[rows[inner]] = (
            True,
            np.einsum("nij,nj->ni", inverse, given)[inner],
        )
        entries = np.broadcast_arrays(
            rows[:, None, :, None], numbers.swapaxes(0, 1)[:, :, None], -inverse[:, None] @ moments
        )
        self._entries[1].append(tuple(array[np.abs(entries[2]) > 1e-14] for array in entries))

    def constraints(self) -> Constraints:
        """Collective."""
        space = self.space
        marked, tied, forces, values = map(space.shared, (self.follows, self.tied, self.forces, self.values))
        follows, shape = (marked > 0) & ~self.given.held, (space.size, space.size + len(self.leaders))
        vertices, edges = (diags_array(follows * 1.0) @ _matrix(entries, shape) for entries in self._entries)
        held, edges = self.given.held | follows, edges[:, : space.size]
        matrix = vertices + edges @ (vertices + diags_array(~held * 1.0) @ eye_array(*shape))
        values = space.shared(values + edges @ values)
        ties = Ties(space, csr_array(matrix), self.leaders, tied > 0, forces)
        return replace(self.given, held=held, values=values, load=self.given.load + forces, ties=ties)

    def _vertex_dofs(self, sides: Sides) -> dict[int, Ints]:
        numbers = self.space.traces(sides, _ENDS).numbers[..., :2]
        return dict(zip(sides.ends.ravel().tolist(), numbers.reshape(2, -1).T, strict=True))

    def _given(self, dofs: Ints) -> list[Hold]:
        return [Hold(np.eye(2)[i], self.given.values[dofs[i]]) for i in np.flatnonzero(self.given.held[dofs])]

    def _follow(
        self,
        dofs: Ints,
        shares: Floats,
        offset: Floats,
        directions: dict[int, Floats],
        columns: dict[int, int],
    ) -> None:
        """Make the dofs (2, n) their `shares` of one vector, whose free components have these columns."""
        self.follows[dofs] = self.tied[dofs] = True
        self.values[dofs] = np.where(self.given.held[dofs], self.values[dofs], np.outer(offset, shares))
        for component, direction in directions.items():
            entries = np.outer(direction, shares).ravel()
            self._entries[0].append((dofs.ravel(), np.full(dofs.size, columns[component]), entries))


def _matrix(entries: list[tuple[Any, ...]], shape: tuple[int, int]) -> csr_array:
    if not entries:
        return csr_array(shape)
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((values, (rows, columns)), shape=shape)

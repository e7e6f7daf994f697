"""Conditions on labelled edges: given values, loads and springs.

Edges are few, so every rank does all of them, at one degree, and none communicates.
"""

from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Bools, Field, Floats, Ints
from meshtailor.hp.triangles.basis import CORNERS, edge_interpolation, rule, traces
from meshtailor.hp.triangles.equation import Density, Equation, given_density
from meshtailor.hp.triangles.projection import EPSILON, Projection, Simplices, project
from meshtailor.hp.triangles.skeleton import Block
from meshtailor.hp.triangles.space import ENRICHMENT, Space
from meshtailor.meshing.mapping import edge_map
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology
from meshtailor.problem import Dirichlet, Labels

#: Extending a mode of degree k and mean square 1 from an edge takes an energy of about k times this.
EDGE_WAVENUMBER = 6.0


def rows_of(mesh: TriangleMesh, labels: Labels) -> Ints:
    """The rows of `mesh.edges` with these labels."""
    return np.flatnonzero(np.isin(mesh.edge_labels, list(labels)))


def owners(mesh: TriangleMesh, rows: Ints) -> Ints:
    """The first cell of each row of `mesh.edges`."""
    links = topology(mesh)
    return links.edge_cells[links.labelled[rows], 0]


def edge_points(mesh: TriangleMesh, rows: Ints, s: Floats) -> tuple[Floats, Floats, Floats]:
    """Points and normals out of the first cell, each (2, rows, q), and |dx/ds|, at s (q,) or (rows, q).

    The points lie a few roundings inside the edge and its cell. So data that jumps there, as on a
    slit, is read from the right side.
    """
    links = topology(mesh)
    edges = links.labelled[rows]
    x, tangent = edge_map(mesh, s, rows)
    speed = np.hypot(*tangent)
    tangent = tangent / speed
    first = mesh.cells[links.edge_cells[edges, 0], (links.edge_sides[edges, 0] + 1) % 3]
    normal = np.stack([tangent[1], -tangent[0]]) * np.where(first == mesh.edges[rows, 0], 1, -1)[:, None]
    for direction in (-normal, tangent * np.sign(0.5 - s)):
        x = x + direction * (4 * EPSILON * np.abs(x * direction).sum(axis=0) + 1e-100 * speed)
    return x, normal, speed


def edge_reference(mesh: TriangleMesh, rows: Ints, s: Floats, which: int = 0) -> Floats:
    """The points s (q,) of each row in the reference coordinates (rows, q, 2) of its first or second cell."""
    links = topology(mesh)
    vertices = mesh.cells[links.edge_cells[links.labelled[rows], which]]
    start, end = (CORNERS[2][(vertices == ends[:, None]).argmax(axis=1), None] for ends in mesh.edges[rows].T)
    return start + s[:, None] * (end - start)


def held_components(mesh: TriangleMesh, equation: Equation) -> Bools:
    """Whether each component is given on each row of `mesh.edges`: (components, rows)."""
    held = np.zeros((equation.components, len(mesh.edges)), dtype=bool)
    for condition in equation.problem.dirichlet:
        held[condition.component, rows_of(mesh, condition.labels)] = True
    return held


def normal_source_flux(equation: Equation) -> Density:
    """Fn, for an equation with a source flux F."""

    def density(x: Floats, normal: Floats, regions: Ints) -> Floats:
        assert equation.source_flux is not None
        return (equation.source_flux(x, regions).reshape(-1, *x.shape) * normal).sum(axis=1)

    return density


def edge_moments(
    mesh: TriangleMesh, rows: Ints, density: Density, degree: int, accuracy: Floats, probe: bool = True
) -> Projection:
    """The projection of density × |dx/ds|, so that mode 0 is the integral over the edge."""
    regions = mesh.regions[owners(mesh, rows), None]

    def sample(items: Ints, corners: Floats, weights: Floats) -> Floats:
        x, normal, speed = edge_points(mesh, rows[items], corners[..., 0] @ weights.T)
        return density(x, normal, regions[items]) * speed

    return project(sample, Simplices.of(mesh, mesh.edges)[rows], degree, -0.5, accuracy, probe)


@dataclass
class Boundary:
    """What the conditions add to the system on the skeleton, in the enriched space."""

    values: Floats
    held: Bools
    load: Floats
    springs: list[Block]
    #: For each cell, the squared error from data that the enriched space cannot feel.
    unseen: Floats
    #: For each row of `mesh.edges`, the integral of the given loads: (components, rows).
    forces: Floats
    #: The rows of each block of springs.
    spring_rows: list[Ints]


class _Assembler:
    def __init__(self, space: Space, equation: Equation, stiffness: Floats, gauge: Floats, accuracy: float):
        self.space, self.mesh, self.equation = space, space.mesh, equation
        mesh, size = space.mesh, space.size
        self.cells = owners(mesh, np.arange(len(mesh.edges)))
        self.degrees = space.edge_degrees[topology(mesh).labelled] + ENRICHMENT
        self.stiffness, self.gauge = stiffness[self.cells], gauge[self.cells]
        self.accuracy = accuracy / np.sqrt(max(len(mesh.edges), 1))
        #: For each condition: its rows, the unknowns at their ends, and its values there.
        self.ends: list[tuple[Ints, Ints, Floats]] = []
        forces = np.zeros((equation.components, len(mesh.edges)))
        self.result = Boundary(
            np.zeros(size),
            np.zeros(size, dtype=bool),
            np.zeros(size),
            [],
            np.zeros(len(mesh.cells)),
            forces,
            [],
        )

    def _leave_out(self, rows: Ints, data: Projection, felt: Ints, weight: Floats) -> None:
        beyond = np.arange(data.modes.shape[-1]) > felt[:, None]
        squares = data.rest**2 + data.doubt**2 + (data.modes**2 * beyond).sum(axis=(0, 2))
        np.add.at(self.result.unseen, self.cells[rows], squares * weight**2)

    def hold(self, condition: Dirichlet, rows: Ints) -> None:
        """The best fit of the value's derivative along each edge, between its values at the ends."""
        mesh, degree = self.mesh, int(self.degrees[rows].max())
        regions = mesh.regions[self.cells[rows], None]

        def sample(items: Ints, corners: Floats, weights: Floats) -> Floats:
            x = edge_points(mesh, rows[items], corners[..., 0] @ weights.T)[0]
            return condition.value(x, regions[items])[None]

        weight = self.gauge[rows] * np.sqrt(EDGE_WAVENUMBER * self.degrees[rows])
        simplices, probe = Simplices.of(mesh, mesh.edges)[rows], not condition.value.piecewise_constant
        data = project(sample, simplices, degree, 0.5, self.accuracy / weight / degree, probe)
        ends = sample(np.arange(len(rows)), CORNERS[1], np.eye(2))[0]
        inner = np.hstack([ends, data.modes[0]]) @ edge_interpolation(degree) * probe
        numbers, signs = self.space.edge_unknowns(rows, condition.component, degree)
        present = signs != 0
        self.result.values[numbers[present]] = (np.hstack([ends, inner]) * signs)[present]
        self.result.held[numbers[present]] = True
        self._leave_out(rows, data, self.degrees[rows], weight)
        self.ends.append((rows, numbers[:, :2], ends))

    def add_load(self, rows: Ints, density: Density, probe: bool, acts: Bools) -> Floats:
        """Add ∫density·v for the components (components, rows) on which it `acts`; return its integrals."""
        degree, weight = int(self.degrees[rows].max()), self.gauge[rows] / self.stiffness[rows]
        data = edge_moments(self.mesh, rows, density, degree, self.accuracy / weight, probe)
        data.modes[...] *= acts[..., None]
        for field, modes in enumerate(data.modes):
            numbers, signs = self.space.edge_unknowns(rows, field, degree)
            np.add.at(self.result.load, numbers, modes @ traces(degree).T * signs)
        self._leave_out(rows, data, self.degrees[rows] - 1, weight / np.sqrt(2 * self.degrees[rows]))
        return data.modes[..., 0]

    def add_spring(self, rows: Ints, coefficient: Field) -> None:
        """Add ∫coefficient u v. Its modes up to twice the degree give the matrix exactly."""
        degree = int(self.degrees[rows].max())
        density, probe = given_density(coefficient), not coefficient.piecewise_constant
        modes = edge_moments(self.mesh, rows, density, 2 * degree, np.zeros(len(rows)), probe).modes[0]
        quadrature = rule(2 * degree, 1)
        shapes = traces(degree) @ quadrature.modes[: degree + 1]
        matrices = (shapes * (modes @ quadrature.modes * quadrature.weights)[:, None]) @ shapes.T
        numbers, signs = self.space.edge_unknowns(rows, 0, degree)
        self.result.springs.append(Block(numbers, signs, matrices, np.zeros(numbers.shape)))
        self.result.spring_rows.append(rows)

    def assemble(self) -> Boundary:
        mesh, equation = self.mesh, self.equation
        for condition in equation.problem.dirichlet:
            if len(rows := rows_of(mesh, condition.labels)):
                self.hold(condition, rows)
        for rows, numbers, ends in self.ends:
            # Values that disagree at a vertex have infinite energy, which no mesh removes.
            jumps = ((self.result.values[numbers] - ends) ** 2).sum(axis=1)
            np.add.at(self.result.unseen, self.cells[rows], jumps * self.gauge[rows] ** 2)
        free = ~held_components(mesh, equation)
        for load in equation.edge_loads:
            if len(rows := rows_of(mesh, load.labels)):
                integrals = self.add_load(rows, load.density, not load.piecewise_constant, free[:, rows])
                self.result.forces[:, rows] += integrals
        links = topology(mesh)
        rows = np.flatnonzero(links.on_boundary[links.labelled] & free.any(axis=0))
        if equation.source_flux is not None and len(rows):
            outflow = normal_source_flux(equation)
            self.add_load(rows, lambda *at: -outflow(*at), True, free[:, rows])
        for robin in equation.springs:
            if len(rows := rows_of(mesh, robin.labels)):
                self.add_spring(rows, robin.coefficient)
        return self.result


def assemble_boundary(
    space: Space, equation: Equation, stiffness: Floats, gauge: Floats, accuracy: float
) -> Boundary:
    """The conditions of an equation, integrated to `accuracy` in the error's norm.

    `stiffness` and `gauge` are each cell's `Scales`.
    """
    return _Assembler(space, equation, stiffness, gauge, accuracy).assemble()

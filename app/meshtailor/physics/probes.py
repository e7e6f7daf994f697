"""Values of finite element functions at points that stay put while the mesh moves."""

from functools import cached_property

import numpy as np
from scipy import sparse

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import curved_cells
from meshtailor.physics.lagrange import LagrangeSpace, solve_two, tabulate

#: From the straight cell's answer, this many steps reach rounding on any valid curved cell.
_NEWTON_STEPS = 6


class Probes:
    """Fixed points (n, 2) at which functions of the space are read, each near one of `cells`."""

    def __init__(self, space: LagrangeSpace, points: Floats, cells: Ints) -> None:
        self.space, self.points, self.cells = space, points, cells

    @cached_property
    def _unmoved(self) -> sparse.csr_array:
        basis = tabulate(self.space.degree, self._pull_back(self.space.nodes, self.cells[None]))[0, 0]
        rows = (
            basis.ravel(),
            self.space.dofs[self.cells].ravel(),
            np.arange(0, basis.size + 1, basis.shape[1]),
        )
        return sparse.csr_array(rows, shape=(len(basis), self.space.size))

    def read(self, values: Floats, nodes: Floats, cells: Ints | None = None) -> Floats:
        """Functions (batch, size) at the points. In moved geometries, `cells` (batch, n) hold the points."""
        if cells is None:
            return (self._unmoved @ values.T).T
        basis = tabulate(self.space.degree, self._pull_back(nodes, cells))[0]
        samples = np.arange(len(values))[:, None, None]
        return np.einsum("bnk,bnk->bn", values[samples, self.space.dofs[cells]], basis)

    def _pull_back(self, nodes: Floats, cells: Ints) -> Floats:
        """Reference coordinates (batch, n, 2). Between a curve and its interpolant they extrapolate."""
        space, samples = self.space, np.arange(len(cells))[:, None, None]
        corners = nodes[samples, :, space.mesh.cells[cells]].transpose(3, 2, 0, 1)
        targets = self.points.T[:, None] - corners[:, 0]
        reference = solve_two(corners[:, 1:] - corners[:, :1], targets)
        if space.geometry_degree > 1:
            sample, point = np.nonzero(np.isin(cells, curved_cells(space.mesh)))
            spans = nodes[sample[:, None], :, space.cell_nodes[cells[sample, point]]]
            spans -= spans[:, :1].copy()
            for _ in range(_NEWTON_STEPS):
                table = tabulate(space.degree, reference[:, sample, point].T, 1)
                mapped = np.einsum("dnk,nki->idn", table, spans)
                reference[:, sample, point] += solve_two(
                    mapped[:, 1:], targets[:, sample, point] - mapped[:, 0]
                )
        return np.moveaxis(reference, 0, -1)

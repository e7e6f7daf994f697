"""The solution with zero mean, on parts of the domain where u is free to shift by a constant."""

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.physics.lagrange import LagrangeSpace


class Floating:
    """Solves A u + λm = b with m·u = 0 on each floating part, where m holds ∫φ.

    The multiplier λ is a uniform source that takes up the imbalance left by quadrature and by the
    discrete geometry. One vertex of each part is pinned, so that the matrix stays sparse and definite.
    """

    def __init__(self, space: LagrangeSpace, parts: Ints) -> None:
        self.space, self.count = space, int(parts.max()) + 1
        self._parts = np.empty(space.size, dtype=np.int64)
        self._parts[space.dofs] = parts[:, None]
        self.pins = np.unique(self._parts, return_index=True)[1][int(parts.min() < 0) :]

    def masses(self, nodes: Floats) -> Floats:
        """m, of shape (batch, size), which is zero outside the floating parts."""
        return self.space.dof_integrals(nodes) * (self._parts >= 0)

    def sums(self, values: Floats) -> Floats:
        """The sums (batch, parts) of values (batch, size) over each part."""
        return np.stack([values[:, self._parts == part].sum(axis=1) for part in range(self.count)], axis=1)

    def spread(self, values: Floats) -> Floats:
        """A value for each part (batch, parts), given to each of its dofs."""
        return np.where(self._parts >= 0, values[:, self._parts], 0.0)

    def balanced(self, load: Floats, masses: Floats) -> Floats:
        """b − λm for a problem without velocity, whose left null vector is constant."""
        return load - masses * self.spread(self.sums(load) / self.sums(masses))

    def centred(self, values: Floats, masses: Floats) -> Floats:
        return values - self.spread(self.sums(masses * values) / self.sums(masses))

"""A body in equilibrium, and its fields at any points."""

from dataclasses import dataclass

from meshtailor.fields import Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.physics.elasticity import material
from meshtailor.physics.elasticity.body import Body
from meshtailor.physics.elasticity.space import Points, Space


@dataclass(frozen=True, eq=False)
class Deformation:
    """The state of a body under `load_factor` times its loads. Positions are undeformed ones."""

    body: Body
    state: Floats
    #: Internal less external forces, which at the held unknowns are the reactions.
    residual: Floats
    load_factor: float = 1.0

    @property
    def space(self) -> Space:
        return self.body.space

    @property
    def mesh(self) -> TriangleMesh:
        return self.space.mesh

    def evaluate(self, points: Points) -> tuple[Floats, Floats, Floats]:
        """u (2, c, q), ∇u (2, 2, c, q) and the pressure (c, q)."""
        u, gradient = self.space.displacement(self.state, points)
        unknown = self.space.pressure(self.state, points)
        p = material.unshifted(self.body.problem, self.body.shift, points.x, points.regions, unknown)
        return u, gradient, p

    def fields(self, points: Points) -> dict[str, Floats]:
        """`u` (2, c, q), `pressure` and `von_mises` (c, q)."""
        u, gradient, p = self.evaluate(points)
        stress = material.von_mises(self.body.problem, points.x, points.regions, gradient, p)
        return {"u": u, "pressure": p, "von_mises": stress}

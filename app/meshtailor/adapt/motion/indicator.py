"""What a physics provides so that a mesh can be moved for a material that has not been solved."""

from typing import Protocol

from meshtailor.fields import Floats
from meshtailor.solution import Sites


class Materials(Protocol):
    """A batch of conductivities or shear moduli, scalar or 2×2."""

    def __len__(self) -> int: ...

    def at(self, sites: Sites) -> Floats:
        """Values: (batch, *shape, n)."""

    def gradient_at(self, sites: Sites) -> Floats:
        """Gradients: (batch, *shape, 2, n)."""


class MeanProblem(Protocol):
    """The problem with the mean material, solved once. Its methods answer on every rank."""

    #: The polynomial degree of u, without bubbles.
    degree: int

    def laplacian(self, materials: Materials) -> Floats:
        """At degree 1, Cottereau and Díez's |ξ|: Δu to first order in the fluctuation, (batch, cells)."""

    def predict(self, materials: Materials) -> Floats:
        """u from back-substitutions with the mean factor: (batch, components, Lagrange nodes)."""

    def close(self) -> None:
        """Free the factor."""

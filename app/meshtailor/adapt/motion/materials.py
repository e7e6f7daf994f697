"""The materials that a mesh is moved for: one given field, or random multiples of a mean."""

from copy import copy
from functools import cache
from typing import Protocol, Self
from weakref import WeakKeyDictionary

import numpy as np

from meshtailor.fields import Bools, Field, Floats
from meshtailor.meshing.jumps import jump_edges
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.problem import Diffusion, Problem
from meshtailor.solution import Factors, Sites


class Materials(Protocol):
    """A batch of conductivities or shear moduli, scalar or 2×2."""

    def __len__(self) -> int: ...

    def at(self, sites: Sites) -> Floats:
        """Values: (batch, *shape, n)."""

    def gradient_at(self, sites: Sites) -> Floats:
        """Gradients: (batch, *shape, 2, n)."""


def material_of(problem: Problem) -> Field:
    """The coefficient whose fluctuation moves the mesh."""
    return problem.conductivity if isinstance(problem, Diffusion) else problem.shear_modulus


def interfaces_of(mesh: TriangleMesh, problem: Problem) -> Bools:
    """The edges along which a coefficient or a load jumps. Nodes that left them would do great harm."""
    if isinstance(problem, Diffusion):
        others = [problem.source, problem.reaction, problem.velocity]
    else:
        others = [problem.body_force, problem.poisson_ratio, problem.thermal_strain]
    jumps = [jump_edges(mesh, field, None) for field in others if field is not None]
    return np.any([jump_edges(mesh, material_of(problem)), *jumps], axis=0)


class Material:
    """One field, as a batch of one. It remembers its values at each set of sites."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self._values: WeakKeyDictionary[Sites, Floats] = WeakKeyDictionary()
        self._gradients: WeakKeyDictionary[Sites, Floats] = WeakKeyDictionary()

    def __len__(self) -> int:
        return 1

    def at(self, sites: Sites) -> Floats:
        if sites not in self._values:
            self._values[sites] = self.field(sites.x, sites.regions)[None]
        return self._values[sites]

    def gradient_at(self, sites: Sites) -> Floats:
        if sites not in self._gradients:
            self._gradients[sites] = self.field.gradient(sites.x, sites.regions)[None]
        return self._gradients[sites]


class Multiples:
    """A mean material times a batch of factors. `part` gives some rows, without evaluating them again."""

    def __init__(self, mean: Material, factors: Factors) -> None:
        self._mean, self._at, self._gradient_at = mean, cache(factors.at), cache(factors.gradient_at)
        self._axes = tuple(range(1, 1 + len(mean.field.shape)))
        #: The rows of the factors that this batch holds.
        self.rows = range(len(factors))

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, start: int, count: int) -> Self:
        part = copy(self)
        part.rows = self.rows[start : start + count]
        return part

    def at(self, sites: Sites) -> Floats:
        return self._mean.at(sites) * self._spread(self._at(sites))

    def gradient_at(self, sites: Sites) -> Floats:
        gradient = self._mean.at(sites)[..., None, :] * self._spread(self._gradient_at(sites))
        if not self._mean.field.piecewise_constant:
            gradient += self._mean.gradient_at(sites) * self._spread(self._at(sites)[:, None])
        return gradient

    def _spread(self, values: Floats) -> Floats:
        return np.expand_dims(values[self.rows.start : self.rows.stop], self._axes)

"""How each sample is solved: the mesh, the degree and the adaptivity, with what that costs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from meshtailor.adapt.settings import Motion, Refinement
from meshtailor.equations.elements import element_of
from meshtailor.meshing.mesh import Mesh
from meshtailor.problem import Diffusion, Elasticity, Output, Problem
from meshtailor.study.meshes import fingerprint
from meshtailor.study.setup import Setup


@dataclass(frozen=True, eq=False)
class Discretisation:
    """How each sample is solved. The problem and the outputs speak of this mesh's labels."""

    mesh: Mesh
    problem: Problem
    outputs: tuple[Output, ...]
    adaptivity: Refinement | Motion | None
    has_phases: bool = False

    @classmethod
    def of(cls, setup: Setup) -> Self:
        has_phases = bool(setup.case.random and setup.case.random.distribution == "two-phase")
        return cls(setup.mesh, setup.problem, setup.outputs, setup.adaptivity, has_phases)

    def with_degree(self, degree: int) -> Self:
        return replace(self, problem=replace(self.problem, degree=degree))

    @cached_property
    def choices(self) -> dict[str, Any]:
        """What sets it apart from the case's other discretisations, besides the mesh."""
        choices: dict[str, Any] = {"degree": self.problem.degree}
        if isinstance(self.problem, Elasticity):
            element = element_of(self.problem)
            choices = {"degree": element.degree, "element": element.name}
        if isinstance(self.adaptivity, Refinement):
            ends = {"adapt_tolerance": self.adaptivity.tolerance, "adapt_steps": self.adaptivity.steps}
            return (
                choices | {"adapt": self.adaptivity.method} | {k: v for k, v in ends.items() if v is not None}
            )
        return choices | {"adapt": "r" if self.adaptivity else "none"}

    @property
    def degree(self) -> int:
        return self.choices["degree"]

    @cached_property
    def name(self) -> str:
        return ", ".join(
            f"{key} {value}" for key, value in {"mesh": fingerprint(self.mesh), **self.choices}.items()
        )

    @property
    def size(self) -> int:
        """About the number of unknowns, before any refinement of a sample's own."""
        scalar = len(self.mesh.cells) * self.degree**self.mesh.dim // self.mesh.dim + 1
        return scalar if isinstance(self.problem, Diffusion) else 3 * scalar

    @property
    def cost(self) -> float:
        """Seconds a sample, fitted to the solvers. Only the ratios between discretisations matter much."""
        size = self.size
        seconds = 4e-5 + 4e-7 * size + (2.5e-9 * size**1.5 if self.mesh.dim == 2 else 0)
        if isinstance(self.problem, Elasticity):
            seconds = 0.06 + 100 * seconds if self.problem.rubber else 2 * seconds
        motion = 0.0
        if isinstance(self.adaptivity, Motion) and self.mesh.dim == 1:  # one by one
            motion = (5e-3 + 20 * seconds) * (1 if self.has_phases else 4)
        elif isinstance(self.adaptivity, Motion):
            motion = 1e-4 + (4e-7 if self.has_phases else 8e-7) * len(self.mesh.cells)
        if isinstance(settings := self.adaptivity, Refinement):
            effort = settings.tolerance**-0.5 if settings.tolerance else 2 ** (settings.steps or 0)
            return seconds + 1e-3 * effort * self.mesh.dim**3
        return seconds + motion

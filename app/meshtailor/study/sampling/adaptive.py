"""Samples on triangles that each get an h, p or hp mesh of their own."""

from collections.abc import Sequence

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.loop import adapt_triangles
from meshtailor.adapt.triangles.solvers import first_unknowns
from meshtailor.errors import SolveError
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import lagrange_nodes, reference_nodes
from meshtailor.parallel import Comm
from meshtailor.problem import Output, Problem
from meshtailor.solution import Factors, SampleBatch
from meshtailor.study.sampling.transfer import evaluate

#: The least degree of the mean and deviation fields, since the first mesh is usually coarse.
FIELD_DEGREE = 4


class AdaptiveSamples:
    """A SampleSolver for one sample at a time. Only the first rank of `comm` gets the field."""

    batch_size = 1

    def __init__(
        self,
        mesh: TriangleMesh,
        problem: Problem,
        outputs: Sequence[Output],
        refinement: Refinement,
        comm: Comm,
    ) -> None:
        self.mesh, self.problem, self.outputs, self.refinement = mesh, problem, outputs, refinement
        self.comm, self.degree = comm, max(problem.degree or 1, FIELD_DEGREE)
        self.nodes = lagrange_nodes(mesh, self.degree)[0]
        #: Those of the mesh that every sample starts from.
        self.dofs = first_unknowns(mesh, problem, refinement, comm)

    def solve(self, factors: Factors, fields: bool) -> SampleBatch:
        outcome = adapt_triangles(self.mesh, self.problem.scaled(factors[0]), self.refinement, self.comm)
        if outcome.limit:
            raise SolveError(f"adapt.tolerance was missed: {outcome.limit}")
        for name, found in (outcome.output_errors or {}).items():
            if np.isinf(found.error):
                raise SolveError(f"outputs.{name} has no finite value, because the boundary values jump")
        solution, field = outcome.solution, None
        degree = int(solution.degrees.max())
        outputs = solution.outputs(self.outputs)
        if fields and (tables := solution.tabulate(reference_nodes(2, degree))):
            field = evaluate(solution.mesh, degree, tables["u"], self.nodes)[None]
        return SampleBatch(np.array([[outputs[output.name] for output in self.outputs]]), field)

"""Samples that each have an equation of their own, on one mesh and with the same unknowns."""

from functools import cached_property

from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.fem.equation import Equation
from meshtailor.fem.outputs import functional_of
from meshtailor.parallel import on_root

#: What is cached and holds nothing of the equation's data.
_OF_THE_MESH = ("_shares", "_geometry", "_nodal", "_node_probes", "_output_probes", "_tracker")


class RestatedSamples(TriangleSamples):
    """It keeps the space and the matrix's analysis from one equation to the next."""

    def _set_up_batches(self) -> None:
        """The lanes hold the data of one equation."""

    def restate(self, equation: Equation, same_matrix: bool) -> bool:
        """Go on with this equation, unless it needs a space of its own. Collective."""
        equation = self._suited(equation)
        parts, space = equation.parts, self._plain.space
        if self._plain.constraints.null_space.parts or (
            parts and not same_matrix and on_root(space.comm, lambda: len(parts(self.mesh)[1]))
        ):
            return False
        self._plain.restate(equation, same_matrix)
        self.equation = equation
        for name, member in vars(TriangleSamples).items():
            if isinstance(member, cached_property) and name not in _OF_THE_MESH:
                vars(self).pop(name, None)
        self._functionals = [functional_of(self._space, equation, output) for output in self._outputs]
        return True
